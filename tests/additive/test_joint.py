"""Geweke's joint-distribution test of the sweep, for every family. See `tests/paper/samplers/test_joint.py`.

Each surrogate is made from y alone. It is a fifth too flat, so the corrections always have work.
"""

import jax
import numpy as np
import pytest
from kmpjax.additive.sweep.predictor import PredictorState
from scipy import stats

from kmpjax.additive import target as targets
from kmpjax.additive.pilot import Outcomes, fit_pilot, padded_rows
from kmpjax.additive.sweep import correction
from kmpjax.mcmc.hmc import HMCConfig
from kmpjax.mcmc.sampler import Seed, advance, start
from kmpjax.model.adaptive import SIZE
from kmpjax.paper.problem.options import Options
from kmpjax.runtime.driver import Route
from kmpjax.runtime.plans import Job, together
from kmpjax.runtime.trees import cast
from kmpjax.terms.smooth.move import TermState
from tests import engine
from tests.additive import cases, dense

N, STEPS = 30, 20
DRAW = {
    "gaussian": lambda rng, eta, s: rng.normal(eta, np.exp(s)),
    "student": lambda rng, eta, s, d: eta + np.exp(s) * rng.standard_t(1 + np.exp(d), N),
    "binomial": lambda rng, eta: rng.random(N) < stats.logistic.cdf(eta),
    "poisson": lambda rng, eta: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda rng, eta, r: rng.poisson(rng.gamma(np.exp(r), np.exp(eta - r))),
    "gamma": lambda rng, eta, a: rng.gamma(np.exp(a), np.exp(eta - a)),
}
LOG_SIGMA = lambda rng: np.log(abs(rng.standard_cauchy()))
OTHERS = {
    "gaussian": lambda rng: [LOG_SIGMA(rng)],
    "student": lambda rng: [LOG_SIGMA(rng), rng.normal(1.8, 1.3)],
    "negative_binomial": lambda rng: [rng.normal(2, 2.5)],
    "gamma": lambda rng: [rng.normal(1, 5)],
}
SCALES = jax.jit(dense.scales)


def tamed(model):
    """Narrower priors, under which simulated responses stay of ordinary size."""
    for k, design in enumerate(model.designs):
        linear = design.linear._replace(columns=design.linear.columns / (20 + 20 * k))
        model.designs[k] = type(design)(linear, design.parts, design.offset)
        model.units[k] = [0.4 / (1 + k)] * len(design.parts)
        model.pilot.coefficients[k][:] = 0
    return model


def from_prior(target, layout, rng):
    def term(block, prior):
        position, white = rng.normal(size=SIZE), rng.normal(size=block.size)
        if not hasattr(prior, "dictionary"):
            return TermState(
                position, prior * np.exp(1.5 * position[0] - 1), white, np.int32(2), 0.0
            )
        shape = rng.choice(3, p=np.exp(prior.log_odds))
        scaled = (
            np.asarray(SCALES(prior.dictionary, position, shape))[:, None]
            * prior.dictionary.features
        )
        root = np.linalg.qr(scaled[:, ::-1], mode="r")
        root *= np.where(np.diagonal(root) < 0, -1, 1)[:, None]
        return TermState(position, root.T[::-1, ::-1], white, np.int32(shape), 0.0)

    def stack(block, prior):
        each = (term(block, engine.lane(prior, i)) for i in range(block.count))
        return jax.tree.map(lambda *a: np.stack(a), *each)

    return PredictorState(
        rng.normal(size=layout.linear), tuple(map(stack, layout.blocks, target.priors))
    )


def eta_of(design, state):
    each = (np.dot(*term) for own in state.blocks for term in zip(own.root, own.white, strict=True))
    return design.eta(np.concatenate([state.linear, *each]))


def with_response(model, base, y):
    response = Outcomes(
        model.family, model.response.rows._replace(y=y), len(model.designs), "float64"
    )
    coefficients, _, slopes = fit_pilot(response, model.designs, base.others)
    each = zip(
        base.predictors, model.designs, slopes.weights, slopes.scores, coefficients, strict=False
    )
    predictors = (
        own._replace(surrogate=design.surrogate(0.8 * weights, scores, at), reference=at)
        for own, design, weights, scores, at in each
    )
    return base._replace(predictors=tuple(predictors), rows=response.padded)


def geweke(case, replicates, vectorised=False, change=lambda sweep: sweep):
    arguments = cases.SHAPES[case]
    model = tamed(dense.host_model(data=cases.data(N, arguments.get("family")), **arguments))
    options = Options.checked(parallel="vmap" if vectorised else "threads")
    sweep, base = targets.build(model, options, HMCConfig(0.75, 12.0))
    often = 0.4 * model.family.one_sided(model.response.rows).mean()  # as if events were rare
    base = base._replace(predictors=tuple(p._replace(flattening=often) for p in base.predictors))
    sweep, name, count = change(sweep), model.family.name, len(model.designs)
    law = jax.jit(lambda y, *values: dense.LAWS[name](*values).log_prob(y))
    own = jax.jit(sweep.family.log_likelihood)

    def features(predictors, others, y):
        etas = list(map(eta_of, model.designs, predictors))
        found = [np.sum(law(y, *etas, *others)) / N, *others, *np.square(others)]
        for eta, state in zip(etas, predictors, strict=True):
            found += [
                *eta[::8],
                np.log(eta.var()),
                *state.linear[:2],
                *state.linear[:2] ** 2,
            ]
            for block in state.blocks:
                theta = block.position[:, : 5 if block.root.ndim > 1 else 1]
                found += [
                    *theta.sum(0),
                    (theta**2).sum(),
                    (block.white**2).sum(),
                    block.shape.sum(),
                ]
        return np.arcsinh(found).clip(-8, 8)  # so that no wild replicate swamps the rest

    def one(number, rng):
        predictors = tuple(map(from_prior, base.predictors, sweep.layouts, [rng] * count))
        others = np.array(OTHERS.get(name, lambda rng: [])(rng)[count - 1 :])
        etas = list(map(eta_of, model.designs, predictors))
        with np.errstate(all="ignore"):
            y = 1.0 * DRAW[name](rng, etas[0].clip(None, 30), *etas[1:], *others)
        # Leaving data sets out by y alone keeps the test exact. These are past what a float holds.
        if not (abs(y).max() < 1e8 and (name != "gamma" or y.min() > 1e-100)):
            return None
        seed = Seed(np.zeros(2, np.uint32), np.array([0, 0, number], np.uint32), np.int32(0))
        if base.rows is None:
            (design,), zero, residual = (
                model.designs,
                base.predictors[0].reference,
                y - model.designs[0].offset,
            )
            surrogate = design.surrogate(np.ones(N), residual, zero)
            target = base._replace(
                predictors=(base.predictors[0]._replace(surrogate=surrogate),),
                floor=np.float64(max(residual @ residual - surrogate.y @ surrogate.y, 0)),
            )
        else:
            target = with_response(model, base, y)
        (begun,) = yield [Job(start, (sweep,), target, seed)]
        state = begun.carry.state._replace(predictors=predictors, others=others)
        if base.rows is not None:
            padded = tuple(map(padded_rows, etas))
            state = state._replace(
                etas=padded, log_likelihood=base.real * own(target.rows, *padded, *others)
            )
        # There is no warm-up, and some data need short steps.
        tuning = begun.carry.tuning
        tuning = tuning._replace(step_size=tuning.step_size * 0.1 ** rng.uniform(size=sweep.moves))
        chain = cast(begun.carry._replace(state=state, tuning=tuning), np.float64)
        (moved,) = yield [Job(advance, (sweep, STEPS), target, chain)]
        after = moved.carry.state
        return features(after.predictors, after.others, y) - features(predictors, others, y)

    plans = [one(number, np.random.default_rng(number)) for number in range(replicates)]
    changes = np.array(
        [c for c in engine.run(together(plans), Route(vectorised, "float64")) if c is not None]
    )
    changes = changes[:, np.abs(changes).max(0) > 1e-9]
    scores = np.abs(changes.mean(0)) / changes.std(0) * len(changes) ** 0.5
    return scores.max(), (np.abs(changes) > 1e-9).mean()


@pytest.mark.parametrize(
    ("case", "replicates", "vectorised"),
    [
        *((case, 100, False) for case in cases.QUICK),
        *(pytest.param(case, 600, False, marks=pytest.mark.slow) for case in cases.SHAPES),
        *(
            pytest.param(case, 256, True, marks=pytest.mark.slow)
            for case in ("gaussian", "binomial")
        ),
    ],
)
def test_the_joint_law_is_invariant(case, replicates, vectorised):
    score, moved = geweke(case, replicates, vectorised)
    assert score < 4
    assert moved > 0.8


@pytest.mark.parametrize("replicates", [100, pytest.param(1000, marks=pytest.mark.slow)])
def test_the_moves_for_many_rows_leave_it_invariant(replicates, monkeypatch):
    monkeypatch.setattr(targets, "_MOST_DENSE", 0)
    score, moved = geweke("binomial", replicates)
    assert score < 4
    assert moved > 0.8


@pytest.mark.slow
def test_a_surrogate_taken_for_the_likelihood_is_caught(monkeypatch):
    monkeypatch.setattr(correction, "_log_ratio", lambda new, *_: 0 * new.residual.sum())
    broken = lambda sweep: type("Broken", (type(sweep),), {})(**vars(sweep))
    assert geweke("poisson", 600, change=broken)[0] > 4
