"""Families in which y is its mean plus noise, whose log scale is the next argument."""

import abc
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.data.dataset import influence_of, mean_and_sd, typical_weight
from kmpjax.families.base import AbstractFamily
from kmpjax.families.checks import Checks
from kmpjax.families.coding import ResponseCoding
from kmpjax.families.counts import log_rate
from kmpjax.families.numerics import LEAST_VARIANCE
from kmpjax.families.observations import Arguments, Observations, Rescaling, Standardised
from kmpjax.families.parameters import IDENTITY, LOG, Parameter
from kmpjax.formula.frame import Covariate

_LEAST_SEEN = 3  # rows that are not censored: fewer cannot fix both a centre and a spread


def _half_cauchy(log_sigma: Array) -> Array:
    return log_sigma - jax.nn.softplus(2 * log_sigma)


# y is standardised, so its mean's priors can be wide, and need no limit.
LOCATION = Parameter("mean", IDENTITY, linear_sd=10.0, largest_unit=np.inf)
SIGMA = Parameter("sigma", LOG, _half_cauchy, edf_score=1.0)
UNEVEN = 'Give the noise a formula, such as sigma="~ {}".'


def robust_units(y: np.ndarray, weights: np.ndarray) -> Rescaling:
    """Return a centre and a scale for y that neither outliers nor ties at the median can set."""
    centre = float(np.median(y))
    if (others := y != centre).any():
        return Rescaling(centre, float(np.quantile(abs(y[others] - centre), 0.68)))
    return Rescaling(*mean_and_sd(y, influence_of(weights)))


class LocationCoding(ResponseCoding):
    """The coding of a response that is centred and scaled, and may be censored."""

    weights_divide_variance = True

    def standardise(self, rows: Observations, offset: np.ndarray) -> Standardised:
        seen = rows.censored == 0  # limits say little of the spread
        if self.family.link_name == "log":
            spread = self.family.units(rows.y[seen], rows.weights[seen]).factor
            mean, y = Rescaling(np.log(spread)), rows.y / spread
        else:
            centre, spread = mean = self.family.units((rows.y - offset)[seen], rows.weights[seen])
            y, offset = (rows.y - offset - centre) / spread, 0 * offset
        typical = typical_weight(rows.weights)
        sigma = Rescaling(np.log(spread * typical**0.5))
        rescalings = [mean, sigma, *[Rescaling()] * len(self.family.arguments[2:])]
        return Standardised(rows._replace(y=y, weights=rows.weights / typical), offset, rescalings)


class LocationChecks(Checks):
    """The checks of a fit whose noise has a scale, and whose response may be censored."""

    def refuse_row_effects(self, term: str) -> None:
        raise ValueError(
            f"{term} has a level for each row, so it cannot be told apart from the noise. If the "
            'weights are one over known variances, as in a meta-analysis, pass priors={"sigma": 1}.'
        )

    def saturated(self, rows: Observations, *others: np.ndarray) -> np.ndarray | None:
        if self.family.link_name == "log":
            rows = rows._replace(y=rows.y.clip(0))
        return super().saturated(rows)

    def working_residuals(
        self, rows: Observations, arguments: Arguments, argument: int
    ) -> np.ndarray | None:
        if argument == 1:  # for normal noise, log |residual| has the mean log sigma - 0.635
            z = self.quantile_residuals(rows, arguments, np.random.default_rng(0))
            return np.log(abs(z) + 1e-12) + 0.635
        return super().working_residuals(rows, arguments, argument)

    def remedies(self, rows: Observations) -> list[str]:
        nearly_all = np.mean(rows.censored != 0) > 0.9
        return ["use fewer terms, since nearly all rows are censored"] if nearly_all else []


@dataclass(frozen=True)
class LocationScale(AbstractFamily, coding=LocationCoding, checks=LocationChecks):
    """A family in which y is its mean plus symmetric noise with a scale, and may be censored.

    A subclass describes the noise in units of its scale, by `_log_noise` and `_log_tail`.
    """

    links = "identity", "log"

    link_name: str = "identity"
    censoring: bool = False

    @abc.abstractmethod
    def units(self, y: np.ndarray, weights: np.ndarray) -> Rescaling:
        """Return the centre and the scale that standardise a response y with these weights."""

    @abc.abstractmethod
    def _log_noise(self, squares: Array, *shape: Array) -> Array:
        """Return the standardised noise's log density, less any constant, given its squares.

        `shape` holds the family's arguments after the log scale.
        """

    @abc.abstractmethod
    def _log_tail(self, z: Array, *shape: Array) -> Array:
        """Return the log probability that the standardised noise exceeds z, given its `shape`."""

    @property
    def _location(self) -> Parameter:
        """The parameter for the mean, under the chosen link."""
        return LOCATION if self.link_name == "identity" else Parameter("mean", LOG)

    def scale(self, rows: Observations, log_sigma: np.ndarray) -> np.ndarray:
        """Return the scale of each row's noise, which is sigma / sqrt(weight)."""
        return np.exp(log_sigma) / np.sqrt(rows.weights)

    def suited_to(self, response: Covariate, rows: Observations, modelled: Collection[str]) -> Self:
        """Return a copy that knows whether any row is censored.

        Refuse too few uncensored rows, and under the log link a mean that is not positive.
        """
        if (seen := np.count_nonzero(rows.censored == 0)) < _LEAST_SEEN:
            raise ValueError(
                f"Only {seen} of {len(rows.y)} rows are not censored, and a fit needs "
                f"{_LEAST_SEEN}. To model which side of its limit a row lies on, use "
                'family="binomial".'
            )
        if self.link_name == "log" and rows.weights @ rows.y <= 0:
            raise ValueError(f"The log link needs a positive mean, and {response.text} has none.")
        return self.changed(censoring=bool(rows.censored.any()))

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        """Return a first guess at eta and at log sigma, from the standardised rows and offset."""
        return [log_rate(rows, offset) if self.link_name == "log" else 0.0, 0.0]

    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        """Return each row's log density less a constant, or if censored its log tail area."""
        (log_sigma, *shape), mean = others, jnp.exp(eta) if self.link_name == "log" else eta
        squares = (rows.weights * (rows.y - mean) ** 2 + LEAST_VARIANCE) * jnp.exp(-2 * log_sigma)
        seen = self._log_noise(squares, *shape) - log_sigma
        if not self.censoring:
            return seen
        z = rows.censored * (rows.y - mean) * jnp.sqrt(rows.weights) * jnp.exp(-log_sigma)
        return jnp.where(rows.censored == 0, seen, self._log_tail(z, *shape))

    def log_density(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Return each row's log density with its constant, or if censored its log tail area."""
        distribution = self.distribution(rows, eta, *others)
        if not np.any(rows.censored):
            return distribution.logpdf(rows.y)
        mirrored = np.where(rows.censored > 0, 2 * self.mean(eta) - rows.y, rows.y)
        return np.where(
            rows.censored == 0, distribution.logpdf(rows.y), distribution.logcdf(mirrored)
        )
