"""Numerical helpers that the families' densities share.

The log likelihoods are written as deviances, since NumPyro's are differences of terms that float32
cannot hold for large counts. Predictions use SciPy's distributions.
"""

import functools
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array

LEAST_VARIANCE = 1e-14  # added to each squared residual, so that noise-free data leave sigma finite


def scipy_stats() -> ModuleType:
    """Return the module `scipy.stats`, which is imported on first use."""
    from scipy import stats  # slow to import

    return stats


def stirling_error(x: Any) -> Any:
    """Return log Gamma(x) less Stirling's approximation to it, accurate to 1e-11.

    A small x is first shifted up by the recurrence. `gammaln` and its derivatives would take far
    longer to compile and to run.
    """
    xp = x.__array_namespace__()
    small = xp.minimum(x, 8)
    steps = functools.reduce(xp.multiply, (small + i for i in range(1, 8)))
    carried = (small + 0.5) * xp.log(1 + 8 / small) + xp.log((small + 8) ** 7 / steps) - 8
    square = (inverse := 1 / xp.where(x < 8, small + 8, x)) ** 2
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    return series + xp.where(x < 8, carried, 0)


def information(scores: Array, curvature: Array) -> Array:
    """Return each row's weight in a normal surrogate, which is its absolute curvature.

    Where the curvature is zero, as it is beside a kink, the squared score is used instead.
    """
    return jnp.where(curvature == 0, scores.clip(-1e3, 1e3) ** 2, abs(curvature))
