"""What the sampler of additive models is given, what it carries, and what it reports."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kmpjax.additive.sweep.predictor import PredictorState, PredictorTarget
from kmpjax.families.base import Likelihood, Observations
from kmpjax.mcmc.hmc import HMCConfig, Trajectory
from kmpjax.model.adaptive import SIZE
from kmpjax.model.cells import AnyArray

_PATH = 2.0  # the mean length of a path, in the metric's sds
UNIFORMS = 7


class AdditiveTarget(NamedTuple):
    predictors: tuple[PredictorTarget, ...]
    rows: Observations | None  # None where the surrogate is the likelihood
    real: AnyArray  # (n,): zero for the rows that are padding
    others: AnyArray  # a pilot's values of the family's other parameters
    n: AnyArray
    floor: AnyArray  # the sum of squares that no coefficient changes
    config: HMCConfig

    def log_likelihood(self, family: Likelihood, etas: tuple[Array, ...], others: Array) -> Array:
        """Of each row."""
        assert self.rows is not None
        return self.real * family.log_likelihood(self.rows, *etas, *others)


class AdditiveState(NamedTuple):
    predictors: tuple[PredictorState, ...]
    others: Array
    etas: tuple[Array, ...]  # each predictor on the real rows, if the sampler sees them
    log_likelihood: AnyArray  # of each row, likewise
    uncorrected: Array  # how many more sweeps take the surrogate for the likelihood


class MoveInputs(NamedTuple):
    """The tuning and the random numbers of one move, or of several along a leading axis."""

    step_size: Array
    variance: Array  # (SIZE,)
    normal: Array  # (SIZE,)
    uniform: Array  # (UNIFORMS,): 3 for the move, 2 for its path, and 2 to flatten or go in bulk

    def trajectory(self, most: Array | float, fixed: int | None) -> Trajectory:
        count = jnp.ceil(jnp.minimum(_PATH / self.step_size, most) * (0.5 + self.uniform[3]))
        return Trajectory(
            self.step_size * (0.6 + 0.8 * self.uniform[4]), self.variance, fixed or count
        )


class Moves(NamedTuple):
    """What happened in each move of a sweep, in the order of the tuning."""

    acceptance: Array
    divergent: Array
    position: Array  # (moves, SIZE)
    gradient: Array

    @classmethod
    def one(cls, acceptance: AnyArray, *position_and_gradient: Array) -> "Moves":
        """A move that cannot diverge. Without a position, it has only a step size to tune."""
        each = position_and_gradient or [jnp.zeros(0, acceptance.dtype)] * 2
        padded = (jnp.pad(a, (0, SIZE - len(a)))[None] for a in each)
        return cls(acceptance[None], jnp.zeros(1, bool), *padded)


class PredictorDraw(NamedTuple):
    coefficients: AnyArray
    position: AnyArray  # (terms, 1): the first coordinate of each term's scales
    shape: AnyArray  # (terms,)
    edf: AnyArray


class AdditiveRecord(NamedTuple):
    predictors: tuple[PredictorDraw, ...]
    others: AnyArray
    divergent: AnyArray
