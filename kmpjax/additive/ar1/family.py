"""The normal family with AR(1) noise. Its arguments are eta, log sigma and a correlation."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from jax import Array

from kmpjax.families.coding import Value
from kmpjax.families.gaussian import Gaussian
from kmpjax.families.location_scale import SIGMA, LocationCoding
from kmpjax.families.observations import Observations, Rescaling
from kmpjax.families.parameters import LOG, Link, Parameter
from kmpjax.model.arrays import numpy_for


def _uniform_signed(value: Array) -> Array:
    return -2 * value.__array_namespace__().logaddexp(value, -value)


def _uniform_positive(value: Array) -> Array:
    return -value - value.__array_namespace__().exp(-value)


def _signed_rho(step: float, argument: Any) -> Any:
    """Return the rho that the user sees, from the family's argument for it.

    Its size is the correlation's across one of the user's units, and its sign is that across a
    step.
    """
    xp = numpy_for(argument)
    return xp.sign(argument) * xp.tanh(abs(argument)) ** (1 / step)


# A priori, the correlation at the usual spacing is uniform. A positive one is stored as the log of
# the distance over which it falls to 1 / e, so that a change of unit is a shift.
_POSITIVE = Parameter(
    "rho", Link("log range", lambda a: numpy_for(a).exp(-LOG.inverse(-a))), _uniform_positive
)


class _Coding(LocationCoding):
    def unstandardise(self, constants: list[Value], rescalings: Sequence[Rescaling]) -> list[Value]:
        eta, log_sigma, rho = super().unstandardise(constants, rescalings)
        _, fresh = self.family.decay(constants[2], 1.0)
        return [eta, log_sigma - fresh.__array_namespace__().log(fresh) / 2, rho]


@dataclass(frozen=True)
class Autoregressive(Gaussian, coding=_Coding):
    """The normal family whose noise is an AR(1) process with the correlation rho.

    The sampler's sigma is the sd of the innovation over one usual step, which says nothing of rho.
    """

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

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        """Return starting values in which rho is 0.76 if it is signed, or else 0.69.

        From a low rho, a first fit would take the noise for signal.
        """
        return [0.0, 0.0, 1.0]

    def decay(self, argument: Any, gaps: Any) -> tuple[Any, Any]:
        """Return the correlation across each gap at rho's `argument`, and one minus its square."""
        xp = numpy_for(argument)
        if self.signed:
            log_size = xp.log(xp.tanh(abs(argument)) + 1e-30)
            sign = xp.where(argument < 0, xp.cos(np.pi * (xp.minimum(gaps, 1e6) % 2)), 1)
        else:
            log_size, sign = -xp.exp(-argument), 1
        size = xp.exp(gaps * log_size)
        return sign * size, 1e-12 - xp.expm1(2 * gaps * log_size) + size**2 * (1 - sign**2)

    def turn(self, argument: np.ndarray, gap: float) -> np.ndarray:
        """Return the factor by which a complex Markov process decays and turns across a gap.

        The noise is its real part. So a negative correlation has a meaning between whole steps.
        """
        size, _ = self.decay(abs(argument) if self.signed else argument, gap)
        return size * np.exp(1j * np.pi * (gap % 2) * (self.signed & (argument < 0)))
