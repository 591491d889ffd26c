"""What real input must get, from every estimator."""

import datetime
import functools
import gc
import subprocess
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import kmpjax as kmp

pytestmark = pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
rng = np.random.default_rng(0)
X, Z = np.linspace(0, 1, 50), rng.normal(size=(50, 2))
Y = np.sin(6 * X) + 0.1 * rng.normal(size=50)
GRID = np.linspace(0.05, 0.95, 7)
ESTIMATORS = {
    "posterior": functools.partial(kmp.fit, chains=2, draws=60),
    "adaptive": functools.partial(kmp.fit, prior="adaptive", draws=200),
    "conjugate": kmp.fit_conjugate,
    "sieve": functools.partial(kmp.sieve_mle, starts=4),
}
SAMPLED = ("posterior", "adaptive")
# The adaptive prior reads its input as the paper's does, and takes far longer.
NAMES = [pytest.param(name, marks=[pytest.mark.slow] * (name == "adaptive")) for name in ESTIMATORS]


@pytest.fixture(params=NAMES)
def free(request):
    """An estimator that chooses K."""
    return ESTIMATORS[request.param]


@pytest.fixture(params=NAMES)
def fit(request):
    """An estimator at one K, which is quicker."""
    return functools.partial(ESTIMATORS[request.param], K=8 if request.param == "adaptive" else 2)


@pytest.fixture
def reader():
    """The quickest estimator, for what an input means. A test holds that all read alike."""
    return functools.partial(kmp.fit_conjugate, K=2, draws=20)


@pytest.fixture(params=[*ESTIMATORS, "selection"])
def any_fit(request):
    return ESTIMATORS.get(request.param, kmp.select_variables)


def assert_close(first, second):
    """Rounding can send a chain or a search down another path, so allow half a posterior sd."""
    np.testing.assert_allclose(first, second, atol=0.02)


def widths(result, x):
    band = result.band(x)
    assert np.isfinite(band).all()
    return band.upper - band.lower


def with_hole(values, hole):
    return [*values[:3], hole, hole, *values[5:]]


BAD = {
    "constant x": (pd.DataFrame({"age": 0 * X}), Y, {}, "'age' is constant"),
    "one row": (X[:1], Y[:1], {}, "at least 3 rows, but n = 1"),
    "no rows": ([], [], {}, "at least 3 rows, but n = 0"),
    "NaN": (X, with_hole(Y, np.nan), {}, "y has 2 missing"),
    "None": (with_hole(X, None), Y, {}, "x has 2 missing"),
    "inf": (X, Y, {"weights": with_hole(1 + X, np.inf)}, "weights has 2 missing"),
    "NA": (X, pd.Series(with_hole(Y, pd.NA), dtype="Float64", name="pay"), {}, "'pay' has 2"),
    "null": (pl.Series("age", with_hole(X, None)), Y, {}, "'age' has 2"),
    "masked": (X, np.ma.array(Y, mask=X < 0.05), {}, "y has 3 missing"),
    "text x": (pd.DataFrame({"age": with_hole(X, "1,5")}), Y, {}, "'age'.*'1,5'"),
    "text y": (X, with_hole(Y, "n/a"), {}, "y must hold numbers.*'n/a'"),
    "indexes": (pd.Series(X), pd.Series(Y)[::-1], {}, "indexes of x and y differ"),
    "lengths": (X, Y[1:], {}, "50 rows but y has 49"),
    "wide y": (X, Z, {}, r"\(n,\) or \(n, 1\), not \(50, 2\)"),
    "negative weight": (X, Y, {"weights": X - 0.1}, "must not be negative"),
    "outside": (X, Y, {"domain": (0.1, 1)}, "5 values outside the domain"),
    "kernel": (X, Y, {"kernel": "bumb"}, "bump.*epanechnikov.*triangle"),
    "vanishing kernel": (X, Y, {"kernel": lambda u: jnp.abs(u) < 0.1}, "positive where"),
    "missing": (X, Y, {"missing": "omit"}, "raise.*drop"),
    "dtype": (X, Y, {"dtype": "int32"}, "float32.*float64"),
    "fractional K": (X, Y, {"K": 2.5}, "K must be an integer"),
    "huge K": (X, Y, {"K": 10_000}, "limit of 1024.*smaller"),
    "degree": (X, Y, {"degree": 40}, "limit of 6"),
}


@pytest.mark.parametrize("case", BAD)
def test_bad_input_is_refused_with_its_cause(any_fit, case):
    x, y, options, message = BAD[case]
    with pytest.raises(ValueError, match=message):
        any_fit(x, y, **options)


@pytest.mark.parametrize(
    ("z", "names"),
    [
        ({"a": Z[:, 0], "one": 1 + 0 * X}, "'one'"),
        ({"a": Z[:, 0], "b": Z[:, 1], "twice": 2 * Z[:, 0]}, "'a', 'twice'"),
        ({"a": Z[:, 0], "copy": X}, "'copy'"),
        ({"site": ["north"] * 50}, "'site'"),
    ],
)
def test_confounded_z(fit, z, names):
    with pytest.raises(ValueError, match=rf"\[{names}\].*cannot be told apart.*eta"):
        fit(X, Y, pd.DataFrame(z))


def test_sizes_past_the_limits_are_refused_before_any_allocation(free):
    with pytest.raises(ValueError, match=r"p = 10 .*limit is 3.*select_variables"):
        free(np.broadcast_to(0.0, (10**6, 10)), Y)
    with pytest.raises(ValueError, match=r"limit is 100,000,000"):
        free(np.broadcast_to(0.0, 10**12), Y)
    with pytest.raises(ValueError, match=r"limit of 7 for p = 3"):
        kmp.fit(rng.uniform(size=(50, 3)), Y, K=30)


@pytest.mark.parametrize(
    ("name", "value"),
    [("sampler", "gibs"), ("select", "aic"), ("prior", "flat"), ("progress", "no"), ("draws", 0)],
)
def test_misspelt_options(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        kmp.fit(X, Y, **{name: value})


@pytest.mark.parametrize("y", [0 * X, 0 * X + 7.3, 1 + X - 2 * X**2], ids=["zero", "flat", "curve"])
@pytest.mark.filterwarnings("ignore:The conjugate prior overrules")
def test_y_with_no_noise(free, y):
    result = free(X, y)
    np.testing.assert_allclose(result.predict(X), y, atol=1e-3)
    if hasattr(result, "band"):
        assert widths(result, GRID).max() < 0.01


def test_three_distinct_values_give_the_group_means(free):
    x = np.repeat([1.0, 2.0, 4.0], 20)
    y = np.repeat([0.0, 2.0, 1.0], 20) + 0.1 * np.random.default_rng(1).normal(size=60)
    np.testing.assert_allclose(free(x, y).predict([1, 2, 4]), y.reshape(3, 20).mean(1), atol=0.01)


def test_five_rows(free):
    result = free(X[::12], Y[::12])
    assert np.isfinite(result.predict(GRID)).all()
    if hasattr(result, "band"):
        assert widths(result, GRID).mean() > 0.3


def test_dropping_equals_cleaning_by_hand(reader):
    keep = np.r_[:3, 5:50]
    dropped = reader(X, with_hole(Y, None), missing="drop").predict(GRID)
    np.testing.assert_array_equal(dropped, reader(X[keep], Y[keep]).predict(GRID))


def test_any_container_or_type_of_number_gives_the_same_result(reader):
    x, y = np.arange(50.0), 1.0 * (Y > 0)
    expected, index = reader(x, y).predict(x), list("ab" * 25)
    for same in [
        (x.astype(int), y.astype(bool)),
        (pd.Series(x, index, "Int64"), pd.Series(y > 0, index, "boolean")),
        (x.astype(object), y[:, None]),
        (pl.DataFrame({"x": x}), pl.Series(y > 0)),
        (list(x), jnp.asarray(y)),
    ]:
        np.testing.assert_array_equal(reader(*same).predict(x), expected)


START = pd.Timestamp("2024-03-31")
CLOCKS = {
    "epoch": lambda t: 1.7e9 + 60 * t,
    "naive": lambda t: (START + pd.to_timedelta(t, "D")).to_numpy(),
    "zoned": lambda t: pd.Series(START.tz_localize("Europe/Paris") + pd.to_timedelta(t, "D")),
    "polars": lambda t: pl.Series(
        (START + pd.to_timedelta(t, "D")).to_numpy("M8[us]")
    ).dt.replace_time_zone("UTC"),
    "python": lambda t: [START.to_pydatetime() + datetime.timedelta(days) for days in t],
    "duration": lambda t: pd.to_timedelta(t, "h"),
}


def test_every_estimator_reads_awkward_input_alike(fit, reader):
    """Dates, categories, missing values, weights and the rows' order, in one whole fit."""
    z = pd.DataFrame({"arm": pd.Categorical(np.arange(50) % 3, [2, 0, 1]), "dose": Z[:, 0]})
    x, y, weights = CLOCKS["zoned"](X.round(1)), pd.Series(with_hole(Y, None)), np.r_[0, 1 + X[1:]]
    order = np.random.default_rng(0).permutation(50)
    result = fit(x, y, z, weights=weights, missing="drop")
    data, expected = result._data, reader(x, y, z, weights=weights, missing="drop")._data
    assert data.coding == expected.coding
    np.testing.assert_equal(vars(data), vars(expected))
    shuffled = fit(x[order], y[order], z.iloc[order], weights=weights[order], missing="drop")
    np.testing.assert_array_equal(shuffled.predict(x, z), result.predict(x, z))
    result.plot().figure.canvas.draw()


@pytest.mark.parametrize("clock", CLOCKS)
def test_times_give_the_same_curve(reader, clock):
    result = reader(CLOCKS[clock](X), Y)
    assert_close(result.predict(CLOCKS[clock](GRID)), reader(X, Y).predict(GRID))
    result.plot().figure.canvas.draw()


@pytest.mark.parametrize(
    "fit",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in SAMPLED))  # for their compilation
        for name in ESTIMATORS
    ],
    indirect=True,
)
def test_large_offsets_in_float32(fit):
    result = fit(1.7e9 + 60 * X, 1e9 + Y, dtype="float32")
    assert_close(result.predict(1.7e9 + 60 * GRID) - 1e9, fit(X, Y).predict(GRID))


def test_dates_and_numbers_do_not_mix():
    result = kmp.fit_conjugate(CLOCKS["zoned"](X), Y, K=2)
    with pytest.raises(ValueError, match="must hold dates"):
        result.predict(GRID)
    with pytest.raises(ValueError, match="time zone Europe/Paris"):
        result.predict(CLOCKS["naive"](GRID))


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 1e9), (1e-6, 0)])
def test_results_follow_a_change_of_units(fit, scale, shift):
    y, z = Y + Z @ [1, -1], Z * [1e4, 1e-3] + [0, 5]
    plain, other = fit(X, y, Z), fit(X, scale * y + shift, z, weights=np.full(50, scale**-2))
    assert_close((other.predict(X, z) - shift) / scale, plain.predict(X, Z))
    beta = lambda result: result.beta if hasattr(result, "beta") else result.coefficients().mean
    assert_close(beta(other) * [1e4, 1e-3] / scale, beta(plain))


def test_the_band_widens_over_a_gap(free):
    x = np.r_[np.linspace(0, 0.3, 45), np.linspace(0.9, 1, 5)]
    # On six cells the adaptive prior could follow this wave only by running off in the gap.
    result = free(x, Y, K=12 if free is ESTIMATORS["adaptive"] else 6)
    with pytest.warns(kmp.ExtrapolationWarning, match="far from any row"):
        assert np.isfinite(result.predict(GRID)).all()
    if hasattr(result, "band"):
        with pytest.warns(kmp.ExtrapolationWarning, match="far from any row"):
            dense, gap = widths(result, [0.15, 0.6])
        assert gap > 2 * dense


def test_a_far_outlier_warns(fit):
    with pytest.warns(kmp.DataWarning, match="share one cell"):
        result = fit(np.r_[X[:-1], 1e4], Y)
    assert np.isfinite(result.predict([0.5, 5e3])).all()


def test_outside_the_domain_is_a_line(fit):
    result, x = fit(X, Y), np.array([0.3, 1, 1.5, 2, 2.5])
    with pytest.warns(kmp.ExtrapolationWarning) as caught:
        values = result.predict(x)
    assert len(caught) == 1
    assert values[0] == pytest.approx(result.predict([0.3])[0], rel=1e-12)
    slope = np.diff(result.predict([1 - 1e-7, 1]))[0] / 1e-7
    np.testing.assert_allclose(np.diff(values[1:]), slope / 2, rtol=1e-3)
    if hasattr(result, "band"):
        with pytest.warns(kmp.ExtrapolationWarning):
            assert (np.diff(widths(result, x[1:])) > 0).all()


@pytest.mark.parametrize("library", [pd, pl])
def test_categories_and_names(fit, library):
    site = np.array(["west", "east"] * 25)
    frame = lambda **columns: library.DataFrame(columns)
    result = fit(X, Y + 2 * (site == "west") + Z[:, 0], frame(site=site, dose=Z[:, 0]))
    names, beta = (
        (result.names, result.beta) if hasattr(result, "beta") else result.coefficients()[:2]
    )
    assert names == ["site[west]", "dose"]
    np.testing.assert_allclose(beta, [2, 1], atol=0.1)
    swapped = result.predict([0.5], frame(dose=[1.0], extra=[0], site=["west"]))
    assert swapped == result.predict([0.5], frame(site=["west"], dose=[1.0]))
    with pytest.raises(ValueError, match="lacks the column 'dose'"):
        result.predict([0.5], frame(site=["west"]))
    with pytest.raises(ValueError, match="'site' has the level 'north'"):
        result.predict([0.5], frame(site=["north"], dose=[1.0]))
    with pytest.raises(ValueError, match="z is required"):
        result.predict([0.5])


def test_declared_levels_keep_their_order():
    z = pd.Series(pd.Categorical(np.arange(50) % 3, categories=[2, 9, 0, 1]), name="arm")
    assert kmp.fit_conjugate(X, Y, z, K=2).coefficients().names == ["arm[0]", "arm[1]"]


def test_one_point_is_not_broadcast():
    result = kmp.fit_conjugate(np.column_stack([X, Z[:, 0]]), Y, K=2)
    with pytest.raises(ValueError, match=r"\(m, 2\), not \(2,\).*\(1, 2\)"):
        result.predict([0.5, 0.5])
    with pytest.raises(ValueError, match=r"between 0 and 1, such as 0\.95"):
        result.band([[0.5, 0.5]], level=95)


def test_weights_of_one_and_zero(reader):
    plain = reader(X, Y).predict(GRID)
    np.testing.assert_array_equal(reader(X, Y, weights=np.ones(50)).predict(GRID), plain)
    extra = reader(np.r_[X, 9], np.r_[Y, 100], weights=np.r_[np.ones(50), 0])
    np.testing.assert_array_equal(extra.predict(GRID), plain)


def test_the_order_of_rows_changes_nothing(reader):
    x, order = X.round(1), rng.permutation(50)
    np.testing.assert_array_equal(
        reader(x[order], Y[order]).predict(GRID), reader(x, Y).predict(GRID)
    )


def test_new_data_compile_nothing(free, traces):
    def once(n):
        noise = np.random.default_rng(n).normal(size=n)
        result = free(np.linspace(0, 1, n), np.linspace(0, 1, n) ** 2 + 0.1 * noise)
        result.predict(np.linspace(0, 1, n))

    once(50)
    traces.clear()
    for n in (51, 66):
        once(n)
    assert traces == []


@pytest.mark.slow
def test_twenty_fits_compile_once_and_keep_no_memory(traces):
    def once(n):
        x, y = X[:n], Y[:n]
        fits = (
            kmp.fit(x, y, K=1, warmup=0, draws=50),
            kmp.fit_conjugate(x, y, K=2),
            kmp.sieve_mle(x, y, K=2, starts=2),
        )
        for result in fits:
            result.predict(x)

    def held():
        gc.collect()
        return tracemalloc.get_traced_memory()[0] + sum(a.nbytes for a in jax.live_arrays())

    once(50)
    traces.clear()
    tracemalloc.start()
    sizes = []
    for n in range(30, 50):
        once(n)
        sizes += [held()] if n in (34, 49) else []
    tracemalloc.stop()
    assert traces == []
    assert sizes[1] - sizes[0] < 300_000  # the draws of one round take about twice that


def test_import_changes_nothing():
    code = """
import os, jax
from jax._src import xla_bridge
before = dict(jax.config.values), dict(os.environ)
import kmpjax
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert dict(os.environ) == before[1]
assert not xla_bridge.backends_are_initialized()
import sys
heavy = {"pandas", "polars", "matplotlib", "sklearn", "arviz", "numpyro", "optax"}
assert not heavy & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
