"""The Tweedie family, for amounts that may be exactly zero: a Poisson sum of gamma amounts.

The variance is dispersion * mean**power / weight. The density is Dunn and Smyth's series (2005).
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammainc, gammaln

from kmpjax.families.censoring import Censorable
from kmpjax.families.checks import Checks
from kmpjax.families.coding import ResponseCoding, Value
from kmpjax.families.counts import log_rate
from kmpjax.families.numerics import stirling_error
from kmpjax.families.observations import Arguments, Observations, Rescaling, Standardised
from kmpjax.families.parameters import LOG, LOGIT, Link, Parameter, normal_prior
from kmpjax.families.tails import Tails, gamma_tails
from kmpjax.formula.frame import Covariate
from kmpjax.results.bands import Band

# Near a power of 1 the distribution becomes a lattice, and near 2 a gamma. The series fails there.
_LEAST_POWER, _POWER_RANGE = 1.01, 0.98
_TERMS, _BEFORE = 24, 10  # of the series, and of them before its peak. They give about 7 digits.


def _power(value: Any) -> Any:
    return _LEAST_POWER + _POWER_RANGE * LOGIT.inverse(value)


def _half_deviance(rows: Observations, eta: Any, *others: Any) -> Any:
    xp, power, positive = eta.__array_namespace__(), _power(others[1]), rows.y > 0
    log_y = xp.where(positive, xp.log(xp.where(positive, rows.y, 1)), eta)
    high, low = (xp.expm1(order * (eta - log_y)) / order for order in (2 - power, 1 - power))
    miss = xp.where(positive, high - low, 1 / (2 - power))
    return rows.weights * xp.exp((2 - power) * log_y - others[0]) * miss


def _terms(peak: Any, shape: Any) -> tuple[Any, Any, Any]:
    """Return the series' log terms, each one's distance past the peak, and their stride."""
    xp = peak.__array_namespace__()
    stride = xp.maximum(xp.floor(1.1 * xp.sqrt(peak / (1 + shape))), 1)
    first = xp.maximum(xp.round(peak) - _BEFORE * stride, 1)
    # In the sampler, float32 has as many digits as the sum, and takes a fraction of the time.
    short = lambda a: xp.asarray(a, np.float32 if xp is jnp else float)
    strides = short(stride) * short(np.arange(_TERMS).reshape(-1, *[1] * peak.ndim))
    counts, past = short(first) + strides, short(first - peak) + strides
    r = past / short(peak)
    near = r * past * (1 / 2 - r * (1 / 6 - r * (1 / 12 - r * (1 / 20 - r * (1 / 30 - r / 42)))))
    divergence = xp.where(abs(r) < 0.05, near, counts * xp.log1p(r) - past)  # which would cancel
    errors = stirling_error(counts) + stirling_error(counts * short(shape))
    return -short(1 + shape) * divergence - errors, past, stride


def _log_sum(peak: Any, shape: Any) -> Any:
    terms, _, stride = _terms(peak, shape)
    xp, top = peak.__array_namespace__(), terms.max(0)
    return top + xp.log(xp.exp(terms - top).sum(0) * stride)


_traced_sum = jax.custom_jvp(_log_sum)


@_traced_sum.defjvp
def _slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Return the log sum and its tangent. One pass over the terms serves every direction."""
    (peak, shape), ones = primals, jnp.ones_like(primals[1])
    (terms, past, stride), (slopes, *_) = jax.jvp(lambda a: _terms(peak, a), (shape,), (ones,))
    # The derivative of a maximum tests equality, which fails if XLA computes the terms twice.
    sizes = jnp.exp(terms - (top := jax.lax.stop_gradient(terms).max(0)))
    total, by_peak, by_shape = ((sizes * a).sum(0) for a in (1, past, slopes))
    change = (1 + shape) / peak * by_peak * tangents[0] + by_shape * tangents[1]
    return top + jnp.log(total * stride), change / total


def _log_series(rows: Observations, *others: Any) -> Any:
    """Return log(y * density) at a mean equal to y, or zero where y is zero.

    A wide peak of the series is summed in strides.
    """
    xp, power, positive = others[0].__array_namespace__(), _power(others[1]), rows.y > 0
    shape, log_y = (2 - power) / (power - 1), xp.log(xp.where(positive, rows.y, 1))
    peak = rows.weights * xp.exp((2 - power) * log_y - others[0]) / (2 - power)
    total = (_traced_sum if xp is jnp else _log_sum)(peak, shape)
    return xp.where(positive, total + xp.log(xp.sqrt(shape) / (2 * np.pi)), 0)


class _CompoundPoisson(NamedTuple):
    rate: np.ndarray  # of the count
    shape: np.ndarray  # of each amount
    scale: np.ndarray

    def cdf(self, y: np.ndarray) -> np.ndarray:
        """Return P(Y <= y). Below zero it tails off, so that a quantile search meets no jump."""
        rate, shape, scale = self
        stride = np.maximum(np.floor(np.sqrt(rate / (1 + shape)) / 1.2), 1)
        first = np.maximum(np.floor(rate - 6 * rate**0.5), 1)
        total = np.exp(np.minimum(y, 0) / (shape * scale) - rate)
        for step in range(int(((rate + 6 * rate**0.5 + 8 - first) / stride).max())):
            count = first + step * stride
            chance = stride * np.exp(count * np.log(rate) - rate - gammaln(count + 1))
            total = total + chance * gammainc(count * shape, np.maximum(y, 0) / scale)
        return total

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> np.ndarray:
        counts = random_state.poisson(self.rate.clip(None, 1e18), size)
        return random_state.gamma(counts * self.shape, self.scale)


class _Coding(ResponseCoding):
    needs, weights_divide_variance = "numbers of at least 0", True

    def admits(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return y >= 0

    def standardise(self, rows: Observations, offset: np.ndarray) -> Standardised:
        unit = np.average(rows.y, weights=rows.weights) if self.family.one_power else 1.0
        typical = np.median(rows.weights)
        rescalings = [Rescaling(np.log(unit)), Rescaling(np.log(typical)), Rescaling()]
        rows = rows._replace(y=rows.y / unit, weights=rows.weights / typical)
        return Standardised(rows, offset, rescalings)

    def unstandardise(self, constants: list[Value], rescalings: Sequence[Rescaling]) -> list[Value]:
        eta, log_dispersion, power = super().unstandardise(constants, rescalings)
        return [eta, log_dispersion + (2 - _power(power)) * rescalings[0].centre, power]


class _Checks(Checks):
    def ranks(self, rows: Observations, distribution: Any) -> tuple[np.ndarray, np.ndarray]:
        low, high = super().ranks(rows, distribution)
        return np.where((rows.y == 0) & (rows.censored == 0), 0, low), high

    def saturated(self, rows: Observations, *others: np.ndarray) -> np.ndarray:
        return np.log(rows.y + 1e-300)


@dataclass(frozen=True)
class Tweedie(Censorable, name="tweedie", coding=_Coding, checks=_Checks):
    """The Tweedie distribution, with a mean under the log link, a dispersion and a power.

    Unless the power has a formula, the sampler's y is scaled to a mean of one. Otherwise the
    dispersion would swing with the power.
    """

    arguments = (
        Parameter("mean", LOG),
        Parameter("dispersion", LOG, normal_prior(0, 5), edf_score=0.5, coupled=True),
        Parameter("power", Link("logit(power - 1)", _power), normal_prior(0, 1.5), linear_sd=1.0),
    )
    advice: ClassVar[Mapping[str, str]] = {
        "uneven": 'Give the dispersion a formula, such as formulas={{"dispersion": "~ {}"}}.'
    }
    interval_draws = 100

    one_power: bool = field(default=True, compare=False)  # if not, y must keep its units

    def suited_to(self, response: Covariate, rows: Observations, modelled: Collection[str]) -> Self:
        if not rows.y.any():
            raise ValueError(f"{response.text} is zero in every row, so it has no amounts to fit.")
        return (
            super().suited_to(response, rows, modelled).changed(one_power="power" not in modelled)
        )

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        return [log_rate(rows, offset), np.log(rows.y.mean()) / 2, 0.0]

    def log_seen(self, rows: Observations, eta: Array, *others: Array) -> Array:
        return -_half_deviance(rows, eta, *others)

    def log_normaliser(self, rows: Observations, *others: Array) -> Array:
        series = _log_series(rows, *others)
        return jnp.where(rows.censored == 0, series, 0) if self.censoring else series

    def seen_density(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        series = _log_series(rows, *map(np.asarray, others))
        return series - np.log(np.where(rows.y > 0, rows.y, 1)) - _half_deviance(rows, eta, *others)

    def tails(self, rows: Observations, eta: Array, *others: Array) -> Tails:
        """Return the tails, as sums over the count of amounts near its likeliest value at y."""
        power, positive = _power(others[1]), rows.y > 0
        log_y = jnp.where(positive, jnp.log(jnp.where(positive, rows.y, 1)), eta)
        log_rate_at = lambda log: (
            jnp.log(rows.weights / (2 - power)) + (2 - power) * log - others[0]
        )
        own, shape = log_rate_at(eta), (2 - power) / (power - 1)
        peak = jax.lax.stop_gradient(jnp.exp(log_rate_at(log_y)))
        stride = jnp.maximum(jnp.floor(0.45 * peak**0.5), 1)
        steps = np.arange(_TERMS, dtype=eta.dtype).reshape(-1, *[1] * peak.ndim)
        counts = jnp.maximum(jnp.round(peak) - _BEFORE * stride, 1) + stride * steps
        excess = own - jnp.log(counts)
        constant = jnp.log(stride / jnp.sqrt(2 * np.pi * counts)) - stirling_error(counts)
        chances = constant - counts * (jnp.expm1(excess) - excess)
        each = gamma_tails(counts * shape, log_y - eta + excess)
        lower, upper = (jax.nn.logsumexp(chances + tail, 0) for tail in each)
        lower = jnp.where(positive, jnp.logaddexp(lower, -jnp.exp(own)), -jnp.exp(own))
        return Tails.from_one(jnp.where(log_y > eta, upper, lower), log_y > eta)

    def distribution(
        self, rows: Observations, eta: np.ndarray, *others: np.ndarray
    ) -> _CompoundPoisson:
        mean, power = self.mean(eta), _power(others[1])
        rate = rows.weights * mean ** (2 - power) * np.exp(-others[0]) / (2 - power)
        shape = (2 - power) / (power - 1)
        return _CompoundPoisson(rate, shape, mean / (rate * shape))

    def interval(self, rows: Observations, arguments: Arguments, level: float) -> Band:
        return Band(*(a.clip(0) for a in super().interval(rows, arguments, level)))
