"""Exact MCMC moves under the prior's bound |xi| <= B.

Drawing all of xi from its Gaussian conditional and rejecting outside the bound is exact, but never
accepts where the bound binds. So the warm-up finds the coefficients that press on the bound. These
are *active*: they are left out of the Gaussian draw, and are updated by other moves.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

_TAIL = 4.0  # beyond this many sds the inverse distribution function loses digits in float32


class ActiveSet(NamedTuple):
    """The mask of the xi that press on their bound, with the warm-up statistics that decide it."""

    active: Array  # (slots, terms)
    strikes: Array  # the number of proposals outside the bound in this window of the warm-up
    moments: Array  # (3, slots, terms): the window's sums of 1, xi / B and its square

    @classmethod
    def start(cls, xi: Array) -> "ActiveSet":
        """Return an empty active set, for coefficients of the shape of `xi`."""
        zeros = jnp.zeros_like(xi)
        return cls(zeros > 0, zeros, jnp.stack([zeros] * 3))

    def update(
        self, xi: Array, bound: Array, outside: Array, close: Array, axis: str | None = None
    ) -> "ActiveSet":
        """Return the set after a warm-up step, adding the xi that keep breaking the bound.

        `outside` marks the proposals that broke it. If `close` says that an adaptation window ends,
        the xi that stayed far inside the bound are released. Chains along `axis` share one set.
        """
        ratio = xi / bound
        powers = jnp.stack([jnp.ones_like(ratio), ratio, ratio**2])
        if axis is not None:
            powers, outside = lax.pmean(powers, axis), lax.pmax(outside.astype(xi.dtype), axis)
        moments = self.moments + powers
        strikes = self.strikes + outside.astype(xi.dtype)
        mean = moments[1] / moments[0]
        sd = jnp.sqrt(jnp.maximum(moments[2] / moments[0] - mean**2, 0))
        far = (jnp.abs(mean) + 4 * sd < 0.9) & (strikes == 0)
        active = (self.active & ~(close & far)) | (strikes >= 2)
        return ActiveSet(active, jnp.where(close, 0, strikes), jnp.where(close, 0, moments))


def truncated_normal(u: Array, low: Array, high: Array, current: Array) -> tuple[Array, Array]:
    """Propose a standard normal value within (low, high) from a uniform u, in bounded time.

    Return the proposal and its log acceptance ratio against `current`. The log ratio is zero,
    except far in a tail, where the proposal is Rayleigh and is nearly always accepted.
    """
    sign = jnp.where(low + high < 0, -1, 1).astype(u.dtype)
    near, far = jnp.minimum(sign * low, sign * high), jnp.maximum(sign * low, sign * high)
    body = -ndtri(ndtr(-far) + u * (ndtr(-near) - ndtr(-far)))
    tail = jnp.sqrt(near**2 - 2 * jnp.log1p(u * jnp.expm1((near - far) * (near + far) / 2)))
    in_tail = near > _TAIL
    log_ratio = jnp.where(in_tail, jnp.log(jnp.abs(current) / tail), 0)
    return sign * jnp.where(in_tail, tail, body), log_ratio
