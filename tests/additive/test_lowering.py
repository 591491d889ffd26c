"""No program of `gam` has a scatter-add, or a solver that a GPU would loop over its batch."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import kmpjax as kmp
from kmpjax.additive.sweep import target
from kmpjax.families.base import FAMILIES
from kmpjax.runtime import devices, vectorised
from kmpjax.runtime.programs import Program
from kmpjax.terms.base import KINDS
from tests import engine
from tests.additive import cases, dense

pytestmark = pytest.mark.brief
# Between them, these reach every sum by level, and the stable factorisations.
QUICK = {
    ("crossed", "float32", "sparse"),
    ("sigma", "float32", "dense"),
    ("series", "float64", "dense"),
}
PRIORS = {"sd(site)": dist.HalfNormal(1.0), "concentration": dist.LogNormal(1.0, 1.0)}
SHAPES = cases.SHAPES | {
    "own priors": cases.SHAPES["correlated"] | {"family": "negative_binomial", "priors": PRIORS},
    "censored student": cases.SHAPES["censored"] | {"family": "student"},
}
EVERY = [(case, dtype, "dense") for case in SHAPES for dtype in ("float32", "float64")]
EVERY += [(case, "float32", "sparse") for case in ("crossed", "poisson", "correlated", "sigma")]


def held(data):
    """Without its column of times, a lag holds each row's value throughout."""
    return {name: column for name, column in data.items() if name != "step"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("case", "dtype", "design"),
    [pytest.param(*each, marks=[pytest.mark.slow] * (each not in QUICK)) for each in EVERY],
)
def test_a_batch_suits_accelerators(case, dtype, design, monkeypatch, crossed_apart):
    """The sampler is lowered and never run. It returns noise in the shape of its result."""
    run, rng, seen = Program.__call__, np.random.default_rng(0), set()
    noise = lambda a: (rng.uniform(size=a.shape) + 0.1).astype(a.dtype)

    def lower(program, *arguments):
        if (key := (program.name, program._shapes(arguments))) not in seen:
            engine.assert_suits_accelerators(program, arguments)
            seen.add(key)
        if program.name not in ("start", "advance"):
            return run(program, *arguments)
        return jax.tree.map(noise, program.jitted.eval_shape(*arguments))

    monkeypatch.setattr(Program, "__call__", lower)
    monkeypatch.setattr(vectorised, "_footprint", lambda *_: vectorised.Footprint(1, 1))
    if design == "sparse":
        monkeypatch.setattr(target, "_MOST_DENSE_BRANCHLESS", 0)
    data, options = cases.columns(128, SHAPES[case].get("family")), SHAPES[case] | {"dtype": dtype}
    data["side"] = data["y"] > 0.8
    kmp.fit_many([data], grid=held(data), parallel="vmap", warmup=0, draws=4, **options)
    assert "advance" in dict(seen)
    assert ("mixing" in dict(seen)) == (dtype == "float64")  # a portable job needs float64


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("case", "dtype"),
    [
        pytest.param(
            case, dtype, marks=[pytest.mark.slow] * ((case, dtype) != ("sigma", "float32"))
        )
        for case, dtype, design in EVERY
        if design == "dense"
    ],
)
def test_an_approximate_batch_suits_accelerators(case, dtype, calls):
    data, options = cases.columns(128, SHAPES[case].get("family")), SHAPES[case] | {"dtype": dtype}
    data["side"] = data["y"] > 0.8
    kmp.fit_many([data], grid=held(data), parallel="vmap", algorithm="approximate", **options)
    distinct = {(p.name, p._shapes(arguments)): (p, arguments) for p, arguments in calls()}
    assert {"stage", "condition", "under_sets"} <= dict(distinct.keys()).keys()
    with devices.settings(dtype):
        for program, arguments in distinct.values():
            engine.assert_suits_accelerators(program, arguments)


def test_the_cases_hold_every_kind_of_term_and_every_family():
    assert {shape.get("family", "gaussian") for shape in cases.SHAPES.values()} == set(FAMILIES)
    kinds = set()
    for case, shape in cases.SHAPES.items():
        formula, family = shape["formula"], shape.get("family", "gaussian")
        options = {key: shape[key] for key in ("neighbours", "quantile") if key in shape}
        model = dense.prepared(formula, cases.columns_of(case, 128), family, **options)
        kinds |= {term.kind for term in model.predictors[0].terms}
    assert kinds == set(KINDS) - {"strata"}  # which is written out as other terms


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda a: jax.grad(lambda a: a[np.array([0, 0, 1])].sum())(a), "scatter-add"),
        (lambda a: jnp.linalg.qr(a)[0], "orgqr"),
        (lambda a: jnp.linalg.qr(jnp.tile(a, (50, 1)), mode="r"), "geqrf"),
        (lambda a: jnp.linalg.eigh(a @ a.T)[0], "syevd"),
    ],
)
def test_a_planted_fault_is_found(function, fault):
    program = Program(function, 0, devices.in_use()[:1])
    found = engine.faults_on_accelerators(program, [np.ones((3, 150, 4), np.float32)])
    assert fault in " ".join(found)
