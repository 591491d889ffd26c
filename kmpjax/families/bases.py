"""What several families have in common."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from kmpjax.data.dataset import typical_weight
from kmpjax.families.base import AbstractFamily, Arguments, Observations, Rescaling, Standardised
from kmpjax.families.numerics import LEAST_VARIANCE
from kmpjax.families.parameters import IDENTITY, LOG, Parameter


def _half_cauchy(log_sigma: Array) -> Array:
    return log_sigma - jax.nn.softplus(2 * log_sigma)


# y is standardised, so its mean's priors can be wide, and need no limit.
LOCATION = Parameter("mean", IDENTITY, linear_sd=10.0, largest_unit=np.inf)
SIGMA = Parameter("sigma", LOG, _half_cauchy, edf_score=1.0)
UNEVEN = 'Give the noise a formula, such as sigma="~ {}".'


class PrecisionWeighted(AbstractFamily):
    """A family whose weights divide the variance."""

    def repeats(self, weights: np.ndarray) -> np.ndarray:
        return np.ones_like(weights)

    def check_new_weights(self, weights: np.ndarray) -> None:
        if not weights.all():
            raise ValueError("The weights of new observations must be positive, not zero.")


class LocationScale(PrecisionWeighted):
    """y is eta plus noise, whose log scale is the next argument."""

    @abc.abstractmethod
    def _centre_and_spread(self, y: np.ndarray, weights: np.ndarray) -> Rescaling: ...

    def _squares(self, rows: Observations, eta: Array, log_sigma: Array) -> Array:
        return (rows.weights * (rows.y - eta) ** 2 + LEAST_VARIANCE) * jnp.exp(-2 * log_sigma)

    def check_saturated(self, term: str) -> None:
        raise ValueError(
            f"{term} has a level for each row, so it cannot be told apart from the noise."
        )

    def standardise(self, rows: Observations, offset: np.ndarray) -> Standardised:
        mean, typical = (
            self._centre_and_spread(rows.y - offset, rows.weights),
            typical_weight(rows.weights),
        )
        y = (rows.y - offset - mean.centre) / mean.factor
        sigma = Rescaling(np.log(mean.factor * typical**0.5))
        rescalings = [mean, sigma, *[Rescaling()] * len(self.arguments[2:])]
        return Standardised(rows._replace(y=y, weights=rows.weights / typical), 0 * y, rescalings)

    def working_residuals(
        self, rows: Observations, arguments: Arguments, argument: int
    ) -> np.ndarray | None:
        if argument == 1:  # for a normal law, log |residual| has the mean log sigma - 0.635
            z = self.quantile_residuals(rows, arguments, np.random.default_rng(0))
            return np.log(abs(z) + 1e-12) + 0.635
        return None if argument else (rows.y - arguments[0])[:, 0]


def log_rate(rows: Observations, offset: np.ndarray) -> float:
    """The intercept of a model with the log link and no terms."""
    return np.log(rows.weights @ rows.y or 0.5) - logsumexp(offset, b=rows.weights)


class Counts(AbstractFamily):
    """Whole numbers, with the log link. At a zero, the log likelihood leaves out no constant."""

    needs, discrete = "whole numbers of at least 0", True
    for_fractions = "If it is a rate, fit the count, with the term offset(log(exposure))."

    def admits(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return (y >= 0) & (y % 1 == 0)

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        return [log_rate(rows, offset), *[1.0] * len(self.parameters)]
