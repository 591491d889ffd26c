"""Geweke's joint-distribution test, with independent replicates.

Draw the parameters from the prior and y from the model, and take some steps from those parameters.
If the steps leave the posterior invariant, the joint law of the parameters and y is unchanged, so
every function of them has the same mean before and after.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kmpjax as kmp
from kmpjax.batch.replicates import estimator_for
from kmpjax.data.rows import Rows
from kmpjax.estimators.posterior import adaptive
from kmpjax.gaussian.pilot import Pilot
from kmpjax.gaussian.strips import band_strips
from kmpjax.gaussian.target import Draw, Hyper, Units, make_target
from kmpjax.gaussian.tiles import Layout, band_tiles, group_by_cell
from kmpjax.mcmc import gibbs, hmc
from kmpjax.mcmc.collapsed import Collapsed
from kmpjax.mcmc.marginal import PaperMarginal
from kmpjax.mcmc.sampler import draw_random_inputs
from kmpjax.model.adaptive import SIZE, log_scales
from kmpjax.problem.options import Options
from kmpjax.runtime.driver import in_threads
from tests import dense

K, N, REPLICATES, STEPS = 6, 24, 1000, 24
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


def from_prior(prior, rng):
    edge = prior.coef_bound / prior.coef_scale
    xi = stats.truncnorm.rvs(-edge, edge, scale=prior.coef_scale, size=(K, 3), random_state=rng)
    noise = stats.invgamma(prior.noise[0], scale=prior.noise[1])
    sigma = prior.sigma
    if not isinstance(sigma, float):
        sigma = noise.ppf(rng.uniform(*noise.cdf(np.square(sigma or (0, np.inf))))) ** 0.5
    slots = lambda a: np.pad(a, ((2, LAYOUT.slots - K - 2), (0, 0)))
    shift, width, beta = rng.uniform(-0.5, 0.5, (K, 1)), rng.uniform(1.2, 2), rng.normal(size=2)
    return Draw(slots(shift), width, np.log(sigma), slots(xi / K ** np.arange(3)), beta, 0.0)


def fitted(draw):
    basis = dense.design(X, dense.centres(K) + draw.shift[2 : K + 2] / K, draw.width / K)
    return basis @ (draw.xi[2 : K + 2] * K ** np.arange(3)).ravel() + Z @ draw.beta


def target_for(y, prior):
    rows = Rows(X[:, None], W**0.5, np.column_stack([Z, y]) * W[:, None] ** 0.5, np.zeros((3, 3)))
    by_cell = group_by_cell(rows, K, LAYOUT, 10)
    laid = band_tiles(by_cell, K, LAYOUT), band_strips(by_cell, K, LAYOUT), rows
    pilot, units = Pilot(np.zeros((8, 3)), *[None] * 4), Units(1.0, np.zeros(2), 0, 0)
    return make_target(LAYOUT, laid, pilot, units, Hyper.of(prior), (N, K))


def features(draw, y):
    shift, xi = draw.shift[2 : K + 2, 0], draw.xi[2 : K + 2]
    squares = (W * (y - fitted(draw)) ** 2).sum() * np.exp(-2 * draw.log_sigma)
    own = [draw.width, draw.width**2, draw.log_sigma, draw.log_sigma**2, (shift**2).sum(), squares]
    return np.r_[own, shift, xi.sum(0), (xi**2).sum(0), draw.beta, draw.beta**2]


def steps(sampler, key, target, state, tuning):
    def step(state, key):
        return sampler.step(draw_random_inputs(sampler, target, key), target, state, tuning)[
            0
        ], None

    return jax.lax.scan(step, state, jax.random.split(key, STEPS))[0]


def placed(state, tuning, position, step):
    """The collapsed sampler's first state, moved to a position, with a fixed step."""
    sites = state.sites._replace(position=state.sites.position.at[0].set(position))
    metric = tuning.metric._replace(step=jnp.full_like(tuning.metric.step, step))
    return state._replace(sites=sites), tuning._replace(metric=metric)


def make_kernel(name):
    sampler = gibbs.Gibbs(LAYOUT) if name == "gibbs" else Collapsed(PaperMarginal(LAYOUT))

    @jax.jit
    def kernel(seed, target, draw, active):
        key, other = jax.random.split(jax.random.key(seed))
        state, tuning = sampler.init(draw_random_inputs(sampler, target, other), target)
        tuning = tuning._replace(active_set=tuning.active_set._replace(active=active))
        if name == "gibbs":
            return steps(sampler, key, target, draw, tuning)
        state, tuning = placed(state, tuning, sampler.marginal.probits(target, draw), 0.25)
        return steps(sampler, key, target, state._replace(draw=draw), tuning).draw

    return kernel


def largest_score(one):
    """The largest z-score among the changes in the features, and the share of them that moved."""

    def change(seed):
        with jax.enable_x64(True):
            return one(seed, np.random.default_rng(seed))

    changes = np.array(list(in_threads(change, range(REPLICATES))))
    changes = changes[:, np.abs(changes).max(0) > 1e-9]
    scores = np.abs(changes.mean(0)) / changes.std(0) * len(changes) ** 0.5
    return scores.max(), (np.abs(changes) > 1e-9).mean()


def geweke(kernel, case):
    prior, binding = CASES[case]
    active = np.zeros((LAYOUT.slots, 3), bool)
    active[2 : K + 2, 1:] = active[3, 0] = binding

    def one(seed, rng):
        before = from_prior(prior, rng)
        y = fitted(before) + np.exp(before.log_sigma) * rng.normal(size=N) / W**0.5
        after = jax.device_get(kernel(seed, target_for(y, prior), before, active))
        assert np.abs(after.xi * K ** np.arange(3)).max() <= prior.coef_bound
        return features(after, y) - features(before, y)

    return largest_score(one)


@pytest.fixture(scope="module", params=["collapsed", "gibbs"])
def kernel(request):
    return make_kernel(request.param)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_joint_law_is_invariant(kernel, case):
    score, moved = geweke(kernel, case)
    assert score < 4
    assert moved > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["collapsed", "gibbs"])
def test_a_broken_acceptance_ratio_is_caught(name, monkeypatch):
    squares, choose = gibbs._squares, hmc.choose
    monkeypatch.setattr(gibbs, "_squares", lambda *a: squares(*a) / 2)
    monkeypatch.setattr(hmc, "choose", lambda accept, *a: choose(accept | True, *a))
    assert geweke(make_kernel(name), "binding")[0] > 5


@pytest.mark.slow
def test_the_adaptive_prior_leaves_the_joint_law_invariant():
    problem = estimator_for("posterior", {"prior": "adaptive"}).build_problem(
        (X, np.sin(6 * X), Z, W)
    )
    layout, base, _ = adaptive.prepare(problem, 8, 1)
    # The sampler sees the data as E equations and a floor, so simulate those.
    size, spare = len(base.y), 6
    base = base._replace(
        n=np.float64(size + spare), noise=np.array([4.0, 3.0]), design=base.design / 20
    )
    sampler = Collapsed(adaptive.AdaptiveMarginal(layout))
    scales = jax.jit(lambda position: jnp.exp(log_scales(position, base.labels)))

    @jax.jit
    def kernel(seed, target, position):
        key, other = jax.random.split(jax.random.key(seed))
        state, tuning = placed(
            *sampler.init(draw_random_inputs(sampler, target, other), target), position, 0.4
        )
        state = steps(sampler, key, target, state, tuning)
        return state.sites.position[0], state.draw

    def one(seed, rng):
        sigma, position = (3 / rng.gamma(4)) ** 0.5, rng.normal(size=SIZE)
        coefficients = np.r_[base.beta_sd, scales(position)] * rng.normal(size=base.design.shape[1])
        noise = rng.normal(size=size + spare)
        target = base._replace(
            y=base.design @ coefficients + sigma * noise[:size],
            floor=sigma**2 * (noise[size:] ** 2).sum(),
        )
        position = np.r_[2 * np.log(sigma), position]
        moved, draw = jax.device_get(kernel(seed, target, position))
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

    score, moved = largest_score(one)
    assert score < 4
    assert moved > 0.8
