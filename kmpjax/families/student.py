"""Student's noise, for a response with outliers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.data.dataset import influence_of, mean_and_sd
from kmpjax.families.base import Observations, Rescaling
from kmpjax.families.bases import (
    LOCATION,
    SIGMA,
    UNEVEN,
    LocationScale,
)
from kmpjax.families.numerics import scipy_laws, stirling_error
from kmpjax.families.parameters import LOG, Link, Parameter, normal_prior

# With more than one degree of freedom, the mean exists. The prior's median is 7.
_DF = Parameter(
    "df", Link("log(df - 1)", lambda value: 1 + LOG.inverse(value)), normal_prior(1.8, 1.3)
)


@dataclass(frozen=True)
class Student(LocationScale, name="student"):
    arguments = LOCATION, SIGMA, _DF
    advice: ClassVar[Mapping[str, str]] = {"uneven": UNEVEN}

    def _centre_and_spread(self, y: np.ndarray, weights: np.ndarray) -> Rescaling:
        """No outlier may set the units, and ties may leave the median deviation at zero."""
        centre, (_, sd) = float(np.median(y)), mean_and_sd(y, influence_of(weights))
        return Rescaling(
            centre, next((d for d in np.quantile(abs(y - centre), [0.68, 0.9]) if d), sd)
        )

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        return [0.0, 0.0, 1.8]

    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        log_sigma, df = others[0], 1 + jnp.exp(others[1])
        constant = (
            df / 2 * jnp.log1p(1 / df) + stirling_error((df + 1) / 2) - stirling_error(df / 2)
        )
        squares = self._squares(rows, eta, log_sigma)
        return constant - log_sigma - (df + 1) / 2 * jnp.log1p(squares / df)

    def law(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        scale = np.exp(others[0]) / np.sqrt(rows.weights)
        return scipy_laws().t(_DF.link.inverse(others[1]), eta, scale)
