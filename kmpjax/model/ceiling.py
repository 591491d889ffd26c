"""A soft ceiling on a prior's scales, as in the regularised horseshoe (Piironen and Vehtari, 2017).

Without one, a curve can diverge wherever the data say little: in a gap, past the last events, or in
the empty parts of a surface. A feature's ceiling rises with its *information*, which is the sum
over the rows of their precision times the feature squared. So the data can still support a spike.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kmpjax.model.arrays import AnyArray, Leaf

_LARGEST_POWER = 80  # of e that float32 holds


class Ceiling(NamedTuple):
    """A cap of `least + (information / knee) ** power` on a feature's prior variance.

    The variance is in the square of the prior's unit.
    """

    log_least: Leaf
    log_knee: Leaf
    power: Leaf

    def log_sd(self, information: AnyArray) -> AnyArray:
        """Return the ceiling on the log sd of features with this much information."""
        xp = information.__array_namespace__()
        earned = self.power * (xp.log(information + 1e-30) - self.log_knee)
        return xp.logaddexp(self.log_least, earned) / 2


def under(log_ceiling: Array | float, log_sd: Array) -> Array:
    """Return a log sd softly capped by a ceiling: its precision is the sum of their precisions."""
    return log_sd - jax.nn.softplus(2 * (log_sd - log_ceiling)) / 2


def capped(log_ceiling: Array, log_sd: Array) -> tuple[Array, Array]:
    """Return the sd whose log `under` returns, and the derivative of that log in `log_sd`.

    This takes no logarithm, which on a CPU costs more than all the rest.
    """
    room = jnp.exp(jnp.minimum(2 * (log_ceiling - log_sd), _LARGEST_POWER))
    return jnp.exp(log_ceiling) * lax.rsqrt(1 + room), room / (1 + room)
