"""One quantile of y, with no law for the rest.

The posterior is a Gibbs posterior under a smoothed check loss, as in Fasiolo and others (2021). A
first fit of the centre and the spread sets how far each row's loss is smoothed, and its weight.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn, Self

import jax
import numpy as np
from jax import Array
from scipy.special import expit, ndtri

from kmpjax.data.columns import is_number
from kmpjax.families.base import AbstractFamily, Arguments, Observations, QuickFit, Standardised
from kmpjax.families.location_scale import LOCATION, robust_units
from kmpjax.formula.frame import Covariate
from kmpjax.model.arrays import Leaf

_LEAST_BEYOND = 3  # rows that are expected on the thinner side of the quantile
# The loss is smoothed over this many of the tail's own scales, times (edf / n)**(1 / 3). More
# would lower the variance, but lean on the noise's having one shape everywhere.
_SMOOTHING = 1.5
_LEAST_SPREAD = 1e-6  # in the units of y's own, which float32 can still tell from zero
_FURTHEST = 4.0  # in mean absolute residuals. No row pulls the first fit from further away.


class _Losses(NamedTuple):
    """A row's is `weights * (share * u + softplus(-u))`, where `u = (y - eta) * sharpness`."""

    y: Leaf
    weights: Leaf
    sharpness: Leaf
    share: Leaf
    first_fit: Leaf


def _standard_residuals(
    y: np.ndarray, weights: np.ndarray, fit: QuickFit
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """They, their centre and spread, and the centre's degrees of freedom."""
    centre, spread, log_spread = 0 * y, np.ones(len(y)), 0 * y
    for _ in range(3):
        bounded = centre + (y - centre).clip(-_FURTHEST * spread, _FURTHEST * spread)
        centre, edf = fit(bounded, weights / (spread / spread.mean()) ** 2)
        size = abs(y - centre) / np.exp(log_spread) + _LEAST_SPREAD
        typical = np.minimum(size, np.quantile(size, 0.98)).mean()
        log_spread, _ = fit(log_spread + np.minimum(size / typical, _FURTHEST) - 1, weights)
        spread = typical * np.exp(log_spread)
    return (y - centre) / spread / max(1 - edf / len(y), 0.1) ** 0.5, centre, spread, edf


def _sparsity(z: np.ndarray, share: float) -> float:
    """One over the density at a quantile, with Hall and Sheather's bandwidth."""
    normal = ndtri(share)
    reach = (0.917 * np.exp(-(normal**2)) / (2 * normal**2 + 1) / len(z)) ** (1 / 3)
    reach = min(reach, 0.8 * min(share, 1 - share))
    return max(np.ptp(np.quantile(z, [share - reach, share + reach])) / (2 * reach), 0.1)


@dataclass(frozen=True)
class Quantile(AbstractFamily, name="quantile"):
    arguments, suggested, has_law = (LOCATION,), False, False
    predicts = "quantile"

    quantile: float = field(default=0.5, compare=False)  # the sampler has it in its rows

    def configured(self, link: Any = None, quantile: Any = None) -> Self:
        quantile = self.quantile if quantile is None else quantile
        if not (is_number(quantile) and 0 < quantile < 1):
            raise ValueError(f"quantile must be one number between 0 and 1, not {quantile!r}.")
        return super().configured(link).changed(quantile=float(quantile))

    @property
    def _thinner(self) -> float:
        return min(self.quantile, 1 - self.quantile)

    def suited_to(self, response: Covariate, rows: Observations, modelled: Sequence[int]) -> Self:
        if (beyond := len(rows.y) * self._thinner) < _LEAST_BEYOND - 1e-9:
            raise ValueError(
                f"Of {len(rows.y)} rows, about {beyond:.2g} lie beyond the {self.quantile:g} "
                f"quantile, and a fit needs {_LEAST_BEYOND}. Use a less extreme quantile, or "
                "assume a law, and take its predict_interval."
            )
        return self

    def check_saturated(self, term: str) -> None:
        raise ValueError(f"{term} has a level for each row, so it would fit every row exactly.")

    def standardise(self, rows: Observations, offset: np.ndarray) -> Standardised:
        units = robust_units(rows.y - offset, rows.weights)
        y = (rows.y - offset - units.centre) / units.factor
        return Standardised(rows._replace(y=y), 0 * y, [units])

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        return [np.quantile(rows.y, self.quantile)]

    def calibrated(self, rows: Observations, fit: QuickFit) -> _Losses:
        """The weight makes the loss's curvature the variance of its slope, as in a likelihood.

        The share makes that slope average zero at the residuals' quantile, which removes the bias
        that smoothing would add.
        """
        weights, n = rows.weights / rows.weights.mean(), len(rows.y)
        z, centre, spread, edf = _standard_residuals(rows.y, weights, fit)
        width = _SMOOTHING * (edf / n) ** (1 / 3) * self._thinner * _sparsity(z, self.quantile)
        place = np.quantile(z, self.quantile, weights=weights, method="inverted_cdf")
        below = expit((place - z) / width)
        share = weights @ below / n
        curvature, variance = weights @ (below * (1 - below)), weights**2 @ (below - share) ** 2
        weight = curvature / (variance + curvature / n)  # the last is for data with no noise
        first_fit = centre + place * spread
        return _Losses(rows.y, weight * weights, 1 / (width * spread), np.full(n, share), first_fit)

    def first_fit(self, rows: Any) -> np.ndarray:
        """Far from it, the loss has no curvature."""
        return rows.first_fit

    def log_likelihood(self, rows: Any, eta: Array, *others: Array) -> Array:
        u = (rows.y - eta) * rows.sharpness
        return -rows.weights * (rows.share * u + jax.nn.softplus(-u))

    def law(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> NoReturn:
        raise ValueError(
            "A quantile fit has no law for a new response. For an interval, fit two quantiles. "
            "To compare fits, take the check loss on rows that were held out."
        )

    def saturated(self, rows: Observations) -> None:
        return None

    def remarks(self, rows: Observations, arguments: Arguments) -> list[str]:
        share = np.average(rows.y < arguments[0], weights=rows.weights)
        return [f"rows below the fit: {100 * share:.1f}%"]

    def describe(self, response: Covariate, rows: Observations) -> str:
        return f"the {self.quantile:g} quantile"
