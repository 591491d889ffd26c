"""Move the correlation of AR(1) noise, with all the coefficients integrated out.

A flexible curve and correlated noise explain the same things, so neither could move if the other
were held fixed.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kmpjax.additive.ar1.family import Autoregressive
from kmpjax.additive.design.layout import PredictorLayout, PredictorRows, TermRows
from kmpjax.additive.design.posterior import SurrogatePosterior
from kmpjax.additive.sweep.state import AdditiveState, AdditiveTarget
from kmpjax.families.likelihood import Likelihood
from kmpjax.families.numerics import LEAST_VARIANCE
from kmpjax.mcmc.moves import Move
from kmpjax.mcmc.sampler import Clock
from kmpjax.mcmc.walk import Walk
from kmpjax.runtime.trees import stack


@dataclass(frozen=True)
class SerialMove:
    """A random-walk move of the AR(1) correlation, followed by `rest` on the whitened rows.

    The coefficients are integrated out of the walk, so `rest` must begin with a fresh draw of them.
    """

    rest: Move
    likelihood: Likelihood
    layout: PredictorLayout
    stable: bool
    free: tuple[int, ...]  # the places of the auxiliary parameters that are not fixed

    def random_inputs(self) -> Any:
        return Walk().random_inputs(), self.rest.random_inputs()

    def init(self, n: Array) -> Any:
        return Walk().init(n), self.rest.init(n)

    def _whitened(self, target: AdditiveTarget, argument: Array) -> tuple[AdditiveTarget, Array]:
        """Return the target whitened at rho's `argument`, and the whitening's log determinant."""
        family, pairs, (predictor,) = self.likelihood.family, target.noise, target.predictors
        assert isinstance(family, Autoregressive)
        correlation, fresh = family.decay(argument, pairs.gaps)
        gain = jnp.sqrt(family.decay(argument, 1.0)[1] / fresh)
        rows = gain * (pairs.rows[0] - correlation * pairs.rows[1])
        P = len(predictor.surrogate.columns)
        absorbed = (stack([TermRows(rows[P:-1], None, pairs.groups)]),) if pairs.groups else ()
        design, residual = PredictorRows(rows[:P], absorbed, None), rows[-1]
        surrogate = self.layout.surrogate(
            design, jnp.ones_like(gain), residual, predictor.reference
        )
        floor = jnp.maximum(residual @ residual - surrogate.squares(predictor.reference), 0)
        predictors = (predictor._replace(surrogate=surrogate),)
        whitened = target._replace(predictors=predictors, floor=floor + target.n * LEAST_VARIANCE)
        return whitened, pairs.counts @ jnp.log(gain)

    def step(
        self, random: Any, target: AdditiveTarget, state: AdditiveState, tuning: Any
    ) -> tuple[AdditiveState, Any]:
        layout, (predictor,), (log_sigma, old) = self.layout, state.predictors, state.auxiliary

        def log_density(argument: Array) -> Array:
            whitened, log_determinant = self._whitened(target, argument)
            surrogate = jax.tree.map(
                lambda a: a * jnp.exp(-log_sigma), whitened.predictors[0].surrogate
            )
            posterior = SurrogatePosterior.of(layout, surrogate, predictor.roots, self.stable)
            mode = posterior.white(jnp.zeros_like(surrogate.y))
            evidence = posterior.evidence(surrogate, mode, layout.times(predictor.roots, mode))
            prior = self.likelihood.log_prior(jnp.stack([log_sigma, argument]), target.own_priors)
            return prior + log_determinant + evidence - whitened.floor * jnp.exp(-2 * log_sigma) / 2

        new, info = Walk().walk(log_density, old, random[0], tuning[0], target.n)
        new = jnp.where((state.uncorrected > 0) | (1 not in self.free), old, new)
        state = state._replace(auxiliary=jnp.stack([log_sigma, new]))
        state, rest = self.rest.step(random[1], self._whitened(target, new)[0], state, tuning[1])
        return state, (info, rest)

    def adapt(self, tuning: Any, info: Any, clock: Clock) -> Any:
        return Walk().adapt(tuning[0], info[0], clock), self.rest.adapt(tuning[1], info[1], clock)
