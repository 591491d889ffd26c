"""One predictor's posterior while all else is held, and the correction that makes its moves exact.

The proposals are reversible under a normal surrogate of the likelihood, and each is kept with the
ratio of likelihood over surrogate at its new and old values. So they are exact whatever the
surrogate, which may depend on anything but this predictor's coefficients.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kmpjax.additive.design.layout import PredictorLayout, PredictorState
from kmpjax.additive.sweep.state import PredictorTarget
from kmpjax.mcmc.hmc import HMCConfig


class Fit(NamedTuple):
    """What a predictor's coefficients give. The real rows are None if the surrogate is exact."""

    residual: Array  # of the surrogate's equations
    eta: Any = None
    log_likelihood: Any = None


class Moving(NamedTuple):
    """The state that a predictor's moves change."""

    state: PredictorState
    fit: Fit


def log_ratio(new: Fit, old: Fit) -> Array:
    """The change in the log of the likelihood over the surrogate."""
    change = ((new.residual - old.residual) * (new.residual + old.residual)).sum() / 2
    if new.log_likelihood is None:
        return 0 * change  # NaN if the move has failed
    return change + (new.log_likelihood - old.log_likelihood).sum()


class Held(NamedTuple):
    """The target of a predictor's moves."""

    layout: PredictorLayout
    target: PredictorTarget
    log_likelihood: Callable[[Array], Array]  # of each row, from eta
    uncorrected: Array  # whether to keep every proposal that is finite
    config: HMCConfig
    stable: bool  # whether to factorise by QR

    def residual(self, state: PredictorState) -> Array:
        surrogate = self.target.surrogate
        return surrogate.y - surrogate.fitted(self.layout.coefficients(state))

    def fit(self, state: PredictorState, residual: Array | None = None) -> Fit:
        residual = self.residual(state) if residual is None else residual
        if self.target.design is None:
            return Fit(residual)
        eta = self.layout.eta(self.target.design, self.layout.coefficients(state))
        return Fit(residual, eta, self.log_likelihood(eta))

    def judge(self, log_ratio: Array, uniform: Array) -> tuple[Array, Array]:
        """Whether a move is kept, and the probability of that."""
        log_ratio = jnp.where(self.uncorrected, 0 * log_ratio, log_ratio)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))
        return uniform < chance, chance
