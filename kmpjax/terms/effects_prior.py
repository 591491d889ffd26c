"""The prior of random effects. Each level has d effects, and all levels share their covariance."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from kmpjax.mcmc.hmc import HMCState
from kmpjax.mcmc.surrogate import Equations
from kmpjax.model import stacks, tabulated
from kmpjax.model.arrays import Leaf
from kmpjax.model.ceiling import under
from kmpjax.terms.prior import Choice, TermPrior, times

# The ceiling on an sd, in a unit that follows the pilot's effects. A higher one lets rare draws set
# a new level's mean under a log link. A lower one narrows the sd's interval if the levels are few.
_LOG_CEILING = math.log(2.5)
_TANGENT_SD = 1.5  # of r / sqrt(1 - r**2) for a correlation r. It puts 4% of the mass beyond 0.95.
# A mode's sd falls as a power of its frequency, which is 2 for a cubic spline. These are the prior
# mean and sd of the log of that power.
_LOG_POWER = (0.5, 0.6)


class EffectsConstants(NamedTuple):
    """The arrays that the methods of an `EffectsPrior` take."""

    unit: Leaf
    log_frequencies: Leaf = None  # of the modes of a curve
    tables: tuple[Leaf, ...] = ()  # quantiles of the log sds that have priors of the user's


class _ByLevel(NamedTuple):
    """Each level's equations, which are `y = coefficients @ columns` plus standard normal noise."""

    columns: Array  # (d, d, levels)
    y: Array  # (d, levels)


class _LevelConditional(NamedTuple):
    """The normal distribution of each level's whitened coefficients, given its equations."""

    root: Array  # of the precision
    spread: Array  # the inverse of `root`
    mean: Array

    @classmethod
    def of(cls, columns: Array, y: Array) -> "_LevelConditional":
        root, spread = stacks.precision_root(columns)
        normal = stacks.times(spread, stacks.times(columns, y))
        return cls(root, spread, stacks.times(stacks.transpose(spread), normal))

    def white(self, normal: Array) -> Array:
        away = stacks.times(stacks.transpose(self.spread), normal.reshape(self.mean.shape))
        return (self.mean + away).ravel()

    def normal(self, white: Array) -> Array:
        away = white.reshape(self.mean.shape) - self.mean
        return stacks.times(stacks.transpose(self.root), away).ravel()


@dataclass(frozen=True)
class EffectsPrior(TermPrior):
    """The prior of random effects, whose root is a lower triangle that all the levels share.

    The first `correlated` effects are correlated. Any others are the modes of a curve, with one sd
    for their sum. The position holds the sds, the tangents of the partial correlations, and the
    power at which the modes decay.
    """

    size: int
    effects: int = 1
    correlated: int = 1
    own: tuple[int, ...] = ()  # the indices of the sds that have priors of the user's
    entangled: bool = False  # whether correlated noise links the rows of different levels

    @property
    def width(self) -> int:  # type: ignore[override]
        return 0 if self.entangled else self.effects

    @property
    def coordinates(self) -> int:  # type: ignore[override]
        return math.comb(self.correlated + 1, 2) + 2 * (self.effects > self.correlated)

    def _root(self, constants: EffectsConstants, position: Array) -> Array:
        c, curved = self.correlated, self.effects > self.correlated
        normal, tangents, power = jnp.split(position, [c + curved, self.coordinates - curved])
        sd = constants.unit * jnp.exp(under(_LOG_CEILING, 1.5 * normal - 1))
        for i, table in zip(self.own, constants.tables, strict=True):
            sd = jnp.where(
                np.arange(len(sd)) == i, jnp.exp(tabulated.quantile(table, normal[i])), sd
            )
        # A product fills the triangle, since an index would be differentiated into a scatter-add.
        places = np.eye(c * c, dtype=position.dtype).reshape(c, c, c * c)[np.tril_indices(c, -1)]
        below = (_TANGENT_SD * tangents[:, None] * places).sum(0).reshape(c, c)
        rows = jnp.eye(c, dtype=position.dtype) + below
        root = (sd[:c] / jnp.linalg.norm(rows, axis=1))[:, None] * rows
        if not curved:
            return root
        modes = jnp.exp(-jnp.exp(_LOG_POWER[0] + _LOG_POWER[1] * power) * constants.log_frequencies)
        return block_diag(root, jnp.diag(sd[c] * modes / jnp.linalg.norm(modes)))

    def root(self, constants: EffectsConstants, position: Array) -> Choice:
        root = self._root(constants, position)
        return Choice(root, {"root": root})

    def start(self, constants: EffectsConstants, position: Array) -> Choice:
        root = constants.unit * jnp.eye(self.effects, dtype=position.dtype)
        return Choice(root, {"root": root})

    def observe(self, constants: Any, equations: Equations, own: Array, stable: bool) -> _ByLevel:
        columns, residual = equations.by_level(self.width or self.size)  # or all as one level
        explained = stacks.times(stacks.transpose(columns), own.reshape(residual.shape))
        return _ByLevel(columns, residual + explained)

    def log_posterior(
        self, constants: EffectsConstants, seen: _ByLevel, position: Array, stable: bool
    ) -> HMCState[None]:
        whiten = lambda at: times(self._root(constants, at).T, seen.columns)
        whitened, pullback = jax.vjp(whiten, position)
        root, spread, mean = _LevelConditional.of(whitened, seen.y)
        miss = seen.y - stacks.times(stacks.transpose(whitened), mean)
        squares = (miss**2 + mean**2).sum() + position @ position
        gain = stacks.product(stacks.transpose(spread), stacks.product(spread, whitened))
        (slope,) = pullback(mean[:, None] * miss - gain)
        log_density = -jnp.log(jnp.diagonal(root)).sum() - squares / 2
        return HMCState(position, log_density, slope - position, None)

    def conditional(self, seen: _ByLevel, root: Array, stable: bool) -> _LevelConditional:
        return _LevelConditional.of(times(root.T, seen.columns), seen.y)
