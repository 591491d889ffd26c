"""The families that have a name.

Their log likelihoods are written as deviances, since NumPyro's are differences of terms that
float32 cannot hold for large counts. Predictions use SciPy's laws.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from scipy.special import expit, logit, logsumexp

from kmpjax.families.base import Likelihood, Observations, refuse

LEAST_VARIANCE = 1e-14  # added to each squared residual, so that noise-free data leave sigma finite


def _stats() -> ModuleType:
    from scipy import stats  # slow to import

    return stats


def _normal(value: Array, mean: float, sd: float) -> Array:
    return -(((value - mean) / sd) ** 2) / 2


def _half_cauchy(log_sigma: Array) -> Array:
    return log_sigma - jax.nn.softplus(2 * log_sigma)


def _stirling_error(x: Array) -> Array:
    """log Gamma(x) less Stirling's approximation to it."""
    small, inverse = jnp.minimum(x, 12), 1 / jnp.maximum(x, 12)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - float(np.log(2 * np.pi) / 2)
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    return jnp.where(x < 12, direct, series)


def _squares(rows: Observations, eta: Array, log_sigma: Array) -> Array:
    return (rows.weights * (rows.y - eta) ** 2 + LEAST_VARIANCE) * jnp.exp(-2 * log_sigma)


@dataclass(frozen=True)
class Gaussian(Likelihood):
    name, link, parameters = "gaussian", "identity", ("sigma",)
    located, quadratic, weights_are_counts = True, True, False

    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        return -others[0] - _squares(rows, eta, others[0]) / 2

    def log_prior(self, *others: Array) -> list[Array]:
        return [_half_cauchy(others[0])]

    def mean(self, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        return eta

    def law(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        return _stats().norm(eta, np.exp(others[0]) / np.sqrt(rows.weights))


@dataclass(frozen=True)
class Student(Likelihood):
    """The second parameter is log(df - 1), so the mean exists."""

    name, link, parameters = "student", "identity", ("sigma", "df")
    located, weights_are_counts = True, False

    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        log_sigma, df = others[0], 1 + jnp.exp(others[1])
        constant = (
            df / 2 * jnp.log1p(1 / df) + _stirling_error((df + 1) / 2) - _stirling_error(df / 2)
        )
        return constant - log_sigma - (df + 1) / 2 * jnp.log1p(_squares(rows, eta, log_sigma) / df)

    def log_prior(self, *others: Array) -> list[Array]:
        return [_half_cauchy(others[0]), _normal(others[1], 1.8, 1.3)]

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        return [0.0, 0.0, 1.8]

    def natural(self, *others: np.ndarray) -> list[np.ndarray]:
        return [np.exp(others[0]), 1 + np.exp(others[1])]

    def mean(self, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        return eta

    def law(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        sigma, df = self.natural(*others)
        return _stats().t(df, eta, sigma / np.sqrt(rows.weights))


@dataclass(frozen=True)
class Binomial(Likelihood):
    name, link, discrete = "binomial", "logit", True

    def check(self, y: np.ndarray, trials: np.ndarray, name: str) -> None:
        needs = "0 or 1" if (trials == 1).all() else "whole numbers from 0 to the trials"
        refuse(name, y, (y < 0) | (y > trials) | (y % 1 != 0), self.name, needs)

    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        return rows.weights * (rows.y * eta - rows.trials * jax.nn.softplus(eta))

    def one_sided(self, rows: Observations) -> np.ndarray:
        return (rows.y == 0) | (rows.y == rows.trials)

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        share = (rows.weights @ rows.y + 0.5) / (rows.weights @ rows.trials + 1)
        return [logit(share) - offset.mean()]

    def mean(self, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        return expit(eta)

    def law(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        return _stats().binom(rows.trials.astype(np.int64), expit(eta.clip(-36, 36)))


class _LogLink(Likelihood):
    link = "log"

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        total = rows.weights @ rows.y or 0.5
        return [np.log(total) - logsumexp(offset, b=rows.weights), *[1.0] * len(self.parameters)]

    def mean(self, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        return np.exp(eta.clip(-300, 300))


class _Counts(_LogLink):
    discrete = True

    def check(self, y: np.ndarray, trials: np.ndarray, name: str) -> None:
        refuse(name, y, (y < 0) | (y % 1 != 0), self.name, "whole numbers of at least 0")


@dataclass(frozen=True)
class Poisson(_Counts):
    name = "poisson"

    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        excess = eta - jnp.log(size := jnp.maximum(rows.y, 1))
        return rows.weights * (rows.y * excess - size * jnp.expm1(excess))

    def law(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        return _stats().poisson(self.mean(eta.clip(None, 41)))  # NumPy cannot draw larger counts


@dataclass(frozen=True)
class NegativeBinomial(_Counts):
    """The variance is mean + mean**2 / concentration."""

    name, parameters = "negative_binomial", ("concentration",)

    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        y, mean, r = rows.y, jnp.exp(eta), jnp.exp(others[0])
        excess = (mean - y) / (y + r)
        ratio = jnp.where(y > 0, r * excess / jnp.where(y > 0, mean, 1), 0)
        saturated = _stirling_error(y + r) - _stirling_error(r) - jnp.log1p(y / r) / 2
        return rows.weights * (saturated - y * jnp.log1p(-ratio) - r * jnp.log1p(excess))

    def log_prior(self, *others: Array) -> list[Array]:
        return [_normal(others[0], 2, 2.5)]

    def law(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        r = np.exp(others[0])
        return _stats().nbinom(r, (r / (r + self.mean(eta.clip(None, 30)))).clip(None, 1 - 1e-16))


@dataclass(frozen=True)
class Gamma(_LogLink):
    """The variance is mean**2 / (shape * weight)."""

    name, parameters, weights_are_counts = "gamma", ("shape",), False

    def check(self, y: np.ndarray, trials: np.ndarray, name: str) -> None:
        refuse(name, y, y <= 0, self.name, "positive numbers")

    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        shape, excess = rows.weights * jnp.exp(others[0]), jnp.log(rows.y) - eta
        miss = jnp.expm1(excess) - excess + LEAST_VARIANCE
        return others[0] / 2 - _stirling_error(shape) - shape * miss

    def log_prior(self, *others: Array) -> list[Array]:
        return [_normal(others[0], 1, 5)]

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        return [super().start(rows, offset)[0], -np.log(np.median(rows.weights))]

    def law(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        shape = rows.weights * np.exp(others[0])
        return _stats().gamma(shape, scale=self.mean(eta) / shape)


FAMILIES: dict[str, Likelihood] = {
    family.name: family
    for family in (Gaussian(), Student(), Binomial(), Poisson(), NegativeBinomial(), Gamma())
}
