"""The target and the state of the sampler of additive models."""

from typing import Any, NamedTuple

from jax import Array

from kmpjax.additive.design.layout import PredictorRows, PredictorState
from kmpjax.families.likelihood import Likelihood, OwnPriors
from kmpjax.families.observations import Observations
from kmpjax.mcmc.hmc import HMCConfig
from kmpjax.mcmc.surrogate import Surrogate
from kmpjax.model.arrays import Leaf


class PredictorTarget(NamedTuple):
    """The arrays that define one predictor's posterior: its priors, surrogate and design."""

    constants: tuple[Any, ...]  # of each block's priors, with a leading axis over the terms
    visits: tuple[Leaf, ...]  # by block, the share of the sweeps that move each term's scales
    surrogate: Surrogate
    reference: Leaf  # the coefficients about which the surrogate was made
    design: PredictorRows | None  # None where the surrogate is the likelihood


class AdditiveTarget(NamedTuple):
    """The arrays and settings that the sampler of an additive model is given."""

    predictors: tuple[PredictorTarget, ...]
    rows: Observations | None  # None where the surrogate is the likelihood
    real: Leaf  # (n,): zero for the rows that are padding
    auxiliary: Leaf  # a pilot's values of the parameters that have no formula
    n: Leaf
    floor: Leaf  # the sum of squares that no coefficient changes
    config: HMCConfig
    own_priors: OwnPriors | None = None
    noise: Any = None  # the arrays that the move of the noise needs

    def log_likelihood(
        self, likelihood: Likelihood, etas: tuple[Array, ...], auxiliary: Array
    ) -> Array:
        """Return each row's log likelihood, which is zero in the rows that are padding."""
        assert self.rows is not None
        return likelihood(self.rows, etas, auxiliary) * self.real


class AdditiveState(NamedTuple):
    """The state of one chain of an additive model."""

    predictors: tuple[PredictorState, ...]
    auxiliary: Array
    etas: tuple[Array, ...]  # each predictor on the real rows, if the sampler sees them
    log_likelihood: Any  # of each row, or None if the sampler does not see the rows
    uncorrected: Array  # how many more sweeps take the surrogate for the likelihood
