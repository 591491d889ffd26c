"""The hurdle Poisson family: zero with probability `zero`, or else a positive Poisson count."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit, lambertw, log_expit, logit

from kmpjax.families.checks import Checks
from kmpjax.families.counts import Counts, log_rate
from kmpjax.families.observations import Observations
from kmpjax.families.parameters import LOG, LOGIT, Parameter, normal_prior
from kmpjax.families.poisson import Poisson
from kmpjax.model.arrays import numpy_for

_POISSON = Poisson()
_LEAST = -30.0  # log rate, below which a positive count is one to rounding


class _Hurdle(NamedTuple):
    """The hurdle Poisson distribution, with the methods of a frozen SciPy distribution."""

    counts: Any  # SciPy's Poisson distribution, before its zeros are cut off
    log_odds: np.ndarray  # of a zero

    def cdf(self, y: np.ndarray) -> np.ndarray:
        beyond = self.counts.sf(np.maximum(y, 0)) / self.counts.sf(0)
        return (y >= 0) * (1 - expit(-self.log_odds) * beyond)

    def logpmf(self, y: np.ndarray) -> np.ndarray:
        positive = log_expit(-self.log_odds) + self.counts.logpmf(y) - self.counts.logsf(0)
        return np.where(y == 0, log_expit(self.log_odds), positive)

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> np.ndarray:
        """Return draws, each as the first event of a Poisson process and the events after it."""
        rate = self.counts.mean()
        left = rate + np.log1p(random_state.uniform(size=size) * np.expm1(-rate))
        passed = random_state.uniform(size=size) > expit(self.log_odds)
        return passed * (1 + random_state.poisson(left.clip(0)))


class _Checks(Checks):
    def saturated(self, rows: Observations, *others: np.ndarray) -> np.ndarray:
        """Return the log of the rate at which a positive count has the mean y."""
        y = rows.y.clip(1 + 1e-6)
        return np.log(y + lambertw(-y * np.exp(-y)).real)


@dataclass(frozen=True)
class HurdlePoisson(Counts, name="hurdle_poisson", checks=_Checks):
    """The hurdle Poisson distribution. Its predictor is the log rate before zeros are cut off."""

    arguments = Parameter("mean", LOG), Parameter("zero", LOGIT, normal_prior(0, 2))

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        zeros = (rows.weights @ (rows.y == 0) + 0.5) / (rows.weights.sum() + 1)
        return [log_rate(rows, offset) - np.log1p(-zeros), logit(zeros)]

    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        eta, (log_odds,) = jnp.maximum(eta, _LEAST), others
        counted = _POISSON.log_likelihood(rows._replace(weights=1), eta)
        positive = counted - jnp.log(-jnp.expm1(-jnp.exp(eta)))
        by_row = jnp.where(rows.y == 0, log_odds, positive)
        return rows.weights * (by_row - jax.nn.softplus(log_odds))

    def mean(self, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        rate = LOG.inverse(eta.clip(_LEAST))
        return LOGIT.inverse(-others[0]) * rate / -numpy_for(eta).expm1(-rate)

    def distribution(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> _Hurdle:
        return _Hurdle(_POISSON.distribution(rows, eta.clip(_LEAST)), others[0])
