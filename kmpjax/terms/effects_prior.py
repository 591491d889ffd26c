"""The prior and the move of random effects. Each level has d of them, with one covariance."""

import math
from dataclasses import dataclass
from typing import NamedTuple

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
from kmpjax.terms.part import FollowPath, Proposal, Proposer, TermState

# In units, which follow the pilot's effects. A higher one lets rare draws set a new level's mean
# under a log link, and a lower one narrows the sd's interval where the levels are few.
_LOG_CEILING = math.log(2.5)
_TANGENT_SD = 1.5  # of r / sqrt(1 - r**2) for a correlation r. It puts 4% of the mass beyond 0.95.
# The log of the power of its frequency at which a mode's sd falls. A cubic spline's power is 2.
_LOG_POWER = (0.5, 0.6)


class EffectsPrior(NamedTuple):
    unit: Leaf
    log_frequencies: Leaf = None  # of the modes of a curve
    tables: tuple[Leaf, ...] = ()  # quantiles of the log sds that have priors of the user's


class _Law(NamedTuple):
    """Of each level's white coefficients, given its equations."""

    root: Array  # of the precision
    spread: Array  # the inverse of that
    mean: Array

    @classmethod
    def of(cls, columns: Array, y: Array) -> "_Law":
        root, spread = stacks.precision_root(columns)
        normal = stacks.times(spread, stacks.times(columns, y))
        return cls(root, spread, stacks.times(stacks.transpose(spread), normal))


@dataclass(frozen=True)
class EffectsProposer(Proposer):
    """The root is a lower triangle that all levels share.

    The first effects are correlated. Any others are a curve's modes, with one sd for their sum.
    The position has the sds, the tangents of the partial correlations, and the modes' power.
    """

    size: int
    effects: int = 1
    correlated: int = 1
    own: tuple[int, ...] = ()  # the sds that have tables
    entangled: bool = False  # whether correlated noise links the rows of different levels
    smooth_root = True

    @property
    def width(self) -> int:  # type: ignore[override]
        return 0 if self.entangled else self.effects

    @property
    def coordinates(self) -> int:  # type: ignore[override]
        return math.comb(self.correlated + 1, 2) + 2 * (self.effects > self.correlated)

    def _root(self, prior: EffectsPrior, position: Array) -> Array:
        c, curved = self.correlated, self.effects > self.correlated
        normal, tangents, power = jnp.split(position, [c + curved, self.coordinates - curved])
        sd = prior.unit * jnp.exp(under(_LOG_CEILING, 1.5 * normal - 1))
        for i, table in zip(self.own, prior.tables, strict=True):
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
        modes = jnp.exp(-jnp.exp(_LOG_POWER[0] + _LOG_POWER[1] * power) * prior.log_frequencies)
        return block_diag(root, jnp.diag(sd[c] * modes / jnp.linalg.norm(modes)))

    def start(self, prior: EffectsPrior, position: Array) -> TermState:
        root = prior.unit * jnp.eye(self.effects, dtype=position.dtype)
        return TermState(position, root, jnp.zeros(self.size, root.dtype), {"root": root})

    def moved(self, prior: EffectsPrior, state: TermState, position: Array) -> TermState:
        root = self._root(prior, position)
        return TermState(position, root, state.white, state.kept | {"root": root})

    def times(self, root: Array, white: Array) -> Array:
        by_effect = white.reshape(self.effects, -1)
        return (root * by_effect if self.effects == 1 else root @ by_effect).reshape(white.shape)

    def whiten(self, root: Array, columns: Array) -> Array:
        return self.times(root.T, columns)

    def propose(
        self,
        prior: EffectsPrior,
        state: TermState,
        equations: Equations,
        follow: FollowPath,
        random: None,
        stable: bool,
    ) -> Proposal:
        columns, residual = equations.by_level(self.width or self.size)  # entangled ones are one
        white, before = state.white.reshape(residual.shape), self.whiten(state.root, columns)
        y = residual + stacks.times(stacks.transpose(before), white)

        def density(position: Array) -> HMCState[None]:
            whitened, pullback = jax.vjp(
                lambda at: self.whiten(self._root(prior, at), columns), position
            )
            root, spread, mean = _Law.of(whitened, y)
            miss = y - stacks.times(stacks.transpose(whitened), mean)
            squares = (miss**2 + mean**2).sum() + position @ position
            gain = stacks.product(stacks.transpose(spread), stacks.product(spread, whitened))
            (slope,) = pullback(mean[:, None] * miss - gain)
            log_density = -jnp.log(jnp.diagonal(root)).sum() - squares / 2
            return HMCState(position, log_density, slope - position, None)

        end, path = follow(density)
        root = self._root(prior, end.position)
        old, new = _Law.of(before, y), _Law.of(self.whiten(root, columns), y)
        normal = stacks.times(stacks.transpose(old.root), white - old.mean)
        white = new.mean + stacks.times(stacks.transpose(new.spread), normal)
        kept = {"root": root, "edf": self.size - (new.spread**2).sum()}
        return Proposal(TermState(end.position, root, white.ravel(), kept), end.gradient, path)
