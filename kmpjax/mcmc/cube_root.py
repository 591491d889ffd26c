"""Propose a normal likelihood's sigma from its inverse-gamma law, with no rejection loop.

The cube root of a gamma variable is nearly normal (Wilson and Hilferty). That normal is the
proposal, and a Metropolis step removes the rest of the difference.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class CubeRoot(NamedTuple):
    """A change from log sigma to a score that is nearly standard normal."""

    mode: Array
    level: Array
    sd: Array

    @classmethod
    def of(cls, shape: Array, rate: Array) -> "CubeRoot":
        """For a precision that is gamma with this shape and rate."""
        mode = shape - 1 / 3
        return cls(mode, jnp.log(rate / mode), 1 / jnp.sqrt(9 * mode))

    def score(self, log_sigma: Array) -> Array:
        return jnp.expm1((self.level - 2 * log_sigma) / 3) / self.sd

    def log_sigma(self, score: Array) -> Array:
        return (self.level - 3 * jnp.log1p(self.sd * score)) / 2

    def log_weight(self, score: Array) -> Array:
        """The log of the score's density over the standard normal one."""
        u = self.sd * score
        return self.mode * (3 * (jnp.log1p(u) - u) + 1.5 * u**2 - u**3)
