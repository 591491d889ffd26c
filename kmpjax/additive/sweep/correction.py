"""One predictor's conditional posterior, and the correction that makes its moves exact.

The proposals are reversible under a normal surrogate of the likelihood. Each is accepted or
rejected by the ratio of the likelihood to the surrogate, at the new values over the old. So the
moves are exact whatever the surrogate, which may depend on anything but this predictor's
coefficients.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from kmpjax.additive.design.layout import PredictorLayout, PredictorState
from kmpjax.additive.sweep.state import PredictorTarget
from kmpjax.mcmc.hmc import HMCConfig


class Fit(NamedTuple):
    """The surrogate's residual, and each row's eta and log likelihood, at some coefficients.

    The last two are None if the surrogate is taken to be the likelihood.
    """

    residual: Array  # of the surrogate's equations
    eta: Any = None
    log_likelihood: Any = None


class Moving(NamedTuple):
    """A predictor's state and its fit, which the predictor's moves change together."""

    state: PredictorState
    fit: Fit


def log_ratio(new: Fit, old: Fit) -> Array:
    """Return the change, from `old` to `new`, in the log ratio of likelihood to surrogate."""
    change = ((new.residual - old.residual) * (new.residual + old.residual)).sum() / 2
    if new.log_likelihood is None:
        return 0 * change  # NaN if the move has failed
    return change + (new.log_likelihood - old.log_likelihood).sum()


class ConditionalTarget(NamedTuple):
    """The target of one predictor's moves: its posterior, given all the other parameters."""

    layout: PredictorLayout
    target: PredictorTarget
    log_likelihood: Callable[[Array], Array]  # of each row, from eta
    uncorrected: Array  # whether to accept every proposal that is finite
    config: HMCConfig
    stable: bool  # whether to factorise by QR

    def residual(self, state: PredictorState) -> Array:
        """Return the residual of the surrogate's equations at a state."""
        surrogate = self.target.surrogate
        return surrogate.y - surrogate.fitted(self.layout.coefficients(state))

    def fit(self, state: PredictorState, residual: Array | None = None) -> Fit:
        """Return the fit of a state. The surrogate's `residual` may be given if it is known."""
        residual = self.residual(state) if residual is None else residual
        if self.target.design is None:
            return Fit(residual)
        eta = self.layout.eta(self.target.design, self.layout.coefficients(state))
        return Fit(residual, eta, self.log_likelihood(eta))

    def judge(self, log_ratio: Array, uniform: Array) -> tuple[Array, Array]:
        """Return whether a proposal is accepted, and its acceptance probability."""
        log_ratio = jnp.where(self.uncorrected, 0 * log_ratio, log_ratio)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))
        return uniform < chance, chance
