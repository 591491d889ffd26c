"""Move the parameters that have no formula, such as sigma, given the predictors."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.additive.design.layout import PredictorLayout
from kmpjax.additive.sweep.state import AdditiveState, AdditiveTarget
from kmpjax.families.likelihood import Likelihood
from kmpjax.mcmc import hmc, moves, randomness
from kmpjax.mcmc.adaptation import AdaptationState
from kmpjax.mcmc.cube_root import CubeRoot
from kmpjax.mcmc.moves import PathInfo, PathInputs, Untuned
from kmpjax.mcmc.walk import Walk, WalkInputs
from kmpjax.runtime.trees import choose

_MOST_FORWARD = 2  # parameters, for which forward mode is faster, since it stores nothing by row


def _squares(layout: PredictorLayout, target: AdditiveTarget, state: AdditiveState) -> Array:
    coefficients = layout.coefficients(state.predictors[0])
    return target.predictors[0].surrogate.squares(coefficients) + target.floor


@dataclass(frozen=True)
class SigmaMove(Untuned):
    """A Metropolis-Hastings move of sigma, for normal noise with one sigma for all the rows.

    The move needs only the residuals of the surrogate's equations, and not the rows of the data.
    """

    likelihood: Likelihood
    layout: PredictorLayout

    def random_inputs(self) -> Any:
        return randomness.normal(1), randomness.uniform()

    def step(
        self, random: Any, target: AdditiveTarget, state: AdditiveState, tuning: None
    ) -> tuple[AdditiveState, None]:
        (normal, accept), old = random, state.auxiliary
        proposal = CubeRoot.of(target.n / 2, _squares(self.layout, target, state) / 2)
        log_prior = lambda at: self.likelihood.log_prior(at, target.own_priors)
        log_weight = lambda at: proposal.log_weight(proposal.score(at[0])) + log_prior(at)
        new = old.at[:1].set(proposal.log_sigma(normal))
        kept = (jnp.log(accept) < log_weight(new) - log_weight(old)) & (state.uncorrected == 0)
        return state._replace(auxiliary=jnp.where(kept, new, old)), None


@dataclass(frozen=True)
class SigmaWalk(Walk):
    """A random walk in log sigma, for a user's prior that lies far from `SigmaMove`'s proposals."""

    likelihood: Likelihood
    layout: PredictorLayout

    def step(
        self,
        random: WalkInputs,
        target: AdditiveTarget,
        state: AdditiveState,
        tuning: AdaptationState,
    ) -> tuple[AdditiveState, PathInfo]:
        squares, old = _squares(self.layout, target, state), state.auxiliary

        def log_density(at: Array) -> Array:
            misfit = (
                target.n * (at - old[0])
                + squares * jnp.exp(-2 * old[0]) * jnp.expm1(2 * (old[0] - at)) / 2
            )
            return self.likelihood.log_prior(old.at[0].set(at), target.own_priors) - misfit

        new, info = self.walk(log_density, old[0], random, tuning, target.n)
        return state._replace(
            auxiliary=choose(state.uncorrected > 0, old, old.at[0].set(new))
        ), info


def with_free(auxiliary: Array, free: tuple[int, ...], values: Array) -> Array:
    """Return the auxiliary parameters, with new values in the places that are free."""
    if len(free) in (0, len(auxiliary)):
        return values if free else auxiliary
    return jnp.stack([values[free.index(i)] if i in free else a for i, a in enumerate(auxiliary)])


def log_posterior(
    likelihood: Likelihood,
    target: AdditiveTarget,
    state: AdditiveState,
    etas: tuple[Array, ...],
    auxiliary: Array,
) -> tuple[Array, Array]:
    """Return the log likelihood plus the auxiliary log prior, and each row's log likelihood.

    In the total, the state's own log likelihood is subtracted row by row, so that float32 keeps the
    difference.
    """
    assert target.rows is not None
    rows = target.log_likelihood(likelihood, etas, auxiliary)
    unmoved = target.real * likelihood.unmoved(target.rows, auxiliary)
    log_prior = likelihood.log_prior(auxiliary, target.own_priors) if len(auxiliary) else 0.0
    return (rows - state.log_likelihood + unmoved).sum() + log_prior, rows


@dataclass(frozen=True)
class AuxiliaryMove(moves.Tuned):
    """One short HMC trajectory in the free auxiliary parameters, under the true likelihood."""

    likelihood: Likelihood
    free: tuple[int, ...]  # the places of the parameters that move
    branchless: bool

    def random_inputs(self) -> PathInputs:
        return PathInputs.request(len(self.free))

    def init(self, n: Array) -> AdaptationState:
        return moves.begin_tuning(jnp.full(len(self.free), jnp.minimum(4 / n, 0.5)))

    def step(
        self,
        random: PathInputs,
        target: AdditiveTarget,
        state: AdditiveState,
        tuning: AdaptationState,
    ) -> tuple[AdditiveState, PathInfo]:
        def log_density(position: Array) -> tuple[Array, tuple[Array, Array]]:
            auxiliary = with_free(state.auxiliary, self.free, position)
            value, rows = log_posterior(self.likelihood, target, state, state.etas, auxiliary)
            return value, (value, rows)

        def density(position: Array) -> hmc.HMCState[Array]:
            differentiate: Any = jax.jacfwd if len(self.free) <= _MOST_FORWARD else jax.grad
            gradient, (value, rows) = differentiate(log_density, has_aux=True)(position)
            return hmc.HMCState(position, value, gradient, rows)

        fixed = 2 + len(self.free) if self.branchless else None
        trajectory = random.trajectory(tuning, 1.0 + len(self.free), fixed)
        start = state.auxiliary[np.array(self.free)]
        end, path = hmc.transition_from(density, start, trajectory, random.hmc)
        old = state.auxiliary, state.log_likelihood
        new = with_free(state.auxiliary, self.free, end.position), end.extra
        auxiliary, rows = choose(state.uncorrected > 0, old, new)
        shortfall = target.config.acceptance - path.acceptance
        info = PathInfo(shortfall, jnp.array(False), end.position, end.gradient)
        return state._replace(auxiliary=auxiliary, log_likelihood=rows), info
