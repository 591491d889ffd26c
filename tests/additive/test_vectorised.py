"""`gam` on the accelerators' route: four chains on three devices, compared with threads."""

import numpy as np
import pytest

import kmpjax as kmp
from tests import engine
from tests.additive import cases


def fits(case, *routes, **shared):
    arguments = cases.SHAPES[case]
    data = cases.data_of(case, 128)
    return [
        kmp.gam(data=data, **arguments | shared | route).curves(scale="link") for route in routes
    ]


@pytest.mark.brief
@pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
@pytest.mark.parametrize(
    ("case", "dtype"),
    [("gaussian", "float32"), ("poisson", "float32"), ("series", "float64")],
)
def test_the_first_sweeps_are_those_of_threads(case, dtype, calls, fixed_paths):
    ours, theirs = fits(case, {"parallel": "vmap"}, {}, dtype=dtype, warmup=0, draws=4)
    assert np.ptp(ours, axis=1).max() > 0.1
    np.testing.assert_allclose(ours, theirs, atol=1e-7 if dtype == "float64" else 0.02)
    if dtype == "float32":
        for program, arguments in {c.program.name: c for c in reversed(calls())}.values():
            engine.assert_suits_accelerators(program, arguments)


@pytest.mark.slow
@pytest.mark.parametrize("case", [name for name in cases.SHAPES if name != "surface"])
def test_float32_gives_the_posterior_of_threads_in_float64(case, crossed_apart):
    a, b = fits(case, {"parallel": "vmap", "dtype": "float32"}, {})
    assert (abs(a.mean((0, 1)) - b.mean((0, 1))) < 4 * (2 / 400) ** 0.5 * b.std((0, 1))).all()
    np.testing.assert_allclose(a.std((0, 1)), b.std((0, 1)), rtol=4 * (2 / 400) ** 0.5)
