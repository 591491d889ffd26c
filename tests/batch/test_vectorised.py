"""The accelerators' route, run for real and compared with threads.

There are three devices, which divide neither the four replicates nor their chains.
"""

import jax
import numpy as np
import pytest

import kmpjax as kmp
from kmpjax.runtime.lanes import Stack
from tests import dense, engine

GRID = np.array([0.1, 0.3, 0.6, 0.9, 1.02])
pytestmark = pytest.mark.filterwarnings("ignore::kmpjax.ExtrapolationWarning")
X, Y, Z = map(np.array, zip(*(dense.curve(100, 0.4, seed, q=2) for seed in range(4)), strict=True))
WEIGHTS = np.random.default_rng(0).uniform(0.5, 2, (4, 100))
PLAIN = {"x": X, "y": Y - Z @ [1, 2]}
DATA = {
    "plain": PLAIN,
    "weights": PLAIN | {"weights": WEIGHTS},
    "z, weights and float32": {"x": X, "y": Y, "z": Z, "weights": WEIGHTS, "dtype": "float32"},
}
# Over a few steps, rounding has no time to send a chain down another path.
FEW = {"warmup": 3, "draws": 5, "chains": 2}
METHODS = {
    "collapsed": {"K": 3} | FEW,
    "gibbs": {"K": [1, 3], "sampler": "gibbs"} | FEW,
    "adaptive": {"prior": "adaptive", "K": 8} | FEW,
    "conjugate": {"method": "conjugate", "K": [1, 3]},
    "sieve": {"method": "sieve", "K": [1, 2]},
}
LONG_GIBBS = METHODS["gibbs"] | {"warmup": 200, "draws": 1000}
SHARED = {"grid": GRID, "domain": (0, 1), "kind": "simultaneous"}


def both(**options):
    return engine.on_both_routes(kmp.fit_many, **SHARED | options)


def assert_equal(ours, theirs, tolerance):
    np.testing.assert_array_equal(ours.K, theirs.K)
    np.testing.assert_array_equal(ours.converged, theirs.converged)
    for name, values in theirs._table.items():
        np.testing.assert_allclose(ours._table[name], values, tolerance, tolerance, err_msg=name)


def assert_alike(ours, theirs, ess=200):
    """Within 4 Monte Carlo errors. A simultaneous band on five points is about 5 sds wide."""
    np.testing.assert_array_equal(ours.K, theirs.K)
    width, error = theirs.upper - theirs.lower, (2 / ess) ** 0.5
    assert (np.abs(ours.mean - theirs.mean) < 4 * error * width / 5).all()
    assert (np.abs(ours.beta - theirs.beta) < 4 * error * theirs._table["beta_sd"]).all()
    np.testing.assert_allclose(ours.upper - ours.lower, width, 4 * error / 2**0.5)
    assert np.mean((ours.upper - ours.lower) / width) == pytest.approx(1, abs=error)
    np.testing.assert_allclose(ours.sigma, theirs.sigma, 4 * error / 200**0.5)


@pytest.mark.parametrize(
    "data",
    [pytest.param(name, marks=[pytest.mark.slow] * (name == "weights")) for name in DATA],
)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.brief
def test_every_method_gives_what_threads_give(method, data, calls, fixed_paths, monkeypatch):
    read, sizes = Stack.read, []

    def measured(stack, index):
        value = read(stack, index)
        sizes.append(sum(a.size for a in jax.tree.leaves(value)))
        return value

    monkeypatch.setattr(Stack, "read", measured)
    single = "dtype" in DATA[data]
    more = {"starts": 16} if single and method == "sieve" else {}  # to find the lowest minimum
    ours, theirs = both(**DATA[data] | METHODS[method] | more)
    assert ours.ok.all()
    if method == "sieve" and single:
        # The optimiser stops sooner, so the minimum is as low, but may lie along a flat valley.
        np.testing.assert_allclose(ours.sigma, theirs.sigma, 1e-3)
        assert np.abs(ours.mean - theirs.mean).max() < 0.25 * 0.4 * (6 / 100) ** 0.5  # of an sd
    else:  # The sieve's optimiser stops at a tolerance, which is coarser than rounding.
        assert_equal(ours, theirs, 1e-3 if single else 1e-4 if method == "sieve" else 1e-6)

    # No target and no draws came to the host: at most a sieve's trials, or the conjugate root.
    assert max(sizes) < {"conjugate": 5000, "sieve": 1000}.get(method, 100)
    with jax.enable_x64(not single):
        for program, arguments in {
            c.program.name: c for c in calls() if c.program.vectorised
        }.values():
            engine.assert_suits_accelerators(program, arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "draws"), [("collapsed", 400), ("gibbs", 5000), ("adaptive", 500)]
)
def test_float32_gives_the_posterior_of_float64(method, draws):
    options = (
        SHARED | DATA["z, weights and float32"] | METHODS[method] | {"warmup": None, "draws": draws}
    )
    assert_alike(
        kmp.fit_many(**options, parallel="vmap"),
        engine.on_threads(kmp.fit_many, **options | {"dtype": None}),
    )


@pytest.mark.brief
def test_one_device_gives_what_three_give(calls):
    options = SHARED | PLAIN | METHODS["conjugate"] | {"parallel": "vmap"}
    three = kmp.fit_many(**options)
    before = len(calls())
    with jax.default_device(last := jax.local_devices()[-1]):
        assert_equal(kmp.fit_many(**options), three, 1e-10)
    placed = lambda made: {
        d
        for c in made
        if c.program.vectorised
        for d in jax.tree.leaves(c.arguments[-2])[0].devices()
    }
    assert placed(calls()[:before]) == set(jax.local_devices())
    assert placed(calls()[before:]) == {last}


@pytest.mark.brief
def test_inputs_are_checked_as_on_threads():
    options = {**PLAIN, **METHODS["conjugate"], "grid": GRID, "parallel": "vmap"}
    with pytest.raises(ValueError, match="domain needs low < high"):
        kmp.fit_many(**options, domain=(1, 0))
    y = PLAIN["y"].copy()
    y[1, 5] = np.nan
    with pytest.warns(kmp.ConvergenceWarning, match="1 of 4 replicates failed.*y has 1 missing"):
        broken = kmp.fit_many(**options | {"y": y}, kind="simultaneous")
    whole = kmp.fit_many(**options, kind="simultaneous")
    np.testing.assert_allclose(broken.upper[::2], whole.upper[::2], 1e-10)


@pytest.mark.brief
def test_three_distinct_values_allow_three_cells(calls):
    x = np.repeat([0.0, 0.4, 1.0], 200)
    y = np.sin(6 * x) + 0.1 * np.random.default_rng(0).normal(size=(2, 600))
    assert_equal(*both(x=x, y=y, method="conjugate", grid=[0, 0.4, 1], kind="pointwise"), 1e-6)
    assert max(call.arguments[1].K.max() for call in calls("build_target")) == 3


@pytest.mark.parametrize(
    "pack",
    [
        lambda x, y: (x[x > 0.1], y[x > 0.1]),
        lambda x, y: [x.tolist(), y.tolist()],
        lambda x, y: ({"dose": x}, {"yield": y}),
    ],
    ids=["ragged", "lists", "dictionaries"],
)
@pytest.mark.brief
def test_simulate_may_return_anything_that_fit_takes(pack):
    def simulate(key):
        x, noise = jax.random.uniform(key, (2, 100))
        return pack(x, jax.numpy.sin(6 * x) + noise)

    options = METHODS["conjugate"] | {"replicates": 4, "grid": GRID}
    ours, theirs = engine.on_both_routes(kmp.study, simulate, np.sin, **options)
    assert_equal(ours, theirs, 1e-6)


@pytest.mark.slow
def test_candidates_race_on_the_device(calls):
    ours, theirs = both(x=X[:2], y=PLAIN["y"][:2], K=[1, 3], chains=2)
    assert ours.converged.all()
    assert_alike(ours, theirs, ess=400)
    # The loser, K = 1, runs one chain of 100 + 100 steps, and is not seen again.
    tiles = [c.arguments[2].tiles for c in calls("advance") if c.program.vectorised]
    cells = [np.asarray(each.is_cell).sum(1) for each in tiles]
    assert sum((each == 1).any() for each in cells) == 200 // 50 < len(cells)


@pytest.mark.slow
def test_a_replicate_whose_bound_binds_gets_the_moves_that_it_needs(calls):
    y = PLAIN["y"] * [[0.1], [3], [0.1], [0.1]]
    prior = kmp.Prior.paper(coef_scale=0.5, coef_bound=2.5)
    assert_equal(*both(x=X, y=y, prior=prior, **LONG_GIBBS), 1e-6)
    moves = {c.arguments[0].moves_active for c in calls("advance") if c.program.vectorised}
    assert moves == {False, True}


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"select": "average"}, {"select": "loo"}, {"exact": True}])
def test_what_the_host_prepares_gives_what_threads_give(options):
    assert_equal(*both(**PLAIN, **LONG_GIBBS, **options), 1e-6)
