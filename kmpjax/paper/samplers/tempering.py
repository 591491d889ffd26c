"""Parallel tempering, which carries a chain between separated modes.

A tempered chain is several copies, or *levels*. Each raises the density, relative to the standard
normal distribution, to a lower power than the last, and neighbours swap in alternating pairs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kmpjax.mcmc.hmc import Extra, HMCState

LEVELS = 6  # more would join modes that lie further apart, and each costs a path
_SWAP_RATE = 0.3  # the target: a lower rate reaches higher temperatures, but mixes more slowly
_WIDEST_GAP = 1.5  # between log powers, so that easy swaps cannot stretch the ladder for ever


class Ladder(NamedTuple):
    """The temperatures of the levels of a tempered chain."""

    gaps: Array  # between the log powers of neighbours

    @classmethod
    def start(cls, levels: int, like: Array) -> "Ladder":
        """Return the initial ladder of `levels` temperatures, in the dtype of `like`."""
        return cls(jnp.full(levels - 1, 0.7, like.dtype))

    @property
    def powers(self) -> Array:
        """The inverse temperature of each level, which falls from one at the first."""
        return jnp.exp(-jnp.cumsum(jnp.pad(self.gaps, (1, 0))))

    def swap_chances(self, levels: HMCState[Extra], moving: Array) -> Array:
        """Return the acceptance probability of a swap between each pair of neighbouring levels."""
        position = jnp.where(moving, levels.position, 0)
        relative = levels.log_density + (position**2).sum(1) / 2
        log_ratio = -jnp.diff(self.powers) * jnp.diff(relative)
        return jnp.exp(jnp.minimum(jnp.nan_to_num(log_ratio, nan=-jnp.inf), 0))

    def adapt(self, chances: Array, t: Array) -> "Ladder":
        """Return the ladder after warm-up step t, tuned toward the target swap rate."""
        rate = (t.astype(chances.dtype) + 30) ** -0.6
        gaps = self.gaps * jnp.exp(rate * (chances - _SWAP_RATE))
        return self._replace(gaps=jnp.minimum(gaps, _WIDEST_GAP))


def heated(state: HMCState[Extra], moving: Array, power: Array) -> HMCState[HMCState[Extra]]:
    """Return the HMC state tempered to `power`, with the untempered state as its `extra`."""
    position = jnp.where(moving, state.position, 0)
    log_density = power * state.log_density - (1 - power) * (position**2).sum() / 2
    gradient = power * state.gradient - (1 - power) * position
    return HMCState(state.position, log_density, gradient, state)
