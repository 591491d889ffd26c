"""What the sampler of additive models is given, what it carries, and what it records."""

from typing import Any, NamedTuple

from jax import Array

from kmpjax.additive.design.layout import Design, PredictorState
from kmpjax.families.base import Observations
from kmpjax.families.likelihood import Likelihood, OwnPriors
from kmpjax.mcmc.hmc import HMCConfig
from kmpjax.mcmc.surrogate import Surrogate
from kmpjax.model.arrays import Leaf
from kmpjax.model.groups import Groups


class PredictorTarget(NamedTuple):
    priors: tuple[Any, ...]  # for each block, and led by the term
    visits: tuple[Leaf, ...]  # likewise: the share of the sweeps that move the term's scales
    surrogate: Surrogate
    reference: Leaf  # the coefficients about which the surrogate was made
    design: Design | None  # None where the surrogate is the likelihood


class Pairs(NamedTuple):
    """Rows beside their predecessors. Those of one gap and level may be rotated into fewer."""

    rows: Leaf  # (2, P + d + 1, m): the columns, the absorbed ones, and the reference's residual
    groups: Groups | None  # of the (d, m) entries of the absorbed columns, by their coefficients
    gaps: Leaf  # (m,)
    counts: Leaf  # (m,): which sum to the number of rows with each gap


class AdditiveTarget(NamedTuple):
    predictors: tuple[PredictorTarget, ...]
    rows: Observations | None  # None where the surrogate is the likelihood
    real: Leaf  # (n,): zero for the rows that are padding
    auxiliary: Leaf  # a pilot's values of the parameters that have no formula
    n: Leaf
    floor: Leaf  # the sum of squares that no coefficient changes
    config: HMCConfig
    own_priors: OwnPriors | None = None
    pairs: Pairs | None = None  # for noise that is correlated in time

    def log_likelihood(
        self, likelihood: Likelihood, etas: tuple[Array, ...], auxiliary: Array
    ) -> Array:
        """Of each row."""
        assert self.rows is not None
        return likelihood(self.rows, etas, auxiliary) * self.real


class AdditiveState(NamedTuple):
    predictors: tuple[PredictorState, ...]
    auxiliary: Array
    etas: tuple[Array, ...]  # each predictor on the real rows, if the sampler sees them
    log_likelihood: Any  # of each row, or None likewise
    uncorrected: Array  # how many more sweeps take the surrogate for the likelihood


class PredictorDraw(NamedTuple):
    coefficients: Leaf
    kept: tuple[dict[str, Leaf], ...]  # for each block, and by term


class AdditiveRecord(NamedTuple):
    predictors: tuple[PredictorDraw, ...]
    auxiliary: Leaf
    divergent: Leaf
