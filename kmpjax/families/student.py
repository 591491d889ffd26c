"""The Student-t family, for a response with outliers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.families.location_scale import SIGMA, UNEVEN, LocationScale, robust_units
from kmpjax.families.numerics import scipy_stats, stirling_error
from kmpjax.families.observations import Observations, Rescaling
from kmpjax.families.parameters import LOG, Link, Parameter, normal_prior

# With more than one degree of freedom, the mean exists. The prior's median is 7. The likelihood is
# flat for large df, so a formula's priors are as narrow: wide ones would put most mass out there.
_DF = Parameter(
    "df",
    Link("log(df - 1)", lambda value: 1 + LOG.inverse(value)),
    normal_prior(1.8, 1.3),
    linear_sd=0.75,
    intercept_sd=1.3,
)

# A double-exponential rule for an integral from zero to infinity. It gives a tail to about 1e-6.
_NODES, _NODE_STEP = np.linspace(-3.4, 3.4, 32, retstep=True)


@dataclass(frozen=True)
class Student(LocationScale, name="student"):
    """Student's t distribution, with a mean, a scale sigma, and df > 1 degrees of freedom."""

    advice: ClassVar[Mapping[str, str]] = {"uneven": UNEVEN}

    @property
    def arguments(self) -> tuple[Parameter, ...]:
        return self._location, SIGMA, _DF

    def units(self, y: np.ndarray, weights: np.ndarray) -> Rescaling:
        return robust_units(y, weights)

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        return [*super().start(rows, offset), 1.8]

    def _log_noise(self, squares: Array, *shape: Array) -> Array:
        """Return the log density of standard t noise, less the constant -log(2 pi e) / 2."""
        df = 1 + jnp.exp(shape[0])
        constant = (
            df / 2 * jnp.log1p(1 / df) + stirling_error((df + 1) / 2) - stirling_error(df / 2)
        )
        return constant - (df + 1) / 2 * jnp.log1p(squares / df)

    def _log_tail(self, z: Array, *shape: Array) -> Array:
        """Return the log probability that standard t noise exceeds z.

        It is found by quadrature, since JAX's incomplete beta function has no derivative in df.
        """
        df, t = 1 + jnp.exp(shape[0]), jnp.where(z < 0, -z, z)
        reach = (df + t**2) / ((df + 1) * (t + 1))  # over which the density falls by about e
        nodes = _NODES.reshape(-1, *[1] * t.ndim)
        beyond = reach * np.exp(np.sinh(nodes)).astype(t.dtype)
        fall = jnp.exp(-(df + 1) / 2 * jnp.log1p(beyond * (2 * t + beyond) / (df + t**2)))
        area = (beyond * fall * (_NODE_STEP * np.cosh(nodes)).astype(t.dtype)).sum(0)
        far = self._log_noise(t**2, *shape) + jnp.log(area / (2 * math.pi * math.e) ** 0.5)
        return jnp.where(z < 0, jnp.log1p(-jnp.exp(far)), far)

    def distribution(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        df = _DF.link.inverse(others[1])
        return scipy_stats().t(df, self.mean(eta), self.scale(rows, others[0]))
