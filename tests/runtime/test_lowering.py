"""Every compiled program lowers for GPUs and TPUs, with nothing in it that is slow there."""

import re

import jax
import numpy as np
import pytest

import kmpjax as kmp
from kmpjax.batch import resident as _resident
from kmpjax.problem import curves
from kmpjax.results import selection
from kmpjax.runtime import driver
from tests import dense

X, Y, Z = dense.curve(60, q=2)
PLANE = np.column_stack([X, Z[:, 0]])
SMALL = {"dtype": "float32", "parallel": "vmap"}
SHORT = SMALL | {"warmup": 4, "draws": 8, "chains": 2}
CALLS = {
    "collapsed": (
        lambda: kmp.fit(X, Y, Z, K=[2, 3], select="average", **SHORT),
        {"start", "advance", "_locate", "_weigh"},
    ),
    "gibbs": (lambda: kmp.fit(X, Y, Z, K=3, sampler="gibbs", **SHORT), {"advance", "evaluate"}),
    "adaptive": (lambda: kmp.fit(X, Y, Z, prior="adaptive", **SHORT), {"advance"}),
    "plane": (lambda: kmp.fit(PLANE, Y, K=6, degree=1, **SHORT), {"advance"}),
    "plane gibbs": (lambda: kmp.fit(PLANE, Y, K=2, sampler="gibbs", **SHORT), {"advance"}),
    "sieve": (lambda: kmp.sieve_mle(X, Y, Z, K=3, starts=2, **SMALL), {"descend"}),
    "conjugate": (lambda: kmp.fit_conjugate(X, Y, Z, K=3, **SMALL), {"_solve"}),
    "selection": (
        lambda: kmp.select_variables(PLANE, Y, **SMALL).predict(PLANE),
        {"score", "coefficients", "predict"},
    ),
    "resident": (
        lambda: kmp.fit_many(X, [Y, Y], Z, K=[2, 3], grid=X, sampler="gibbs", **SHORT),
        {"pose", "begin", "run", "summarise"},
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("call", CALLS)
def test_lowers_for_accelerators(call, monkeypatch):
    """The programs are lowered and never run: each returns ones in the shape of its result."""
    real, seen = driver.compiled, {}

    def lowering(program, statics, vectorised):
        def run(*arguments):
            jitted = real(program, statics, vectorised)
            if program.__name__ not in seen:
                shapes = jax.tree.map(
                    lambda a: jax.ShapeDtypeStruct(np.shape(a), a.dtype), arguments[statics:]
                )
                flat = jax.jit(
                    lambda *leaves: jax.tree.leaves(
                        jitted(
                            *arguments[:statics],
                            *jax.tree.unflatten(jax.tree.structure(shapes), leaves),
                        )
                    )
                )
                exported = jax.export.export(flat, platforms=["cuda", "tpu"])(
                    *jax.tree.leaves(shapes)
                )
                seen[program.__name__] = exported.mlir_module()
            return jax.tree.map(lambda a: np.ones(a.shape, a.dtype), jitted.eval_shape(*arguments))

        return run

    for module in (driver, curves, _resident, selection):
        monkeypatch.setattr(module, "compiled", lowering)
    function, expected = CALLS[call]
    function()
    assert expected <= set(seen)
    for name, text in seen.items():
        assert "callback" not in re.sub(r"(?m)^#loc.*", "", text), name
        assert "f64" not in re.findall(r"(?<=[<x])f\d+(?=>)", text), name
        for body in re.findall(r'(?s)"stablehlo\.scatter".*?stablehlo\.return', text):
            assert "stablehlo.add" not in body, name
        for product in re.findall(r"stablehlo\.dot_general.*", text):
            assert "HIGHEST" in product, name
