"""Rank-normalised R-hat and ESS (Vehtari and others, 2021), for NumPy or JAX arrays.

The values equal ArviZ's `rhat` and bulk `ess`. They are computed here because ArviZ's and NumPyro's
run on the host alone, and because R-hat must also serve nested chains (Margossian and others).
"""

from typing import NamedTuple

import chex
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from scipy.fft import next_fast_len
from scipy.special import ndtri

from kmpjax.model.arrays import AnyArray
from kmpjax.model.runs import Runs, running_minimum


class Diagnostics(NamedTuple):
    """Convergence diagnostics of a fit, taken over its parameters and its curves on a grid.

    Attributes:
        rhat: The worst rank-normalised split R-hat. For subchains it is the nested R-hat.
        ess: The smallest bulk effective sample size.
        divergences: The number of iterations in which an HMC trajectory diverged.
    """

    rhat: float
    ess: float
    divergences: int

    @property
    def error(self) -> float:
        """The largest Monte Carlo error of a posterior mean, in posterior sds."""
        return self.ess**-0.5


class ErrorEstimate(NamedTuple):
    """The diagnostics of an approximate posterior, which has no chains.

    Attributes:
        error: An estimate of the largest error of a posterior mean, in posterior sds.
        rhat: None.
        ess: None.
        divergences: None.
    """

    error: float
    rhat: None = None
    ess: None = None
    divergences: None = None


def _normal_scores(values: AnyArray) -> AnyArray:
    """Return each series' values as normal quantiles of their ranks. Ties share their mean rank."""
    xp, flat = values.__array_namespace__(), values.reshape(len(values), -1)
    size, order = flat.shape[1], xp.argsort(flat, axis=1, stable=False)
    first, last = Runs.of(xp.take_along_axis(flat, order, axis=1))
    table = ndtri((np.arange(2 * size) / 2 + 5 / 8) / (size + 1 / 4))
    scores = xp.asarray(table, dtype=values.dtype)[first + last]
    if not isinstance(values, np.ndarray):
        return lax.sort_key_val(order, scores)[1].reshape(values.shape)
    unsorted = np.empty_like(scores)
    np.put_along_axis(unsorted, order, scores, 1)
    return unsorted.reshape(values.shape)


def _rhat(values: AnyArray) -> AnyArray:
    """Return the nested R-hat of each series, from (series, chains, subchains, draws).

    With one subchain in each chain, this is the usual R-hat.
    """
    subchains, draws = values.shape[2:]
    within = values.var(3, ddof=1).mean((1, 2))
    if subchains > 1:
        within = within + values.mean(3).var(2, ddof=1).mean(1)
    between = values.mean((2, 3)).var(1, ddof=1)
    return (1 - 1 / (subchains * draws) + between / within) ** 0.5


def _ess(values: AnyArray) -> AnyArray:
    """Return the ESS by Geyer's initial monotone sequence, from (series, chains, draws)."""
    xp, (count, chains, draws) = values.__array_namespace__(), values.shape
    means, length = values.mean(2, keepdims=True), next_fast_len(2 * draws, real=True)
    power = (abs(xp.fft.rfft(values - means, length)) ** 2).mean(1)
    covariance = xp.fft.irfft(power, length)[:, :draws] / draws
    within = covariance[:, :1] * draws / (draws - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(1, ddof=1))
    correlation = xp.where(xp.arange(draws) == 0, 1, correlation)

    lags = correlation[:, : 2 * max((draws - 1) // 2, 1)].reshape(count, -1, 2)
    even, pairs = lags[..., 0], lags.sum(2)
    falling, place = running_minimum(pairs), xp.arange(pairs.shape[1])
    last = xp.minimum((falling > 0).sum(1, keepdims=True), len(place) - 1)
    # The even lag of the pair that ends the sum lowers the variance for antithetic chains.
    tail = xp.where((place == last) & ((even > 0) | (pairs >= 0)), even, 0)
    time = 2 * xp.where(place < last, falling, 0).sum(1) + tail.sum(1) - 1
    return chains * draws / xp.maximum(time, 1 / float(np.log10(chains * draws)))


def rhat_and_ess(values: AnyArray, fixed: ArrayLike = False) -> tuple[AnyArray, AnyArray]:
    """Return R-hat and the bulk ESS of each series, from (series, chains, subchains, draws).

    A chain's subchains must have had one starting point. A series that never moves gets an infinite
    R-hat and an ESS of one. A series that the model holds `fixed` gets an R-hat of one and an
    infinite ESS.
    """
    chex.assert_rank(values, 4)
    xp, half = values.__array_namespace__(), values.shape[3] // 2
    split = xp.concat([values[..., :half], values[..., -half:]], axis=1)
    # These rank as the distances from the median do, but rounding cannot part the middle two.
    ordered, middle = xp.sort(split.reshape(len(split), 1, 1, -1)), split[0].size // 2
    folded = xp.maximum(split - ordered[..., middle, None], ordered[..., middle - 1, None] - split)
    with np.errstate(all="ignore"):
        bulk = _normal_scores(split)
        rhat = xp.fmax(_rhat(bulk), _rhat(_normal_scores(folded)))
        ess = _ess(bulk.reshape(len(bulk), -1, half))
    stuck = xp.isnan(rhat)
    rhat, ess = xp.where(stuck, xp.inf, rhat), xp.where(stuck, 1, ess)
    return xp.where(fixed, 1, rhat), xp.where(fixed, xp.inf, ess)
