"""The programs of single fits lower for accelerators. Those of batches are in `test_vectorised`."""

import jax
import numpy as np
import pytest

import kmpjax as kmp
from kmpjax.runtime import vectorised
from kmpjax.runtime.programs import Program
from tests import dense, engine

pytestmark = pytest.mark.brief

X, Y, Z = dense.curve(60, q=2)
PLANE = np.column_stack([X, Z[:, 0]])
SMALL = {"dtype": "float32", "parallel": "vmap"}
SHORT = SMALL | {"warmup": 4, "draws": 8, "chains": 2}
CALLS = {
    "tempered": (
        lambda: kmp.fit(X, Y, Z, K=3, select="average", sampler="tempered", **SHORT),
        {"start_population", "advance_population", "_locate", "_weigh", "evaluate"},
    ),
    "plane": (lambda: kmp.fit(PLANE, Y, K=6, degree=1, **SHORT), {"advance_population"}),
    "plane gibbs": (lambda: kmp.fit(PLANE, Y, K=2, sampler="gibbs", **SHORT), {"advance"}),
    "long band": (lambda: kmp.fit_conjugate(X, Y, Z, K=100, **SMALL), {"solve_conjugate"}),
    "selection": (
        lambda: kmp.select_variables(PLANE, Y, **SMALL).predict(PLANE),
        {"score", "coefficients", "predict"},
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.slow)])
@pytest.mark.parametrize("call", CALLS)
def test_lowers_for_accelerators(call, dtype, monkeypatch):
    """The programs are lowered and never run: each returns ones in the shape of its result."""
    seen = set()

    def lower(program, *arguments):
        if program.name not in seen:
            engine.assert_suits_accelerators(program, arguments)
            seen.add(program.name)
        shapes = program.jitted.eval_shape(*arguments)
        return jax.tree.map(lambda a: np.ones(a.shape, a.dtype), shapes)

    monkeypatch.setattr(Program, "__call__", lower)
    monkeypatch.setattr(vectorised, "_footprint", lambda *_: vectorised.Footprint(1, 1))
    for options in (SMALL, SHORT):
        monkeypatch.setitem(options, "dtype", dtype)
    function, expected = CALLS[call]
    function()
    assert expected <= seen
