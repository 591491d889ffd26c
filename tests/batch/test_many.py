import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kmpjax as kmp
from tests import dense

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


def test_coverage_is_nominal_where_theory_says_so():
    """With a vague prior in a linear model, credible intervals are confidence intervals."""
    result = study(K=4, replicates=150, beta=[1, 2], level=0.8, draws=200, grid=GRID[1:-1])
    for name, expected in [("pointwise coverage", 0.78), ("beta coverage", 0.78), ("beta bias", 0)]:
        value, error = result.measures[name]
        assert (np.abs(value - expected) < 4 * error).all(), name
    assert result.mse.shape == (150,)
    assert (result.width["pointwise"] < result.width["simultaneous"]).all()
    assert "beta bias" in result.summary()
    assert len(result.plot()) == 3


def test_a_killed_study_resumes(tmp_path):
    calls = []

    def counted(key, limit):
        calls.append(key)
        if len(calls) > limit:
            raise KeyboardInterrupt
        return simulate(key)

    path = tmp_path / "checkpoint"
    with pytest.raises(KeyboardInterrupt):
        study(simulate=lambda key: counted(key, 6), checkpoint=path, chunk=2)
    calls.clear()
    assert_same(study(simulate=lambda key: counted(key, 3), checkpoint=path, chunk=5), study())

    for name, value in [
        ("K", 3),
        ("seed", 1),
        ("grid", GRID / 2),
        ("simulate", lambda key: simulate(jax.random.fold_in(key, 1))),
    ]:
        with pytest.raises(ValueError, match=f"other settings: {name} was"):
            study(checkpoint=path, **{name: value})


@pytest.mark.parametrize(
    "method",
    [
        pytest.param("posterior", marks=pytest.mark.slow),
        "conjugate",
        pytest.param("sieve", marks=pytest.mark.slow),
    ],
)
def test_the_vectorised_path_equals_the_threaded_one(method):
    vectorised = study(method, parallel="vmap", replicates=4, chunk=2)
    # The sieve's optimiser stops at a tolerance, which is coarser than rounding.
    assert_same(vectorised, study(method, replicates=4), 1e-4 if method == "sieve" else 1e-6)


SCRIPT = """
import functools, sys, jax
from jaxlib import _jax
port, processes, index, devices, method, path = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(devices))
if int(processes) > 1:
    # Unless told otherwise, the coordinator and Gloo listen on more than loopback.
    gloo, at = _jax.make_gloo_tcp_collectives, f"127.0.0.1:{port}"
    _jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
    jax.distributed.initialize(at, int(processes), int(index), coordinator_bind_address=at)
from tests.batch.test_many import study
study(method, parallel="vmap", chunk=4).save(path)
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
        assert_same(kmp.load(tmp_path / str(i)), study(method))
