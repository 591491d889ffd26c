"""Leave-one-out cross-validation, by Pareto-smoothed importance sampling.

The package arviz-stats has the same method, but takes over a second to import. That is longer than
most fits, and `fit(select="loo")` would pay it in every process.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

RELIABLE_K = 0.7  # the highest Pareto k at which Vehtari and others trust an estimate


class LooScope(NamedTuple):
    """The responses that were predicted, and the way in which they were left out."""

    task: str  # "rows", "groups" or "forecasts"
    responses: list[np.ndarray]  # y, and the columns that change what its density means
    rows: np.ndarray  # their numbers among the fitted rows
    groups: np.ndarray | None = None  # the group of each row, if groups were left out

    def difference(self, other: "LooScope") -> str | None:
        """Return words for what sets two scopes of equal length apart, or None if nothing does."""
        ours, theirs = self.responses, other.responses
        if len(ours) != len(theirs) or not np.allclose(
            np.sort(ours[0]), np.sort(theirs[0]), atol=0
        ):
            return "another response, or another transform of it"
        if not (np.array_equal(self.rows, other.rows) and np.allclose(ours[0], theirs[0], atol=0)):
            return "other rows, or rows in another order"
        same = all(map(np.allclose, ours, theirs))
        return None if same else "responses with other weights, trials or censoring"


class _Figures(NamedTuple):
    elpd: float
    se: float
    pareto_k: np.ndarray
    pointwise: np.ndarray


class Loo(_Figures):
    """The result of cross-validation, by importance sampling or by refits.

    Attributes:
        elpd: The expected log predictive density, summed over the rows. Higher is better.
        se: The standard error of `elpd`.
        pareto_k: Each row's Pareto k. Above 0.7, that row's estimate is unreliable. Refits need no
            importance sampling, and have zeros.
        pointwise: Each row's part of `elpd`. Forecasts leave out the rows of the first stretch.
    """

    _scope: LooScope | None = None

    @classmethod
    def of(cls, pointwise: np.ndarray, pareto_k: np.ndarray, scope: LooScope) -> "Loo":
        """Return the result for the rows of a scope, given each one's elpd and Pareto k."""
        loo = cls(float(pointwise.sum()), error_of_sum(pointwise, scope), pareto_k, pointwise)
        loo._scope = scope
        return loo


def error_of_sum(values: np.ndarray, scope: LooScope | None) -> float:
    """Return the standard error of a sum over rows, which are independent unless in one group."""
    totals = values if scope is None or scope.groups is None else np.bincount(scope.groups, values)
    return float(totals.std() * len(totals) ** 0.5)


def _pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each sorted row's generalised Pareto shape and scale (Zhang and Stephens, 2009)."""
    n = excess.shape[1]
    size = 30 + int(n**0.5)
    quartile = excess[:, int(n / 4 + 0.5) - 1, None]
    b = (1 - np.sqrt(size / (np.arange(size) + 0.5))) / (3 * quartile) + 1 / excess[:, -1:]
    k = np.log1p(-b[..., None] * excess[:, None]).mean(-1)
    b = (b * softmax(n * (np.log(-b / k) - k - 1), axis=1)).sum(1)
    k = np.log1p(-b[:, None] * excess).mean(1)
    return (n * k + 5) / (n + 10), -k / b  # the shape is shrunk toward 1 / 2


def psis_loo(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's leave-one-out elpd and Pareto k, from a log likelihood of (rows, draws).

    The method is Pareto-smoothed importance sampling (Vehtari and others, 2024).
    """
    size = log_likelihood.shape[1]
    tail = math.ceil(min(size / 5, 3 * size**0.5))
    ordered = np.sort(-log_likelihood, axis=1)
    weights = np.exp(ordered - ordered[:, -1:])
    cutoff, k = weights[:, -tail - 1, None], np.full(len(weights), np.inf)
    if tail > 4:
        with np.errstate(all="ignore"):
            k, scale = _pareto(np.maximum(weights[:, -tail:] - cutoff, 1e-300))
            levels = np.log1p(-(np.arange(tail) + 0.5) / tail)
            smooth = cutoff + (scale / k)[:, None] * np.expm1(-k[:, None] * levels)
        fitted = np.isfinite(smooth).all(1)
        weights[fitted, -tail:], k[~fitted] = np.minimum(smooth[fitted], 1), np.inf
    return logsumexp(-ordered, b=weights, axis=1) - np.log(weights.sum(1)), k
