"""Move the parameters that have no formula, such as sigma, given the predictors."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kmpjax.additive.sweep.layout import PredictorLayout
from kmpjax.additive.sweep.state import AdditiveState, AdditiveTarget
from kmpjax.families.likelihood import Likelihood
from kmpjax.mcmc import hmc, moves, randomness
from kmpjax.mcmc.adaptation import AdaptationState
from kmpjax.mcmc.cube_root import CubeRoot
from kmpjax.mcmc.moves import PathInfo, PathInputs, Untuned
from kmpjax.mcmc.sampler import Clock
from kmpjax.runtime.trees import choose


@dataclass(frozen=True)
class SigmaMove(Untuned):
    """For normal noise of one size, which needs only the residuals of the surrogate's equations."""

    likelihood: Likelihood
    layout: PredictorLayout

    def random_inputs(self) -> Any:
        return randomness.normal(1), randomness.uniform()

    def step(
        self, random: Any, target: AdditiveTarget, state: AdditiveState, tuning: None
    ) -> tuple[AdditiveState, None]:
        (normal, accept), old = random, state.auxiliary
        squares = target.predictors[0].surrogate.squares(
            self.layout.coefficients(state.predictors[0])
        )
        law = CubeRoot.of(target.n / 2, (squares + target.floor) / 2)
        log_weight = lambda at: law.log_weight(law.score(at[0])) + self.likelihood.log_prior(at)
        new = law.log_sigma(normal)
        kept = (jnp.log(accept) < log_weight(new) - log_weight(old)) & (state.uncorrected == 0)
        return state._replace(auxiliary=jnp.where(kept, new, old)), None


@dataclass(frozen=True)
class AuxiliaryMove:
    """One short path of HMC, on the real rows."""

    likelihood: Likelihood
    vectorised: bool

    @property
    def _count(self) -> int:
        return len(self.likelihood.auxiliary)

    def random_inputs(self) -> PathInputs:
        return PathInputs.request(self._count)

    def init(self, n: Array) -> AdaptationState:
        return moves.begin_tuning(jnp.full(self._count, jnp.minimum(4 / n, 0.5)))

    def step(
        self,
        random: PathInputs,
        target: AdditiveTarget,
        state: AdditiveState,
        tuning: AdaptationState,
    ) -> tuple[AdditiveState, PathInfo]:
        def log_density(auxiliary: Array) -> tuple[Array, Array]:
            rows = target.log_likelihood(self.likelihood, state.etas, auxiliary)
            return (rows - state.log_likelihood).sum() + self.likelihood.log_prior(auxiliary), rows

        def density(auxiliary: Array) -> hmc.HMCState[Array]:
            (value, rows), gradient = jax.value_and_grad(log_density, has_aux=True)(auxiliary)
            return hmc.HMCState(auxiliary, value, gradient, rows)

        fixed = 2 + self._count if self.vectorised else None
        trajectory = random.trajectory(tuning, 1.0 + self._count, fixed)
        end, path = hmc.transition_from(density, state.auxiliary, trajectory, random.hmc)
        old, new = (state.auxiliary, state.log_likelihood), (end.position, end.extra)
        auxiliary, rows = choose(state.uncorrected > 0, old, new)
        shortfall = target.config.acceptance - path.acceptance
        info = PathInfo(shortfall, jnp.array(False), end.position, end.gradient)
        return state._replace(auxiliary=auxiliary, log_likelihood=rows), info

    def adapt(self, tuning: AdaptationState, info: PathInfo, clock: Clock) -> AdaptationState:
        return moves.tune(tuning, info, clock)
