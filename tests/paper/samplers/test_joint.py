"""The joint-distribution test of the samplers of `fit`. See `tests/geweke.py`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from scipy import stats

import kmpjax as kmp
from kmpjax.data.rows import Rows
from kmpjax.mcmc.population import advance_population, start_population
from kmpjax.mcmc.sampler import Seed, advance, start
from kmpjax.model.adaptive import SIZE
from kmpjax.model.surface import log_scales
from kmpjax.paper.gaussian.target import Arrangement, Draw, Hyper, TargetInputs, Units, make_target
from kmpjax.paper.gaussian.tiles import Layout
from kmpjax.paper.posterior import adaptive
from kmpjax.paper.problem.options import Options
from kmpjax.paper.samplers.adaptive import AdaptiveMarginal
from kmpjax.paper.samplers.marginal import PaperMarginal
from kmpjax.paper.samplers.methods import METHODS, Demands
from kmpjax.runtime.plans import Job
from kmpjax.runtime.trees import cast
from tests import dense, engine
from tests.geweke import Breakable, Switched, assert_invariant

K, N, STEPS = 6, 24, 4
CASES = {
    "loose": (kmp.Prior.paper(coef_scale=2, beta_scale=1, noise=(4, 0.5)), False),
    "binding": (
        kmp.Prior.paper(coef_bound=2, beta_scale=1, noise=(4, 0.5), sigma=(0.3, 0.45)),
        True,
    ),
    "fixed": (kmp.Prior.paper(coef_scale=2, coef_bound=5, beta_scale=1, sigma=0.3), False),
}
LAYOUT = Layout(Options.checked().basis(1), 8)
rng = np.random.default_rng(0)
X, Z, W = rng.uniform(size=N), rng.normal(size=(N, 2)), rng.uniform(0.3, 3, N)


ACCEPTS = "accept", "swap", "width_accept"


class Kernel(NamedTuple):
    """A sampler, as a fit would set it up."""

    sampler: Any
    wide: bool = False
    tempered: bool = False
    short_paths: bool = False

    @classmethod
    def named(cls, name, marginal=PaperMarginal, layout=LAYOUT):
        wide, tempered = name == "wide", name == "tempered"
        layout = dataclasses.replace(layout, branchless=wide)
        method = METHODS["collapsed" if name in ("wide", "short") else name]
        sampler = method.kernel(marginal(layout), Demands(tempered, True, wide, 10))
        return cls(Breakable(sampler, ACCEPTS), wide, tempered, name == "short")

    def run(self, seed, target, place, calls):
        """The chain after `place` has moved it to the true parameters, and `calls` more calls."""
        path = np.array([seed, 1, 0], np.uint32)
        seed = Seed(np.zeros(2, np.uint32), path, np.int32(0), np.bool_(self.short_paths))
        static, move = (self.sampler, STEPS), advance_population if self.wide else advance
        if self.wide:
            seeds = jax.tree.map(lambda a: a[None], seed)
            (begun,) = yield [Job(start_population, (self.sampler, 2), target, seeds)]
        else:
            (begun,) = yield [Job(start, (self.sampler,), target, seed)]
        if self.tempered:  # the other levels have no exact draw, and must settle first
            (begun,) = yield [Job(move, static, target, begun.carry, 2)]
        # Both subchains start from the true parameters, and the second one is judged.
        lanes = [engine.lane(begun.carry, i) for i in range(2)] if self.wide else [begun.carry]
        lanes = [cast(place(jax.tree.map(np.array, lane)), np.float64) for lane in lanes]
        chain = jax.tree.map(lambda *a: np.stack(a), *lanes) if self.wide else lanes[0]
        (moved,) = yield [Job(move, static, target, chain, calls)]
        return engine.lane(moved.carry, 1) if self.wide else moved.carry


def from_prior(prior, rng):
    edge = prior.coef_bound / prior.coef_scale
    xi = prior.coef_scale * stats.norm.ppf(rng.uniform(*stats.norm.cdf([-edge, edge]), (K, 3)))
    (shape, scale), sigma = prior.noise, prior.sigma
    if not isinstance(sigma, float):
        ends = stats.invgamma.cdf(np.square(sigma or (0, np.inf)), shape, scale=scale)
        sigma = stats.invgamma.ppf(rng.uniform(*ends), shape, scale=scale) ** 0.5
    slots = lambda a: np.pad(a, ((2, LAYOUT.slots - K - 2), (0, 0)))
    shift, width, beta = rng.uniform(-0.5, 0.5, (K, 1)), rng.uniform(1.2, 2), rng.normal(size=2)
    return Draw(slots(shift), width, np.log(sigma), slots(xi / K ** np.arange(3)), beta, 0.0)


def fitted(draw):
    basis = dense.design(X, dense.centres(K) + draw.shift[2 : K + 2] / K, draw.width / K)
    return basis @ (draw.xi[2 : K + 2] * K ** np.arange(3)).ravel() + Z @ draw.beta


def target_for(y, prior):
    rows = Rows(X[:, None], W**0.5, np.column_stack([Z, y]) * W[:, None] ** 0.5, np.zeros((3, 3)))
    inputs, units = TargetInputs(rows, Hyper.of(prior), N, K), Units(1.0, np.zeros(2), 0, 0)
    target = make_target(Arrangement(LAYOUT, 10, True), inputs, np.zeros((8, 3)), units)
    return cast(target, np.float64)


def features(draw, y):
    shift, xi = draw.shift[2 : K + 2, 0], draw.xi[2 : K + 2]
    squares = (W * (y - fitted(draw)) ** 2).sum() * np.exp(-2 * draw.log_sigma)
    own = [draw.width, draw.width**2, draw.log_sigma, draw.log_sigma**2, (shift**2).sum(), squares]
    return np.r_[own, shift, xi.sum(0), (xi**2).sum(0), draw.beta, draw.beta**2]


def placed(chain, position, step_size):
    """A collapsed chain with its first level at a position, and a fixed step size."""
    levels = chain.state.levels
    levels.position[0], levels.log_density[0] = position, -np.inf
    chain.tuning.adaptation.step_size[:] = step_size
    return chain


def stretch_for(replicates):
    """Few replicates take long steps too, which give the Metropolis test work to do."""
    return 2.5 if replicates < 500 else 1


def replicate(kernel, case, calls, stretch):
    prior, binding = CASES[case]
    active = np.zeros((LAYOUT.slots, 3), bool)
    active[2 : K + 2, 1:] = active[3, 0] = binding

    def one(seed, rng, broken):
        before = from_prior(prior, rng)
        y = fitted(before) + np.exp(before.log_sigma) * rng.normal(size=N) / W**0.5
        target = target_for(y, prior)

        def place(chain):
            chain.tuning.active_set.active[:] = active
            if isinstance(chain.state, Draw):
                return chain._replace(state=before)
            chain = placed(
                chain,
                engine.probits(target, before),
                0.25 * stretch ** rng.uniform(),
            )
            return chain._replace(state=chain.state._replace(draw=before))

        state = (yield from kernel.run(seed, Switched(target, broken), place, calls)).state
        after = getattr(state, "draw", state)
        assert np.abs(after.xi * K ** np.arange(3)).max() <= prior.coef_bound
        return features(after, y) - features(before, y)

    return one


def long(name, *case):
    return pytest.param(name, *case, 500 if name == "wide" else 1000, 6, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "case", "replicates", "calls"),
    [
        ("collapsed", "loose", 100, 2),
        ("wide", "loose", 99, 2),
        ("short", "binding", 150, 10),
        ("gibbs", "binding", 200, 3),
        ("tempered", "loose", 150, 1),
        *(long(name, case) for name in ("collapsed", "short", "wide", "gibbs") for case in CASES),
    ],
)
def test_the_joint_law_is_invariant(name, case, replicates, calls):
    kernel = Kernel.named(name)
    assert_invariant(
        replicate(kernel, case, calls, stretch_for(replicates)),
        replicates,
        kernel.wide,
        replicates < 500,
    )


@pytest.mark.parametrize(
    ("name", "replicates", "calls"),
    [("collapsed", 250, 2), *map(long, ["collapsed", "short", "wide"])],
)
def test_the_adaptive_prior_leaves_the_joint_law_invariant(name, replicates, calls, x64):
    problem = engine.problem(X, np.sin(6 * X), Z, W, prior="adaptive")
    marginal, base, *_ = engine.run(adaptive.prepare(problem, 8, 1))
    layout = marginal.layout
    kernel = Kernel.named(name, AdaptiveMarginal, layout)
    # The sampler sees the data as E equations and a floor, so simulate those.
    size, spare = len(base.y), 6
    base = base._replace(
        n=np.float64(size + spare), noise=np.array([4.0, 3.0]), design=base.design / 20
    )
    scales = jax.jit(
        lambda position: jax.numpy.exp(log_scales(position, base.labels, base.log_ceilings))
    )

    def one(seed, rng, broken):
        sigma, position = (3 / rng.gamma(4)) ** 0.5, rng.normal(size=SIZE)
        coefficients = np.r_[base.beta_sd, scales(position)] * rng.normal(size=base.design.shape[1])
        noise = rng.normal(size=size + spare)
        target = base._replace(
            y=base.design @ coefficients + sigma * noise[:size],
            floor=sigma**2 * (noise[size:] ** 2).sum(),
        )
        position = np.r_[2 * np.log(sigma), position]
        chain = yield from kernel.run(
            seed,
            Switched(target, broken),
            lambda c: placed(c, position, 0.4 * stretch_for(replicates) ** rng.uniform()),
            calls,
        )
        moved, draw = chain.state.levels.position[0], chain.state.draw
        xi = np.tensordot(coefficients[2:] @ base.features, base.projection, 1)
        squares = draw.deviance + target.floor - 2 * target.n * draw.log_sigma
        describe = lambda u, xi, beta, squares: np.r_[
            u[:10],
            u[:8] ** 2,
            (u**2).sum(),
            np.arcsinh(xi[4]),
            np.log(np.abs(xi[4])),
            beta,
            squares,
        ]
        before = describe(position, xi, base.beta_mean + coefficients[:2], noise @ noise)
        return describe(moved, draw.xi, draw.beta, squares) - before

    assert_invariant(one, replicates, kernel.wide, replicates < 500)
