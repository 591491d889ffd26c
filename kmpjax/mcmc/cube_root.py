"""A proposal, with no rejection loop, for a normal likelihood's inverse-gamma variance.

The cube root of a gamma variable is nearly normal (Wilson and Hilferty). That normal is the
proposal, and a Metropolis step removes the rest of the difference.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class CubeRoot(NamedTuple):
    """A transformation of log sigma to a score that is nearly standard normal."""

    mode: Array
    level: Array
    sd: Array

    @classmethod
    def of(cls, shape: Array, rate: Array) -> "CubeRoot":
        """Return the transformation for a precision, 1 / sigma**2, that is Gamma(shape, rate)."""
        mode = shape - 1 / 3
        return cls(mode, jnp.log(rate / mode), 1 / jnp.sqrt(9 * mode))

    def score(self, log_sigma: Array) -> Array:
        """Return the nearly standard normal score that corresponds to `log_sigma`."""
        return jnp.expm1((self.level - 2 * log_sigma) / 3) / self.sd

    def log_sigma(self, score: Array) -> Array:
        """Return the log sigma that corresponds to a nearly standard normal `score`."""
        return (self.level - 3 * jnp.log1p(self.sd * score)) / 2

    def log_weight(self, score: Array) -> Array:
        """Return the log ratio of the score's density to the standard normal, up to a constant."""
        u = self.sd * score
        return self.mode * (3 * (jnp.log1p(u) - u) + 1.5 * u**2 - u**3)
