"""What the families' densities share.

Their log likelihoods are written as deviances, since NumPyro's are differences of terms that
float32 cannot hold for large counts. Predictions use SciPy's laws.
"""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

LEAST_VARIANCE = 1e-14  # added to each squared residual, so that noise-free data leave sigma finite


def scipy_laws() -> ModuleType:
    from scipy import stats  # slow to import

    return stats


def stirling_error(x: Array) -> Array:
    """log Gamma(x) less Stirling's approximation to it."""
    small, inverse = jnp.minimum(x, 12), 1 / jnp.maximum(x, 12)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - float(np.log(2 * np.pi) / 2)
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    return jnp.where(x < 12, direct, series)
