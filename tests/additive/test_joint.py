"""The joint-distribution test of the sweep, for every family. See `tests/geweke.py`.

Each surrogate is made from y alone. It is far too flat, so the corrections have work.
"""

import dataclasses
import itertools

import jax
import numpy as np
import pytest

from kmpjax.additive.design.layout import PredictorState, TermState
from kmpjax.additive.pilot.fit import fit_pilot
from kmpjax.additive.pilot.likelihood import HostLikelihood, padded_rows
from kmpjax.additive.sweep import target as targets
from kmpjax.additive.sweep.predictors import Conditionally
from kmpjax.additive.sweep.sweep import Sweep
from kmpjax.mcmc.hmc import HMCConfig
from kmpjax.mcmc.sampler import Seed, advance, start
from kmpjax.runtime.plans import Job
from kmpjax.runtime.trees import cast, stack
from tests import engine
from tests.additive import cases, dense, laws
from tests.geweke import Breakable, Switched, assert_invariant

N, STEPS = 30, 20
SCALES = jax.jit(dense.scales)


class Misleading(Conditionally):
    def _held(self, *arguments):
        held = super()._held(*arguments)
        tempered = jax.tree.map(lambda a: 0.4 * a, held.target.surrogate)
        tilted = tempered._replace(y=tempered.y + 0.3)
        return held._replace(target=held.target._replace(surrogate=tilted))


class Misled(Sweep):
    """A sweep that tempers and tilts each surrogate, after it has made any of them anew."""

    def _conditionally(self, k):
        return Misleading(**vars(super()._conditionally(k)))


def tamed(model):
    """Narrower priors, under which simulated responses stay of ordinary size."""
    for k, design in enumerate(model.design.matrices):
        linear = design.linear._replace(columns=design.linear.columns / (40 if k else 20))
        model.design.matrices[k] = type(design)(linear, design.parts, design.offset)
        model.units[k] = dict.fromkeys(design.parts, 0.2 if k else 0.4)
        model.pilot.coefficients[k][:] = 0
    return model


def from_prior(target, layout, rng):
    def term(proposer, prior):
        position, white = rng.normal(size=proposer.coordinates), rng.normal(size=proposer.size)
        if not hasattr(prior, "dictionary"):
            root = dense.effects_root(proposer, prior, position, np)
            recorded = cast(proposer.root(prior, position).recorded, float)
            return TermState(position, root, white, recorded | {"edf": np.float64(0)})
        form = rng.choice(3, p=np.exp(prior.log_chances))
        scaled = (
            np.asarray(SCALES(prior.dictionary, prior.log_ceilings, position, form))[:, None]
            * prior.dictionary.features
        )
        root = np.linalg.qr(scaled[:, ::-1], mode="r")
        root *= np.where(np.diagonal(root) < 0, -1, 1)[:, None]
        return TermState(
            position, root.T[::-1, ::-1], white, {"form": np.int32(form), "edf": np.float64(0)}
        )

    def terms(block, prior):
        return stack(term(block.prior, engine.lane(prior, i)) for i in range(block.terms))

    return PredictorState(
        rng.normal(size=layout.linear), tuple(map(terms, layout.blocks, target.constants))
    )


def eta_of(design, state):
    terms = (
        np.dot(root, white.reshape(*np.shape(root)[1:], -1)).ravel()
        for block in state.blocks
        for root, white in zip(block.root, block.white, strict=True)
    )
    return design.eta(np.concatenate([state.linear, *terms]))


def with_response(model, base, y):
    if model.design.noise.linked is not None:
        rows, reference = model.response.rows._replace(y=y), base.predictors[0].reference
        return base._replace(
            noise=model.design.noise.arrays(rows, *model.design.matrices, reference)
        )
    if base.rows is None:
        (design,), (predictor,) = model.design.matrices, base.predictors
        surrogate = design.surrogate(np.ones(N), y - design.offset, predictor.reference)
        floor = max(((y - design.offset) ** 2).sum() - surrogate.y @ surrogate.y, 0)
        return base._replace(
            predictors=(predictor._replace(surrogate=surrogate),), floor=np.float64(floor)
        )
    rows = model.response.rows._replace(y=y)
    if getattr(model.design.likelihood.family, "censoring", False):
        rows = rows._replace(censored=1.0 * (y == model.response.rows.y.max()))
    response = HostLikelihood(model.design.likelihood, rows, "float64")
    pilot = engine.run(fit_pilot(response, model.design.matrices, base.auxiliary))
    coefficients, slopes = pilot.coefficients, pilot.slopes
    parts = zip(
        base.predictors,
        model.design.matrices,
        slopes.weights,
        slopes.scores,
        coefficients,
        strict=False,
    )
    predictors = (
        predictor._replace(surrogate=design.surrogate(0.3 * weights, scores, at), reference=at)
        for predictor, design, weights, scores, at in parts
    )
    return base._replace(predictors=tuple(predictors), rows=response.padded)


def astray(target, rng):
    """With references far from the posterior, so that paths which assume them need correcting."""
    moved = (p._replace(reference=rng.normal(p.reference, 1.5)) for p in target.predictors)
    return target._replace(predictors=tuple(moved))


def representable(name, y):
    """Leaving data sets out by y alone keeps the test exact. Others are past what a float holds."""
    y = y[~np.isin(y, {"hurdle_gamma": [0], "zero_one_beta": [-1e4, 1e4]}.get(name, []))]
    low, high = {"gamma": (1e-100, 1e8), "beta": (-230, 23)}.get(name.split("_")[-1], (-1e8, 1e8))
    return ((low < y) & (y < high)).all()


def replicate(case, vectorised=False, at_once=False, interweaves=False):
    arguments = cases.SHAPES[case]
    model = tamed(dense.host_model(data=cases.data_of(case, N), **arguments))
    sweep, base = targets.build(model, "float64", HMCConfig(0.75, 12.0), vectorised)
    resting = (p._replace(visits=tuple(0.8 * v for v in p.visits)) for p in base.predictors)
    base = base._replace(predictors=tuple(resting))
    likelihood, name = model.design.likelihood, model.design.likelihood.family.name
    # Where there is a correction, the control lacks that alone.
    sweep = dataclasses.replace(sweep, fixed_steps=4) if at_once else sweep
    sweep = dataclasses.replace(sweep, interweaves=interweaves)
    corrected = (at_once or base.rows is not None) and not interweaves
    # A surrogate that is only flat is soon made anew, or fits so few rows of categories too well.
    fits = sweep.rebuilds or sweep.rescores or name in ("binomial", "ordinal")
    if corrected and fits and not sweep.in_bulk:
        sweep = Misled(**vars(sweep))
    sampler = Breakable(sweep, ("keep" if corrected else "accept",))
    with jax.enable_x64(True):
        law = laws.law_of(case, model)
        sample = lambda i, prior: np.asarray(prior.sample(jax.random.key(i), (2000,)))
        pools = [None, *itertools.starmap(sample, enumerate(law.priors))]
    log_prob = jax.jit(law.log_prob)
    by_row = jax.jit(likelihood.__call__)

    def features(predictors, auxiliary, y):
        etas = list(map(eta_of, model.design.matrices, predictors))
        values = [
            np.mean(np.asarray(log_prob(y, *likelihood.arguments(etas, auxiliary)))),
            *auxiliary,
            *auxiliary**2,
        ]
        for eta, state in zip(etas, predictors, strict=True):
            spread = np.log(eta.var()) if eta.var() != 0 else -np.inf  # every term may be flat
            values += [*eta[::8], spread, *state.linear[:2], *state.linear[:2] ** 2]
            for block in state.blocks:
                theta = block.position[:, :5]
                values += [
                    *theta.sum(0),
                    (theta**2).sum(),
                    (block.position**2).mean(),
                    (block.white**2).sum(),
                ]
                values += [np.sum(block.recorded.get("form", 0))]
        return np.arcsinh(values).clip(-8, 8)  # so that no wild replicate swamps the rest

    drawn = {}

    def draw(number, rng):
        predictors = tuple(
            from_prior(*each, rng) for each in zip(base.predictors, sweep.layouts, strict=True)
        )
        auxiliary = np.array([pools[i][number] for i in likelihood.auxiliary])
        eta, *others = likelihood.arguments(
            map(eta_of, model.design.matrices, predictors), auxiliary
        )
        if law.log_tilt and rng.exponential() < -law.log_tilt(eta, *others).sum():
            return None
        with np.errstate(all="ignore"):
            y = 1.0 * law.draw(rng, eta.clip(None, 30), *others)
        if not representable(name, y):
            return None
        target = with_response(model, base, y)
        return predictors, auxiliary, y, astray(target, rng) if at_once else target

    def one(number, rng, broken):
        if number not in drawn:  # the control has the same data
            drawn[number] = draw(number, rng), rng.integers(2**32)
        if drawn[number][0] is None:
            return None
        (predictors, auxiliary, y, target), rng = (
            drawn[number][0],
            np.random.default_rng(drawn[number][1]),
        )
        seed = Seed(np.zeros(2, np.uint32), np.array([0, 0, number], np.uint32), np.int32(0))
        (begun,) = yield [Job(start, (sampler,), Switched(target, broken), seed)]
        state = begun.carry.state._replace(predictors=predictors, auxiliary=auxiliary)
        if base.rows is not None:
            etas = tuple(
                padded_rows(eta_of(*each))
                for each in zip(model.design.matrices, predictors, strict=True)
            )
            state = state._replace(
                etas=etas,
                log_likelihood=base.real * np.asarray(by_row(target.rows, etas, auxiliary)),
            )

        def vary(path, values):
            """There is no warm-up. Some data need short steps, and long ones test Metropolis."""
            is_step = getattr(path[-1], "name", None) == "step_size"
            return (
                np.exp(rng.uniform(np.log(0.025), np.log(2.5), values.shape)) if is_step else values
            )

        tuning = jax.tree.map_with_path(vary, begun.carry.tuning)
        chain = cast(begun.carry._replace(state=state, tuning=tuning), np.float64)
        (moved,) = yield [Job(advance, (sampler, STEPS), Switched(target, broken), chain)]
        after = moved.carry.state
        return features(after.predictors, after.auxiliary, y) - features(predictors, auxiliary, y)

    return one


@pytest.mark.parametrize(
    ("case", "at_once"), [("gaussian", False), ("poisson", False), ("gaussian", True)]
)
def test_the_joint_law_is_invariant(case, at_once):
    assert_invariant(replicate(case, at_once=at_once), 100)


@pytest.mark.slow
@pytest.mark.parametrize("case", cases.SHAPES)
def test_it_is_on_many_replicates(case, crossed_apart):
    replicates = {"tweedie": 1600, "categorical": 1000}.get(case, 600)  # so that the control fails
    assert_invariant(replicate(case), replicates)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["gaussian", "binomial"])
def test_it_is_where_terms_follow_their_paths_at_once(case):
    assert_invariant(replicate(case, at_once=True), 600)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["crossed"])
def test_it_is_for_crossed_factors_with_many_rows(case, crossed_apart, monkeypatch):
    monkeypatch.setattr(targets, "_MOST_DENSE", 0)
    assert_invariant(replicate(case), 600)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["gaussian", "binomial"])
def test_it_is_under_vmap(case):
    assert_invariant(replicate(case, vectorised=True), 768, vectorised=True)


@pytest.mark.slow
def test_the_moves_for_many_rows_leave_it_invariant(monkeypatch):
    monkeypatch.setattr(targets, "_MOST_DENSE", 0)
    assert_invariant(replicate("binomial"), 1000)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["binomial", "censored", "correlated", "crossed", "sigma"])
def test_it_is_with_interweaving(case, crossed_apart):
    assert_invariant(replicate(case, interweaves=True), 400)
