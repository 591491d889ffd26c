"""Inputs that could give a wrong answer in silence, for every estimator."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import kmpjax as kmp
from kmpjax.data.noise import neighbour_sigma
from tests.paper.inputs.test_inputs import any_fit, assert_close, fit, free, reader  # noqa: F401

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
rng = np.random.default_rng(0)
X, E = np.linspace(0, 1, 200), rng.normal(size=200)
F = np.sin(6 * X)
Y = F + 0.2 * E


def sigma_of(result):
    return result.sigma if hasattr(result, "sigma") else result.draws["sigma"].mean()


def coefficients(result):
    return (result.names, result.beta) if hasattr(result, "beta") else result.coefficients()[:2]


@pytest.mark.parametrize(
    "weight", [1e8, *(pytest.param(w, marks=pytest.mark.slow) for w in (1e12, 1e-12))]
)
def test_one_extreme_weight_sets_no_scale(any_fit, weight):
    y = np.r_[0 if weight > 1 else 1e5, Y[1:]]
    result = any_fit(X, y, weights=np.r_[weight, np.ones(199)])
    assert np.std(result.predict(X) - F) < 0.06
    assert weight < 1 or abs(result.predict([0])[0]) < 0.01


def test_weights_over_seven_decades(free):
    sigmas = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x, s = np.linspace(0, 1, 20), rng.permutation(np.geomspace(0.001, 3, 20))
        sigmas.append(sigma_of(free(x, 1 + 2 * x + s * rng.normal(size=20), weights=s**-2)))
    assert 0.7 < np.mean(sigmas) < 1.3  # the mean of four has an sd of about 0.09


def test_centuries_in_nanoseconds(reader):
    years = np.arange("1700", "2020", dtype="M8[Y]")
    y = np.interp(np.arange(320) / 319, X, Y)
    coarse, fine = (reader(years.astype(unit), y) for unit in ("M8[s]", "M8[ns]"))
    expected = coarse.predict(years)
    for result in (coarse, fine):
        for new in (years.astype("M8[ns]"), pd.DatetimeIndex(years.astype("M8[ns]")), list(years)):
            np.testing.assert_array_equal(result.predict(new), expected)


def test_times_outside_the_range_of_nanoseconds_mix_with_those_inside():
    years = np.arange("1400", "2000", 3, dtype="M8[Y]")
    result = kmp.fit_conjugate(years, Y, K=3)
    mixed = [years[0], years[-1].astype("M8[ns]")]
    np.testing.assert_allclose(result.predict(mixed), result.predict(years[[0, -1]]))
    spans = np.linspace(-9e18, 9e18, 200).astype("m8[ns]")
    assert_close(kmp.fit_conjugate(spans, Y, K=3).predict(spans), result.predict(years))
    ticks = np.datetime64("2024-01-01", "ns") + np.arange(200)
    assert_close(kmp.fit_conjugate(list(ticks), Y, K=3).predict(ticks), result.predict(years))


def test_periods_stand_anywhere_that_dates_do(reader):
    months = pd.period_range("2000-01", periods=200, freq="M")
    result, dated = (
        reader(months, Y, domain=(months[0], months[-1])),
        reader(months.to_timestamp(), Y),
    )
    for new in (
        [months[3]],
        months[3],
        months.array[3:4],
        pd.Series(months[3:4], dtype="category"),
    ):
        assert result.predict(new) == dated.predict(months.to_timestamp()[3:4])


ARM = pd.Categorical(np.arange(200) % 3 + 1, categories=[2, 1, 3])
ARROW = pa.DictionaryArray.from_arrays(ARM.codes, [2, 1, 3])


@pytest.mark.parametrize(
    "z",
    [
        ARM,
        {"z": ARM},
        ARROW,
        pa.chunked_array([ARROW[:50], ARROW[50:]]),
        pa.table({"z": ARROW}),
        pa.record_batch({"z": ARROW}),
        pd.Series(pd.arrays.ArrowExtensionArray(ARROW)),
    ],
    ids=lambda z: type(z).__name__,
)
def test_categories_that_are_numbers_keep_their_levels(reader, z):
    y = Y + np.array([1, 0, 3])[np.arange(200) % 3]
    names, beta = coefficients(result := reader(X, y, z))
    assert names == ["z[1]", "z[3]"]
    np.testing.assert_array_equal(beta, coefficients(reader(X, y, pd.Series(ARM)))[1])
    np.testing.assert_array_equal(result.predict(X, z), result.predict(X, np.asarray(ARM)))


def test_arrow_columns_are_matched_by_name(reader):
    table = pa.table({"a": np.cos(40 * X), "b": np.sin(50 * X)})
    result = reader(X, Y + np.cos(40 * X), table)
    np.testing.assert_array_equal(
        result.predict(X, table.select(["b", "a"])), result.predict(X, table)
    )
    with pytest.raises(ValueError, match="lacks the column 'a'"):
        result.predict(X, table.rename_columns(["c", "b"]))
    with pytest.raises(ValueError, match="y has 1 missing"):
        reader(X, pa.array([None, *Y[1:]]))


def test_coordinates_that_differ_are_refused(any_fit):
    along = lambda values, t: xr.DataArray(values, coords={"t": t})
    t = np.arange(200)
    for x in (along(X, t), xr.Dataset({"x": along(X, t)}), pd.Series(X), {"x": pd.Series(X)}):
        with pytest.raises(ValueError, match="indexes of x and y differ"):
            any_fit(x, along(Y, t[::-1]))


def test_equal_coordinates_are_accepted_and_lazy_frames_are_not():
    x, y = (xr.DataArray(values, coords={"t": np.arange(200)}) for values in (X, Y))
    assert kmp.fit_conjugate(x, y, K=3).predict(0.5) == kmp.fit_conjugate(X, Y, K=3).predict(0.5)
    with pytest.raises(TypeError, match="Collect it"):
        kmp.fit_conjugate(pl.LazyFrame({"x": X}), Y)


@pytest.mark.parametrize(
    ("x", "y"),
    [(np.arange(3, 13), 2 * np.arange(3, 13) + 1), (X[:160], F[:160] + 0.0035 * E[:160])],
    ids=["few rows", "little noise"],
)
def test_the_conjugate_prior_says_when_it_binds(x, y):
    with pytest.warns(kmp.DataWarning, match=r'prior overrules the data.*prior="adaptive"'):
        kmp.fit_conjugate(x, y)


def test_x_over_five_decades_is_met_with_advice(free):
    x = 10 ** np.random.default_rng(0).uniform(-3, 2, 400)
    y = np.log10(x + x**2 / 2) + 0.1 * np.r_[E, E[::-1]]
    with pytest.warns(kmp.DataWarning, match="logarithms"):
        free(x, y, K=8)
    assert sigma_of(free(np.log(x), y, K=8)) == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize(
    ("y", "options", "cause"),
    [
        (1e-2 * Y, {"prior": kmp.Prior.paper(), "K": 3}, "prior on sigma"),
        (300 + Y, {"prior": kmp.Prior.paper(), "K": 3}, "holds the coefficients back"),
    ],
    ids=["noise", "bound"],
)
def test_the_papers_prior_says_when_it_overrules_the_data(y, options, cause):
    with pytest.warns(kmp.DataWarning, match=cause):
        kmp.fit(X, y, draws=100, **options)


def test_a_basis_that_misses_structure_says_so_unless_the_user_chose_it():
    x = np.linspace(0, 1, 2000)
    y = np.sin(6 * x) + 0.3 * np.sin(900 * x) + 0.05 * np.random.default_rng(0).normal(size=2000)
    with pytest.warns(kmp.DataWarning, match="basis may be too coarse.*larger K"):
        kmp.fit_conjugate(x, y)
    assert kmp.fit_conjugate(x, y, K=3).K == 3


@pytest.mark.parametrize("decimals", [1, 3, 12])
def test_neighbours_measure_the_noise_whatever_the_ties_and_weights(decimals):
    rng = np.random.default_rng(decimals)
    x, w = np.sort(rng.uniform(size=5000).round(decimals)), rng.lognormal(size=5000)
    y = 3 * x + 0.2 * rng.normal(size=5000) / w**0.5
    order = np.lexsort([y, x])
    assert neighbour_sigma(x[order], y[order], w[order]) == pytest.approx(0.2, rel=0.05)


@pytest.mark.filterwarnings("ignore::kmpjax.DataWarning")
def test_the_users_jax_settings_do_no_harm(any_fit):
    x, y, key = X[::4], jax.numpy.asarray(Y[::4]), jax.random.key(0)
    sampled = getattr(any_fit, "func", None) is kmp.fit
    options = {"K": 2, "seed": key} | ({"chains": 2, "warmup": 30, "draws": 20} if sampled else {})
    expected = any_fit(x, y, **options).predict(x)
    with (
        jax.debug_nans(True),
        jax.transfer_guard("disallow"),
        jax.default_device("cpu"),
        jax.numpy_rank_promotion("raise"),
    ):
        np.testing.assert_array_equal(any_fit(x, y, **options).predict(x), expected)
