import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import kmpjax as kmp
from kmpjax.batch.checkpoint import Checkpoint
from kmpjax.results import storage
from tests import dense, engine

pytestmark = pytest.mark.filterwarnings("ignore::kmpjax.ExtrapolationWarning")
GRID = np.linspace(0, 1, 9)
QUICK = {
    "posterior": {"K": [2, 4], "sampler": "gibbs", "warmup": 200, "draws": 200, "chains": 2},
    "conjugate": {"K": [2, 4]},
    "sieve": {"K": [2, 4]},
}


def truth(x):
    return np.sin(6 * x)


def simulate(key):
    first, second, third = jax.random.split(key, 3)
    x, z = jax.random.uniform(first, (120,)), jax.random.normal(second, (120, 2))
    return x, jnp.sin(6 * x) + z @ jnp.array([1.0, 2.0]) + 0.3 * jax.random.normal(third, (120,)), z


def study(method="conjugate", simulate=simulate, **options):
    return kmp.study(
        simulate,
        truth,
        **{"grid": GRID, "replicates": 6, "method": method} | QUICK[method] | options,
    )


def assert_same(first, second, rtol=1e-6):
    np.testing.assert_array_equal(first.K, second.K)
    for name, (value, _) in first.measures.items():
        np.testing.assert_allclose(value, second.measures[name][0], rtol, err_msg=name)


@pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
@pytest.mark.parametrize(
    ("method", "single"),
    [("posterior", kmp.fit), ("conjugate", kmp.fit_conjugate), ("sieve", kmp.sieve_mle)],
)
def test_a_failed_replicate_is_flagged_and_changes_no_other(method, single):
    x, y, z = map(
        np.array, zip(*(dense.curve(100, seed=seed, q=2) for seed in range(3)), strict=True)
    )
    options = QUICK[method] | {"domain": (0, 1)}
    clean = kmp.fit_many(x, y, z, grid=GRID, method=method, **options)
    alone = single(x[0], y[0], z[0], **options)
    np.testing.assert_allclose(clean.mean[0], alone.predict(GRID, np.zeros((9, 2))), atol=1e-12)

    y[1, 5] = np.nan
    with pytest.warns(kmp.ConvergenceWarning, match="1 of 3 replicates failed.*y has 1 missing"):
        broken = kmp.fit_many(x, y, z, grid=GRID, method=method, chunk=2, **options)
    assert broken.ok.tolist() == [True, False, True]
    assert np.isnan(broken.mean[1]).all()
    np.testing.assert_array_equal(broken.mean[::2], clean.mean[::2])
    np.testing.assert_array_equal(broken.beta[::2], clean.beta[::2])


@pytest.mark.parametrize(
    "options",
    [
        {"prior": "adaptive"},
        {"K": [2, 4], "select": "average"},
        {"K": [2, 4], "select": "loo"},
        {"K": [2, 4], "select": "waic"},
    ],
)
@pytest.mark.slow
def test_other_priors_and_criteria_work_in_a_study(options):
    result = kmp.study(simulate, truth, grid=GRID, replicates=2, draws=100, chains=2, **options)
    assert result.mse.max() < 0.05


def test_wrong_shapes_and_options():
    with pytest.raises(ValueError, match=r"y must have shape \(replicates, n\)"):
        kmp.fit_many(GRID, GRID, grid=GRID)
    with pytest.raises(ValueError, match=r"x must be led by \(2, 9\)"):
        kmp.fit_many(np.ones((3, 9)), np.ones((2, 9)), grid=GRID)
    with pytest.raises(TypeError, match="no option 'sampler'"):
        study(sampler="gibbs")
    with pytest.raises(ValueError, match=r"Every replicate failed.*constant"):
        kmp.fit_many(np.ones(9), np.ones((2, 9)), grid=GRID)


@pytest.mark.slow
def test_coverage_is_nominal_where_theory_says_so():
    """With a vague prior and a true linear model, credible intervals are confidence intervals."""

    def simulate(key):
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        x, z = rng.uniform(size=120), rng.normal(size=(120, 2))
        return x, x**2 + z @ [1, 2] + 0.3 * rng.normal(size=120), z

    options = {"K": 2, "beta": [1, 2], "level": 0.8, "chains": 1, "draws": 64, "grid": GRID[1:-1]}
    result = kmp.study(simulate, np.square, replicates=800, method="conjugate", **options)
    # The posterior gives sigma 120 degrees of freedom, where the residuals have 112.
    expected = 2 * stats.t.cdf(stats.t.ppf(0.9, 120) * (112 / 120) ** 0.5, 112) - 1
    for name in ("pointwise coverage", "beta coverage"):
        value, error = result.measures[name]
        assert abs(np.mean(value) - expected) < 3 * np.mean(error) / np.size(value) ** 0.5 < 0.032
    bias, error = result.measures["beta bias"]
    assert (np.abs(bias) < 4 * error).all()
    assert result.mse.shape == (800,)
    assert (result.width["pointwise"] < result.width["simultaneous"]).all()
    assert "beta bias" in result.summary()
    assert len(result.plot()) == 3


def test_exact_draws_have_converged_however_few_they_are():
    assert study(draws=20).converged.all()


def test_each_replicate_is_read_as_a_single_fit_reads_it():
    import xarray as xr

    x, y = dense.curve(60)
    masked = [np.ma.array(np.where(x < cut, 99, y), mask=x < cut) for cut in (0.1, 0.2)]
    rows = [
        [site, dose] for site, dose in zip(["east", "west"] * 30, np.arange(60) % 7, strict=True)
    ]
    options = {"K": 2, "missing": "drop"}
    for z in (
        rows,
        [rows, rows],
        {"site": [r[0] for r in rows], "dose": np.tile(np.arange(60) % 7, (2, 1))},
    ):
        batch = kmp.fit_many(x, masked, z, grid=[0.5], method="conjugate", **options)
        for i, each in enumerate(masked):
            alone = kmp.fit_conjugate(x, each, rows, **options)
            np.testing.assert_allclose(batch.beta[i], alone.coefficients().mean)
            np.testing.assert_allclose(batch.upper[i], alone.band([0.5]).upper)
    assert batch.beta.shape == (2, 2)

    stacked = lambda a, r, t: xr.DataArray(np.stack([a, a]), coords={"r": r, "t": t})
    with pytest.raises(ValueError, match="indexes of x and y differ"):
        kmp.fit_many(stacked(x, [0, 1], x), stacked(y, [0, 1], -x), grid=[0.5])
    with pytest.raises(ValueError, match="coordinates of the replicates differ"):
        kmp.fit_many(stacked(x, [0, 1], x), stacked(y, [1, 0], x), grid=[0.5])


def test_a_killed_study_resumes(tmp_path):
    calls = []

    def counted(key, limit):
        calls.append(key)
        if len(calls) > limit:
            raise KeyboardInterrupt
        return simulate(key)

    path = tmp_path / "checkpoint"
    with pytest.raises(KeyboardInterrupt):
        study(simulate=lambda key: counted(key, 5), checkpoint=path, chunk=2)
    calls.clear()
    assert storage.read(path)[1]["done"] == [0, 1, 2, 3]
    assert_same(study(simulate=lambda key: counted(key, 6), checkpoint=path, chunk=5), study())

    for name, value in [
        ("K", 3),
        ("seed", 1),
        ("grid", GRID / 2),
        ("simulate", lambda key: simulate(jax.random.fold_in(key, 1))),
    ]:
        with pytest.raises(ValueError, match=f"other settings: .*{name} was"):
            study(checkpoint=path, **{name: value})


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda x, y, z: (x**2, y, z), r"x\[0\]"),
        (lambda x, y, z: (x + 1, y, z), r"x\[0\]"),
        (lambda x, y, z: (x[::-1], y, z), r"x\[0\]"),
        (lambda x, y, z: (x, y, z.at[77, 1].add(0.1)), r"z\[1\]"),
        (lambda x, y, z: (x, y), "columns"),
    ],
)
def test_a_checkpoint_knows_all_of_its_data(change, name, tmp_path):
    study(checkpoint=tmp_path / "run", replicates=1)
    with pytest.raises(ValueError, match=f"other settings: .*simulate's {name}"):
        study(
            simulate=lambda key: change(*simulate(key)), checkpoint=tmp_path / "run", replicates=1
        )


@pytest.mark.slow
def test_a_checkpoint_knows_its_optimiser(tmp_path):
    def run(optimizer):
        curve = lambda key: simulate(key)[:2]
        return study("sieve", curve, optimizer=optimizer, replicates=1, checkpoint=tmp_path / "run")

    assert_same(run(optax.adam(0.05)), run(optax.adam(0.05)))
    for other in (optax.sgd(0.05), optax.adam(0.04), optax.adam(0.05, b2=0.9), optax.lbfgs(), None):
        with pytest.raises(ValueError, match=r"other settings: .*optimizer"):
            run(other)


def test_a_checkpoint_with_gaps_resumes(tmp_path):
    whole = study(checkpoint=(path := tmp_path / "run"))
    checkpoint = Checkpoint(path, {"": storage.read(path)[1]["settings"]})
    kept = {task: each for task, each in checkpoint.read().items() if task[1] not in (1, 4)}
    path.unlink()
    checkpoint.add(kept)
    assert_same(study(checkpoint=path), whole, 1e-12)


SCRIPT = """
import functools, re, sys, jax
from jaxlib import _jax
port, processes, index, devices, method, path = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
if int(processes) > 1:
    # Unless told otherwise, the coordinator and Gloo listen on more than loopback.
    gloo, at = _jax.make_gloo_tcp_collectives, f"127.0.0.1:{port}"
    _jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
    jax.distributed.initialize(at, int(processes), int(index), coordinator_bind_address=at)
from tests.batch.test_many import study
from kmpjax.runtime.programs import Program
run, used = Program.__call__, set()

def watched(program, *arguments):
    result = run(program, *arguments)
    if program.vectorised:
        used.update(*(leaf.devices() for leaf in jax.tree.leaves(result)))
        text = program.jitted.lower(*arguments).compile().as_text()
        assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", text)
    return result

Program.__call__ = watched
study(method, parallel="vmap", chunk=4).save(path)
assert used == set(jax.local_devices())
used.clear()
with jax.default_device(last := jax.local_devices()[-1]):
    study("conjugate", parallel="vmap")
assert used == {last}
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("processes", "devices", "method"), [(1, 4, "posterior"), (2, 2, "conjugate")]
)
def test_devices_and_processes_change_nothing(processes, devices, method, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    commands = [
        [
            sys.executable,
            "-c",
            SCRIPT,
            *map(str, (port, processes, i, devices, method, tmp_path / str(i))),
        ]
        for i in range(processes)
    ]
    children = [subprocess.Popen(command) for command in commands]
    try:
        assert [child.wait(400) for child in children] == [0] * processes
    finally:
        for child in children:
            child.kill()
    for i in range(processes):
        assert_same(kmp.load(tmp_path / str(i)), engine.on_threads(study, method))
