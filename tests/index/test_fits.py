"""`fit_index` and `sieve_index` as users call them: results, inputs, files and studies."""

import pickle

import numpy as np
import optax
import pandas as pd
import pytest
from scipy.optimize import least_squares

import kmpjax as kmp
from experiments import indexes
from kmpjax.runtime.programs import Program
from tests import engine

pytestmark = pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")

TRUE = np.array([0.8, 0, -0.6])
RNG = np.random.default_rng(1)
X, NEW = RNG.normal(size=(120, 3)), RNG.uniform(-1, 1, (20, 3))
Z, NOISE = RNG.normal(size=(120, 1)), 0.2 * RNG.normal(size=120)
FEW = {"K": 9, "draws": 100}


def f(x):
    return np.cos(2 * x @ TRUE)


Y = f(X) + 0.5 * Z[:, 0] + NOISE
FRAME = pd.DataFrame(X, columns=list("abc"))


def posterior(x=X, y=Y, z=Z, **options):
    return kmp.fit_index(x, y, z, **FEW | options)


def sieve(x=X, y=Y, z=Z, **options):
    return kmp.sieve_index(x, y, z, **{"K": 9} | options)


BOTH = pytest.mark.parametrize("fit", [posterior, sieve])


@pytest.fixture(scope="module")
def post():
    return posterior(FRAME)


def test_a_symmetric_link_is_found_and_covered(post):
    draws = post.draws["directions"]
    assert draws.shape == (4, 100, 1, 3)
    np.testing.assert_allclose(np.linalg.norm(draws, axis=-1), 1)
    assert (abs(post.directions - TRUE) < 4 * draws.std((0, 1))).all()
    assert draws.std((0, 1)).max() < 0.03
    np.testing.assert_allclose(post.index(NEW), NEW @ post.directions.T)
    mean, lower, upper = post.band(NEW, kind="simultaneous")
    assert ((lower < f(NEW)) & (f(NEW) < upper)).all()
    np.testing.assert_allclose(post.predict(NEW, np.ones(20)), mean + post.coefficients().mean)
    assert abs(post.coefficients().mean - 0.5) < 4 * post.coefficients().sd
    wide = post.predict_interval(NEW, np.zeros(20))
    np.testing.assert_allclose(wide.upper - wide.lower, 2 * 1.96 * 0.21, rtol=0.2)
    assert post.predict(NEW[:1], [0.0]) == pytest.approx(mean[0])


def test_derivatives_are_those_of_the_curves(post):
    at = lambda a, c: post.curves(NEW + np.array([a, 0, c]))
    np.testing.assert_allclose(
        post.curves(NEW, (1, 0, 0)), (at(0.02, 0) - at(-0.02, 0)) / 0.04, atol=0.03
    )
    slopes = lambda c: post.curves(NEW + np.array([0, 0, c]), (1, 0, 0)).mean((0, 1))
    mixed = (slopes(0.01) - slopes(-0.01)) / 0.02
    np.testing.assert_allclose(post.curves(NEW, (1, 0, 1)).mean((0, 1)), mixed, atol=0.03)


def test_the_sieve_with_one_cell_is_a_cubic_by_nonlinear_least_squares():
    y = (X @ TRUE) ** 2 + 0.2 * (X @ TRUE) ** 3 + 0.5 * Z[:, 0] + 0.1 * NOISE
    index = lambda v: X @ np.r_[1, v[:2]]
    best = least_squares(
        lambda v: np.polyval(v[2:6], index(v)) + v[6] * Z[:, 0] - y, np.r_[0, -1, np.ones(5)]
    )
    point = sieve(y=y, K=1)
    error = best.fun.std() * np.linalg.inv(best.jac.T @ best.jac)[1, 1] ** 0.5
    assert point.converged
    np.testing.assert_allclose(
        point.directions[0, 1:] / point.directions[0, 0], best.x[:2], atol=error / 5
    )
    np.testing.assert_allclose([*point.beta, point.sigma], [best.x[6], best.fun.std()], rtol=2e-3)


@BOTH
def test_no_unit_origin_or_order_changes_a_result(fit):
    """Powers of two change no rounding, and the chains could amplify any that others change."""
    units, order = np.array([2.0**20, 1, 2.0**-12]), RNG.permutation(120)
    plain, changed = (
        fit(),
        fit((X * units)[order], 1024 * Y[order], Z[order] / 8, weights=np.ones(120)),
    )
    np.testing.assert_allclose(
        changed.predict(NEW * units, Z[:20] / 8), 1024 * plain.predict(NEW, Z[:20])
    )
    slopes = changed.directions * units
    np.testing.assert_allclose(abs(slopes / np.linalg.norm(slopes)), abs(plain.directions))
    moved = fit(X * [60, -3, 1] + [1.7e9, 5, 0], 1e6 * Y + 1e9)
    again = (moved.predict(NEW * [60, -3, 1] + [1.7e9, 5, 0], Z[:20]) - 1e9) / 1e6
    sd = 0.05  # of the posterior, which has some 100 effective draws
    np.testing.assert_allclose(again, plain.predict(NEW, Z[:20]), atol=4 * sd * (2 / 100) ** 0.5)


@BOTH
def test_unusable_rows_are_left_out(fit):
    x, weights = FRAME.astype(object), np.r_[1, 0, np.ones(118)]
    x.iloc[0, 1] = None
    with pytest.raises(ValueError, match="'b'"):
        fit(x)
    dropped = fit(x, weights=weights, missing="drop")
    np.testing.assert_array_equal(dropped.directions, fit(X[2:], Y[2:], Z[2:]).directions)


@BOTH
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": FRAME.assign(b=1)}, "'b'.* is constant"),
        ({"x": FRAME.assign(d=FRAME.a - FRAME.c)}, r"\['a', 'c', 'd'\] are collinear"),
        ({"x": FRAME.assign(b="n/a")}, "'b'.*'n/a'"),
        ({"z": X[:, 0]}, "cannot be told apart"),
        ({"x": RNG.normal(size=(120, 150))}, "150 columns and only n = 120"),
        ({"x": np.broadcast_to(0.0, (120, 201))}, "201 columns of x, and the limit is 200"),
        ({"x": np.broadcast_to(0.0, (10**6 + 1, 9))}, "the limit is 1,000,000"),
        ({"ridges": range(1, 10**9)}, "limit of 8"),
        ({"ridges": []}, "empty"),
        ({"K": 94}, "limit of 93"),
        ({"degree": 4}, "limit of 3"),
        ({"y": Y[1:]}, "119"),
    ],
)
def test_a_fault_is_named_before_any_program_runs(fit, change, message, monkeypatch):
    monkeypatch.setattr(Program, "__call__", None)
    with pytest.raises(ValueError, match=message):
        fit(**change)


@pytest.mark.brief
def test_a_prior_sets_only_what_has_a_meaning():
    assert (posterior(prior=kmp.Prior(sigma=0.25)).draws["sigma"].round(9) == 0.25).all()
    with pytest.raises(ValueError, match="only beta_scale"):
        posterior(prior=kmp.Prior.paper())


@BOTH
@pytest.mark.parametrize(
    ("y", "truth", "error"),
    [
        (0 * Y + 3, 3, 1e-3),
        (X @ TRUE, NEW @ TRUE, 1e-3),
        (NOISE, 0, 0.25),
        (X @ TRUE + NOISE, NEW @ TRUE, 0.2),
    ],
    ids=["constant", "no noise", "no signal", "straight"],
)
def test_plain_responses_are_fitted(fit, y, truth, error):
    assert abs(fit(y=y).predict(NEW, np.zeros(20)) - truth).max() < error


def test_a_ridge_with_no_effect_is_named(post):
    assert "no clear effect" in posterior(y=NOISE).summary()
    assert "no clear effect" not in post.summary()


def test_beyond_the_rows_a_ridge_is_straight_with_a_wider_band(post):
    with pytest.warns(kmp.ExtrapolationWarning, match="3 of 4 points"):
        mean, lower, upper = post.band(np.outer([0, 6, 8, 10], TRUE))
    assert mean[1] + mean[3] == pytest.approx(2 * mean[2])
    assert (np.diff(upper - lower) > 0).all()


def test_a_result_plots_saves_and_exports(post, tmp_path):
    for result in (post, sieve(FRAME)):
        curve, entries = result.plot()
        assert [label.get_text() for label in entries.get_xticklabels()] == list("abc")
        np.testing.assert_allclose(
            np.sort(curve.collections[0].get_offsets()[:, 0]), np.sort(result.index(X)[:, 0])
        )
        result.plot_scores()
        result.save(tmp_path / "fit")
        for copy in (kmp.load(tmp_path / "fit"), pickle.loads(pickle.dumps(result))):
            assert (copy.summary(), copy.scores) == (result.summary(), result.scores)
            by_name = copy.predict(FRAME[["c", "a", "b"]], Z)  # BLAS rounds by its count of threads
            np.testing.assert_allclose(by_name, result.predict(X, Z), rtol=0, atol=1e-14)
    np.testing.assert_allclose(sum(line.get_ydata() for line in post.plot_weights().lines), 1)
    exported = post.to_arviz(latent=True)
    assert exported.posterior["directions"].sel(column="c").mean() < -0.5
    assert exported.log_likelihood["y"].shape == (4, 100, 120)


def simulate(key):
    x = (rng := kmp.numpy_rng(key)).normal(size=(120, 3))
    z = rng.normal(size=120)
    return x, f(x) + 0.5 * z + 0.2 * rng.normal(size=120), z


@pytest.mark.parametrize(
    ("method", "dtype"),
    [
        ("index", "float64"),
        pytest.param("sieve_index", "float64", marks=pytest.mark.slow),
        pytest.param("index", "float32", marks=pytest.mark.slow),
        pytest.param("sieve_index", "float32", marks=pytest.mark.slow),
    ],
)
def test_a_study_under_vmap_agrees_with_threads_and_never_syncs(
    method, dtype, monkeypatch, tmp_path
):
    options = {"grid": NEW, "replicates": 3, "method": method, "beta": [0.5], "K": 9}
    options |= {"draws": 100, "chains": 2} if method == "index" else {}
    theirs, call, seen = (
        engine.on_threads(kmp.study, simulate, f, **options),
        Program.__call__,
        set(),
    )

    def checked(program, *arguments):
        if program.name not in seen:
            seen.add(program.name)
            engine.assert_suits_accelerators(program, arguments)
            text = str(program.jitted.trace(*arguments).jaxpr)
            assert "while[" not in text
            assert text.count("cond[") == text.count("branches_platforms=")
        return call(program, *arguments)

    monkeypatch.setattr(Program, "__call__", checked)
    options |= {"parallel": "vmap", "dtype": dtype, "checkpoint": tmp_path / "run"}
    ours = kmp.study(simulate, f, **options)
    assert {"screen", "descend"} <= seen
    assert ours.ok.all()
    np.testing.assert_allclose(
        ours._table["mean"], theirs._table["mean"], atol=4 * 0.05 * (2 / 50) ** 0.5
    )
    np.testing.assert_allclose(ours.directions[:, 0], np.tile(TRUE, (3, 1)), atol=0.08)
    assert ours.to_frame().ridges.tolist() == [1] * 3
    seen.clear()
    np.testing.assert_array_equal(kmp.study(simulate, f, **options).mse, ours.mse)
    assert "screen" not in seen


@pytest.mark.slow
@pytest.mark.parametrize("fit", [kmp.fit_index, kmp.sieve_index])
def test_the_number_of_ridges_is_chosen_and_they_are_matched(fit):
    drawn = indexes.DESIGNS["wave and kink"].simulate(np.random.default_rng(3))
    found = fit(drawn.x, drawn.y, ridges=range(1, 4))
    assert found.ridges == min(found.ridge_scores, key=found.ridge_scores.get) == 2
    assert (abs(found.directions @ drawn.directions.T).max(0) > 0.98).all()
    assert len(found.plot()) == 3
    assert found.plot_scores().get_xlabel() == "ridges"
    if fit is kmp.fit_index:
        assert found.draws["directions"].std((0, 1)).max() < 0.1
        spare = found.at(ridges=3)
        assert np.mean((spare.predict(drawn.new) - drawn.truth) ** 2) < 0.03 * drawn.truth.var()


@pytest.mark.slow
@pytest.mark.parametrize("name", indexes.HIDDEN)
def test_directions_that_least_squares_misses_are_found(name):
    for seed in range(5):
        x, y, *_, (true,) = indexes.HIDDEN[name].simulate(np.random.default_rng(seed))
        assert abs(np.corrcoef(kmp.sieve_index(x, y).index(x)[:, 0], x @ true)[0, 1]) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": optax.adam(0.05)},
        {"optimizer": optax.lbfgs()},
        {"kernel": "triangle", "degree": 1},
        {"kernel": lambda u: (1 - u**2) ** 2},
        {"starts": 1},
        {"K": None, "smoothness": 0.3},
    ],
)
def test_the_sieves_options_reach_the_same_direction(options):
    np.testing.assert_allclose(sieve(**options).directions, sieve().directions, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("fit", [kmp.fit_index, kmp.sieve_index])
def test_one_column_behaves_as_a_curve(fit):
    x, e = np.linspace(0, 1, 50), np.random.default_rng(0).normal(size=60)
    np.testing.assert_allclose(fit(x, np.sin(6 * x)).predict(x), np.sin(6 * x), atol=2e-3)
    groups = np.repeat([0.0, 1, 3], 20)
    y = (groups == 1) + 0.1 * e
    np.testing.assert_allclose(
        fit(groups, y).predict([0, 1, 3]), y.reshape(3, -1).mean(1), atol=0.02
    )
    assert np.isfinite(fit(x[:5], e[:5]).predict(x[:5])).all()
    dates, y = (
        pd.date_range("2020-01-01", periods=50, tz="Asia/Tokyo"),
        np.sin(6 * x) + 0.1 * e[:50],
    )
    np.testing.assert_allclose(
        fit(dates, y, dtype="float32").predict(dates), fit(x, y).predict(x), atol=0.03
    )
    with pytest.warns(kmp.DataWarning, match="share one cell"):
        assert np.isfinite(fit(np.r_[x[1:], 1e6], y).predict(x[1:])).all()
