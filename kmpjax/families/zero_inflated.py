"""Zero-inflated families, in which each count is replaced by a zero with some probability."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit, log_expit

from kmpjax.families.censoring import Censorable
from kmpjax.families.counts import Counts
from kmpjax.families.negative_binomial import NegativeBinomial
from kmpjax.families.observations import Observations
from kmpjax.families.parameters import LOGIT, Parameter, normal_prior
from kmpjax.families.poisson import Poisson
from kmpjax.families.tails import Tails

# The prior probability of an extra zero has the median 0.2, and 5% of its mass below 0.01.
_ZERO = Parameter("zero", LOGIT, normal_prior(-1.4, 2))


class _Inflated(NamedTuple):
    counts: Any
    log_odds: np.ndarray  # of an extra zero

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return (y >= 0) * expit(self.log_odds) + expit(-self.log_odds) * self.counts.cdf(y)

    def logpmf(self, y: np.ndarray) -> np.ndarray:
        extra = np.where(y == 0, self.log_odds, -np.inf)
        return log_expit(-self.log_odds) + np.logaddexp(extra, self.counts.logpmf(y))

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> np.ndarray:
        kept = random_state.uniform(size=size) > expit(self.log_odds)
        return kept * self.counts.rvs(size=size, random_state=random_state)


class _ZeroInflated(Counts):
    """A family whose arguments are those of its `counts`, and the log odds of an extra zero."""

    counts: ClassVar[Censorable]

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        return [*self.counts.start(rows, offset), -1.4]

    def log_seen(self, rows: Observations, eta: Array, *others: Array) -> Array:
        *shared, log_odds = others
        counted = self.counts.log_likelihood(rows._replace(weights=1), eta, *shared)
        by_row = jnp.where(rows.y == 0, jnp.logaddexp(log_odds, counted), counted)
        return rows.weights * (by_row - jax.nn.softplus(log_odds))

    def mean(self, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        return LOGIT.inverse(-others[-1]) * self.counts.mean(eta, *others[:-1])

    def tails(self, rows: Observations, eta: Array, *others: Array) -> Tails:
        upper = self.counts.tails(rows, eta, *others[:-1]).upper - jax.nn.softplus(others[-1])
        return Tails.from_one(upper, jnp.array(True))

    def distribution(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        return _Inflated(self.counts.distribution(rows, eta, *others[:-1]), others[-1])


@dataclass(frozen=True)
class ZeroInflatedPoisson(_ZeroInflated, name="zero_inflated_poisson"):
    """The Poisson distribution, with extra zeros."""

    counts = Poisson()
    arguments = *counts.arguments, _ZERO
    advice: ClassVar[Mapping[str, str]] = {
        "overdispersion": 'Use family="zero_inflated_negative_binomial".'
    }


@dataclass(frozen=True)
class ZeroInflatedNegativeBinomial(_ZeroInflated, name="zero_inflated_negative_binomial"):
    """The negative binomial distribution, with extra zeros."""

    counts = NegativeBinomial()
    arguments = *counts.arguments, _ZERO
