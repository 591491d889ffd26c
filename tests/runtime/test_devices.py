"""Single fits on several devices, and what a second process finds. Batches are in `tests/batch`."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import kmpjax as kmp
from experiments.data import GRID, PROTOCOL, SUITE, volterra
from kmpjax.runtime import devices
from kmpjax.runtime.programs import compiled
from tests import dense, engine

pytestmark = pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
X, Y, Z = dense.curve(100, q=2)


@pytest.mark.parametrize("z", [None, Z], ids=["no z", "z"])
@pytest.mark.parametrize("fit", [kmp.fit_conjugate, kmp.sieve_mle])
@pytest.mark.brief
def test_a_single_fit_is_that_of_threads(fit, z):
    ours, theirs = engine.on_both_routes(fit, X, Y if z is Z else Y - Z @ [1, 2], z, K=[1, 2])
    np.testing.assert_allclose(ours.predict(X, z), theirs.predict(X, z), atol=1e-4)


@pytest.mark.brief
def test_a_wide_fit_with_z_finds_its_coefficients():
    """The one with no z is in `test_wide`."""
    post = kmp.fit(X, Y, Z, K=3, chains=1, warmup=20, draws=40, parallel="vmap")
    _, mean, sd, _, _ = kmp.fit_conjugate(X, Y, Z, K=3).coefficients()
    assert (abs(post.coefficients().mean - mean) < 4 * sd / 20**0.5).all()


@pytest.mark.brief
def test_selection_is_that_of_threads():
    x, options = np.column_stack([X, Z]), {"max_active": 1, "K": 2}
    ours, theirs = engine.on_both_routes(kmp.select_variables, x, Y, **options)
    np.testing.assert_allclose(ours.predict(x), theirs.predict(x), atol=1e-8)


def squares(matrix, rows):
    return jax.vmap(lambda row: ((matrix @ row) ** 2).sum())(rows)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("width", [2, 3, 5])
def test_a_sum_of_squares_is_right_past_row_16384(width, dtype):
    """jax 0.10.2 miscompiles this on a CPU, unless YNNPACK is kept from its reductions."""
    matrix, rows = np.split(
        np.random.default_rng(0).normal(size=(40_000, width)).astype(dtype), [width]
    )
    with devices.settings(dtype):
        values = compiled(squares, 0)(matrix, rows)
    np.testing.assert_allclose(values, ((rows @ matrix.T) ** 2).sum(1), 1e-4, 1e-5)


SCRIPT = """
import jax, numpy as np, kmpjax as kmp
from kmpjax.runtime import programs
programs.MOST_OPTIMISATION, events = 0, []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
x = np.linspace(0, 1, 50)
options = dict(K=[1, 3], method="conjugate", draws=20, parallel="vmap")
y = np.sin(40 * x + np.arange(4)[:, None])
batch, alone = kmp.fit_many(x, y, grid=[0.5], **options), kmp.fit_conjugate(x, y[0], K=2)
print(sum("/compile/" in event for event in events), *batch.mean.ravel(), alone.predict([0.5]))
"""


def test_a_second_process_loads_its_programs_and_gives_the_same(tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "KMPJAX_CACHE": str(tmp_path / "kept")}
    run = lambda: subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment).split()
    (compiled_first, *first), (compiled_second, *second) = run(), run()
    assert int(compiled_second) == 0 < int(compiled_first)
    assert first == second


def section_5_1(key):
    return (
        SUITE["volterra"]
        ._replace(n=1000)
        .simulate(np.random.default_rng(np.asarray(jax.random.key_data(key))))
    )


def study(path):
    kmp.study(section_5_1, volterra, replicates=24, grid=GRID, parallel="vmap", **PROTOCOL).save(
        path
    )


@pytest.mark.slow
def test_the_section_5_1_study_is_the_same_on_any_number_of_devices(tmp_path):
    for count in (1, 3, 8):
        code = f"from {__name__} import study; study({str(tmp_path / str(count))!r})"
        subprocess.check_call(
            [sys.executable, "-c", code], env=os.environ | {"JAX_NUM_CPU_DEVICES": str(count)}
        )
    one, *others = (kmp.load(tmp_path / str(count)) for count in (1, 3, 8))
    assert one.ok.all()
    for other in others:
        np.testing.assert_array_equal(other.K, one.K)
        np.testing.assert_allclose(other.mse, one.mse, 1e-9)
