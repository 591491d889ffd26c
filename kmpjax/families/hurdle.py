"""Hurdle families: zero with probability `zero`, or else a positive count or amount."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit, lambertw, log_expit, logit

from kmpjax.families.censoring import Censorable
from kmpjax.families.checks import Checks
from kmpjax.families.coding import CountCoding, ResponseCoding
from kmpjax.families.counts import log_rate
from kmpjax.families.distributions import interval_with_atoms
from kmpjax.families.gamma import Gamma
from kmpjax.families.negative_binomial import NegativeBinomial
from kmpjax.families.observations import Arguments, Observations
from kmpjax.families.parameters import LOG, LOGIT, Parameter, normal_prior
from kmpjax.families.poisson import Poisson
from kmpjax.families.tails import Tails
from kmpjax.model.arrays import numpy_for
from kmpjax.results.bands import Band

_ZERO = Parameter("zero", LOGIT, normal_prior(0, 2))
_LEAST = -30.0  # log rate, below which a positive count is one to rounding


class _Distribution(NamedTuple):
    """A hurdle distribution, with the methods of a frozen SciPy distribution."""

    uncut: Any  # SciPy's distribution, before any zeros are cut off
    log_odds: np.ndarray  # of a zero
    positive: Callable[[Any, Any, np.random.Generator], np.ndarray]  # draws from what is left

    def sf(self, y: np.ndarray) -> np.ndarray:
        beyond = self.uncut.sf(np.maximum(y, 0)) / self.uncut.sf(0)
        return np.where(y < 0, 1, expit(-self.log_odds) * beyond)

    def cdf(self, y: np.ndarray) -> np.ndarray:
        return 1 - self.sf(y)

    def logpdf(self, y: np.ndarray) -> np.ndarray:
        own = (getattr(self.uncut, "logpdf", None) or self.uncut.logpmf)(np.where(y > 0, y, 1))
        positive = log_expit(-self.log_odds) + own - self.uncut.logsf(0)
        return np.where(y == 0, log_expit(self.log_odds), positive)

    def logpmf(self, y: np.ndarray) -> np.ndarray:
        return self.logpdf(y)

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> np.ndarray:
        values = self.positive(self.uncut, size, random_state)
        return values * (random_state.uniform(size=size) > expit(self.log_odds))


class _Hurdle(Censorable):
    """A family whose arguments are those of its `uncut` family, and the log odds of a zero."""

    uncut: ClassVar[Censorable]
    least: ClassVar[float] = _LEAST

    @abc.abstractmethod
    def _chance(self, eta: Any, *shared: Any) -> Any:
        """Return the chance that the uncut family is positive, from NumPy or JAX arrays."""

    @staticmethod
    @abc.abstractmethod
    def _positive(uncut: Any, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Return draws from SciPy's uncut distribution, given that they are positive."""

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        zeros = (rows.weights @ (rows.y == 0) + 0.5) / (rows.weights.sum() + 1)
        _, *shared = self.uncut.start(rows, offset)
        return [log_rate(rows, offset) - np.log1p(-zeros), *shared, logit(zeros)]

    def _inner(self, rows: Observations, eta: Array, *shared: Array) -> tuple[Any, ...]:
        """Return what the uncut family's likelihood takes, which is finite at zeros too."""
        return rows._replace(weights=1), jnp.maximum(eta, self.least), *shared

    def log_seen(self, rows: Observations, eta: Array, *others: Array) -> Array:
        inner, log_odds = self._inner(rows, eta, *others[:-1]), others[-1]
        positive = self.uncut.log_seen(*inner) - jnp.log(self._chance(*inner[1:]))
        return rows.weights * (
            jnp.where(rows.y == 0, log_odds, positive) - jax.nn.softplus(log_odds)
        )

    def tails(self, rows: Observations, eta: Array, *others: Array) -> Tails:
        inner, log_odds = self._inner(rows, eta, *others[:-1]), others[-1]
        beyond = self.uncut.tails(*inner).upper - jnp.log(self._chance(*inner[1:]))
        upper = jnp.where(rows.y > 0, jnp.minimum(beyond, 0), 0) - jax.nn.softplus(log_odds)
        return Tails.from_one(upper, jnp.array(True))

    def mean(self, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        eta = eta.clip(self.least)
        return LOGIT.inverse(-others[-1]) * LOG.inverse(eta) / self._chance(eta, *others[:-1])

    def distribution(
        self, rows: Observations, eta: np.ndarray, *others: np.ndarray
    ) -> _Distribution:
        uncut = self.uncut.distribution(
            rows._replace(weights=1), eta.clip(self.least), *others[:-1]
        )
        return _Distribution(uncut, others[-1], self._positive)


class _PoissonChecks(Checks):
    def saturated(self, rows: Observations, *others: np.ndarray) -> np.ndarray:
        """Return the log of the rate at which a positive count has the mean y."""
        y = rows.y.clip(1 + 1e-6)
        return np.log(y + lambertw(-y * np.exp(-y)).real)


@dataclass(frozen=True)
class HurdlePoisson(_Hurdle, name="hurdle_poisson", coding=CountCoding, checks=_PoissonChecks):
    """The hurdle Poisson distribution. Its predictor is the log rate before zeros are cut off."""

    uncut = Poisson()
    arguments = *uncut.arguments, _ZERO
    advice: ClassVar[Mapping[str, str]] = {
        "overdispersion": 'Use family="hurdle_negative_binomial".'
    }

    def _chance(self, eta: Any, *shared: Any) -> Any:
        return -numpy_for(eta).expm1(-LOG.inverse(eta))

    @staticmethod
    def _positive(uncut: Any, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Return draws, each as the first event of a Poisson process and the events after it."""
        rate = uncut.mean()
        return 1 + rng.poisson((rate + np.log1p(rng.uniform(size=size) * np.expm1(-rate))).clip(0))


class _NoDeviance(Checks):
    def saturated(self, rows: Observations, *others: np.ndarray) -> None:
        return None


@dataclass(frozen=True)
class HurdleNegativeBinomial(
    _Hurdle, name="hurdle_negative_binomial", coding=CountCoding, checks=_NoDeviance
):
    """The hurdle negative binomial distribution. Its predictor is the log of the uncut mean."""

    uncut, least = NegativeBinomial(), -20.0
    arguments = *uncut.arguments, _ZERO

    def _chance(self, eta: Any, *shared: Any) -> Any:
        xp = numpy_for(eta)
        return -xp.expm1(-xp.exp(shared[0]) * xp.log1p(LOG.inverse(eta - shared[0])))

    @staticmethod
    def _positive(uncut: Any, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Return draws, each as a Poisson number of logarithmic counts that is at least one."""
        r, chance = np.broadcast_arrays(*uncut.args, np.empty(size))[:2]
        rate = -r * np.log(chance)
        left = (rate + np.log1p(rng.uniform(size=size) * np.expm1(-rate))).clip(0)
        rest = rng.negative_binomial((r * left / rate).clip(1e-300), chance)
        return rng.logseries((1 - chance).clip(None, 1 - 1e-15)) + rest


class _AmountCoding(ResponseCoding):
    needs, suggested, atoms = "numbers of at least 0", False, (0.0,)

    def admits(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return y >= 0


@dataclass(frozen=True)
class HurdleGamma(_Hurdle, name="hurdle_gamma", coding=_AmountCoding):
    """The hurdle gamma distribution. Its predictor is the log mean of the positive amounts."""

    uncut, least = Gamma(), -300.0
    arguments = *uncut.arguments, _ZERO

    def _chance(self, eta: Any, *shared: Any) -> Any:
        return 1.0

    @staticmethod
    def _positive(uncut: Any, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return uncut.rvs(size=size, random_state=rng).clip(1e-300)

    def _inner(self, rows: Observations, eta: Array, *shared: Array) -> tuple[Any, ...]:
        y = jnp.where(rows.y > 0, rows.y, jax.lax.stop_gradient(jnp.exp(eta)))  # in any units
        return rows._replace(y=y, weights=1), eta, *shared

    def interval(self, rows: Observations, arguments: Arguments, level: float) -> Band:
        return interval_with_atoms(self, rows, arguments, level, np.inf)
