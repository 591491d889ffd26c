"""The logs of both tail areas of the gamma and the beta distribution, from which counts' follow.

JAX's incomplete gamma and beta functions loop until they converge, and lack some derivatives. Here
the smaller tail is a fixed quadrature on a scale where the density is log-concave.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.families.numerics import stirling_error

# A double-exponential rule for an integral from zero to infinity. It gives about five digits.
_NODES, _STEP = np.linspace(-3.3, 2.7, 40, retstep=True)
_FARTHEST = 50.0  # from a mode, where an exponential is still far from overflow


class Tails(NamedTuple):
    """The logs of P(Y <= y) and of P(Y > y)."""

    lower: Array
    upper: Array

    @classmethod
    def from_one(cls, log_area: Array, is_upper: Array) -> "Tails":
        """Return both tails, from the one that is known well."""
        other = jnp.log(-jnp.expm1(jnp.minimum(log_area, -1e-30)))
        return cls(jnp.where(is_upper, other, log_area), jnp.where(is_upper, log_area, other))

    @property
    def mirrored(self) -> "Tails":
        return Tails(self.upper, self.lower)


def _tails(log_density: Callable[[Array], Array], t: Array, slope: Array, bend: Array) -> Tails:
    """Return the tails at t of a density whose mode is zero, given its log's derivatives there."""
    reach = lax.stop_gradient(1 / (abs(slope) + jnp.sqrt(bend)))  # over which it falls by about e
    nodes = _NODES.reshape(-1, *[1] * reach.ndim)
    beyond, here = reach * np.exp(np.sinh(nodes)).astype(t.dtype), log_density(t)
    fall = jnp.exp(jnp.minimum(log_density(t + jnp.where(t > 0, beyond, -beyond)) - here, 1))
    area = (beyond * fall * (_STEP * np.cosh(nodes)).astype(t.dtype)).sum(0)
    return Tails.from_one(here + jnp.log(area), t > 0)


def _miss(excess: Array) -> Array:
    excess = jnp.minimum(excess, _FARTHEST)
    return jnp.expm1(excess) - excess


def gamma_tails(shape: Array, log_ratio: Array) -> Tails:
    """Return the tails of a gamma variable, at the log of a value's ratio to its mean."""
    constant = jnp.log(shape / (2 * np.pi)) / 2 - stirling_error(shape)
    t = jnp.minimum(log_ratio, _FARTHEST / 2)
    return _tails(
        lambda t: constant - shape * _miss(t), t, shape * jnp.expm1(t), shape * jnp.exp(t)
    )


def beta_tails(a: Array, b: Array, logit: Array) -> Tails:
    """Return the tails of a beta variable with the shapes a and b, at a value's logit."""
    mode, total = jnp.log(a / b), a + b
    errors = stirling_error(total) - stirling_error(a) - stirling_error(b)
    constant = jnp.log(a * b / (2 * np.pi * total)) / 2 + errors

    def log_density(t: Array) -> Array:
        excess = lambda side: (
            jax.nn.log_sigmoid(side * (mode + t)) - jax.nn.log_sigmoid(side * mode)
        )
        return constant - a * _miss(excess(1)) - b * _miss(excess(-1))

    share, rest = jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
    return _tails(log_density, logit - mode, a * rest - b * share, total * share * rest + 1e-30)
