"""Normal noise, which may be correlated in time."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from kmpjax.data.dataset import influence_of, mean_and_sd
from kmpjax.families.base import AbstractFamily, Arguments, Observations, Rescaling, Value
from kmpjax.families.bases import SerialFamily
from kmpjax.families.location_scale import SIGMA, UNEVEN, LocationScale
from kmpjax.families.numerics import scipy_laws
from kmpjax.families.parameters import LOG, Link, Parameter
from kmpjax.model.arrays import numpy_for
from kmpjax.results import bands
from kmpjax.results.bands import Band


@dataclass(frozen=True)
class Gaussian(LocationScale, name="gaussian"):
    advice: ClassVar[Mapping[str, str]] = {"uneven": UNEVEN, "tails": 'Use family="student".'}
    interval_draws = None

    @property
    def arguments(self) -> tuple[Parameter, ...]:
        return self._location, SIGMA

    def correlated(self, signed: bool, step: float = 1.0) -> AbstractFamily:
        if self.link_name != "identity":
            raise ValueError("correlation needs the identity link. Fit log(y) instead.")
        return _Autoregressive(signed=signed, step=step)

    def _units(self, y: np.ndarray, weights: np.ndarray) -> Rescaling:
        return Rescaling(*mean_and_sd(y, influence_of(weights)))

    def _log_noise(self, squares: Array, *shape: Array) -> Array:
        return -squares / 2

    def _log_tail(self, z: Array, *shape: Array) -> Array:
        return log_ndtr(-z)

    def is_normal_in(self, argument: int) -> bool:
        return argument == 0 and self.link_name == "identity" and not self.censoring

    def law(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        return scipy_laws().norm(self.mean(eta), self._scale(rows, others[0]))

    def log_density(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Written out, so that a summary need not import SciPy's laws."""
        if np.any(rows.censored):
            return super().log_density(rows, eta, *others)
        sd = self._scale(rows, others[0])
        return -(((rows.y - self.mean(eta)) / sd) ** 2) / 2 - np.log(sd * (2 * np.pi) ** 0.5)

    def interval(self, rows: Observations, arguments: Arguments, level: float) -> Band:
        mean, sd = self.mean(*arguments), self._scale(rows, arguments[1])
        return bands.predictive(mean, np.broadcast_to(sd, mean.shape), level)

    def quantile_residuals(
        self, rows: Observations, arguments: Arguments, rng: np.random.Generator
    ) -> np.ndarray:
        if arguments[0].shape[1] > 1 or self.censoring:
            return super().quantile_residuals(rows, arguments, rng)
        z = (rows.y - self.mean(*arguments)) / self._scale(rows, arguments[1])
        return z[:, 0]  # this keeps the far tails


def _uniform_signed(value: Array) -> Array:
    return -2 * value.__array_namespace__().logaddexp(value, -value)


def _uniform_positive(value: Array) -> Array:
    return -value - value.__array_namespace__().exp(-value)


def _signed_rho(step: float, argument: Any) -> Any:
    """Return the correlation's size across one of the user's units, with its sign across a step."""
    xp = numpy_for(argument)
    return xp.sign(argument) * xp.tanh(abs(argument)) ** (1 / step)


# A priori, the correlation at the usual spacing is uniform. A positive one is held as the log of
# the distance over which it falls to 1 / e, so that a change of unit is a shift.
_POSITIVE = Parameter(
    "rho", Link("log range", lambda a: numpy_for(a).exp(-LOG.inverse(-a))), _uniform_positive
)


@dataclass(frozen=True)
class _Autoregressive(Gaussian, SerialFamily):
    """The sampler's sigma is that of one usual step, which says nothing of rho."""

    advice: ClassVar[Mapping[str, str]] = {
        "uneven": "Transform y, or give weights.",
        "tails": "Transform y, or look for outliers.",
    }

    signed: bool = True
    step: float = field(default=1.0, compare=False)  # in the units that the user's rho is for

    @property
    def arguments(self) -> tuple[Parameter, ...]:
        link = Link(f"atanh across {self.step}", functools.partial(_signed_rho, self.step))
        rho = Parameter("rho", link, _uniform_signed) if self.signed else _POSITIVE
        return self._location, SIGMA, rho

    def rescaling(self, spacing: float) -> Rescaling:
        return Rescaling(0.0 if self.signed else np.log(spacing))

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        """rho is 0.76 or 0.69. From a low one, a first fit would take the noise for signal."""
        return [0.0, 0.0, 1.0]

    def decay(self, argument: Any, gaps: Any) -> tuple[Any, Any]:
        xp = jnp if isinstance(argument, jax.Array) else np
        if self.signed:
            log_size = xp.log(xp.tanh(abs(argument)) + 1e-30)
            sign = xp.where(argument < 0, xp.cos(np.pi * (xp.minimum(gaps, 1e6) % 2)), 1)
        else:
            log_size, sign = -xp.exp(-argument), 1
        size = xp.exp(gaps * log_size)
        return sign * size, 1e-12 - xp.expm1(2 * gaps * log_size) + size**2 * (1 - sign**2)

    def turn(self, argument: np.ndarray, gap: float) -> np.ndarray:
        size, _ = self.decay(abs(argument) if self.signed else argument, gap)
        return size * np.exp(1j * np.pi * (gap % 2) * (self.signed & (argument < 0)))

    def unstandardise(self, constants: list[Value], rescalings: Sequence[Rescaling]) -> list[Value]:
        eta, log_sigma, rho = super().unstandardise(constants, rescalings)
        _, fresh = self.decay(constants[2], 1.0)
        return [eta, log_sigma - fresh.__array_namespace__().log(fresh) / 2, rho]
