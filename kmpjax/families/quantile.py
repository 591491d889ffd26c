"""Quantile regression, which models one quantile of y and assumes no distribution.

The posterior is a Gibbs posterior under a smoothed check loss, as in Fasiolo and others (2021). A
first fit of the centre and the spread sets how far each row's loss is smoothed, and its weight.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn, Self

import jax
import numpy as np
from jax import Array
from scipy.special import expit, ndtri

from kmpjax.data.columns import is_number
from kmpjax.families.base import AbstractFamily
from kmpjax.families.calibration import Calibration, QuickFit, Sandwich
from kmpjax.families.checks import Checks
from kmpjax.families.coding import ResponseCoding
from kmpjax.families.location_scale import LOCATION, robust_units
from kmpjax.families.observations import Arguments, Observations, Standardised
from kmpjax.formula.frame import Covariate
from kmpjax.model.arrays import Leaf

_LEAST_BEYOND = 3  # rows that are expected on the thinner side of the quantile
# The loss is smoothed over this many of the tail's own scales, times (edf / n)**(1 / 3). More
# would lower the variance, but lean on the noise's having one shape everywhere.
_SMOOTHING = 1.5
_NARROWING, _MOST_NARROWINGS = 3.0, 3  # of the smoothing, where it is seen to bias the fit
_CLEAR = 3.0  # standard errors, past which a bias is seen
_LEAST_SPREAD = 1e-6  # relative to the spread of y, which float32 can still tell from zero
_FURTHEST = 4.0  # in mean absolute residuals. No row pulls the first fit from further away.


class _Losses(NamedTuple):
    """The rows of a quantile fit, each with its smoothed check loss.

    A row's loss is `weights * (share * u + softplus(-u))`, where `u = (y - eta) * sharpness`.
    """

    y: Leaf
    weights: Leaf
    sharpness: Leaf
    share: Leaf
    first_fit: Leaf
    counts: Leaf  # of the identical observations that each row stands for
    narrowings: Leaf  # how often the smoothing has been narrowed

    def slopes(self, eta: np.ndarray, quantile: float) -> tuple[np.ndarray, ...]:
        """Return each row's curvature and slope in u, and what smoothing takes from that slope."""
        below = expit((eta - self.y) * self.sharpness)
        slope = self.share - below
        return below * (1 - below), slope, quantile - (self.y < eta) - slope


def _quantile(values: np.ndarray, share: Any, weights: np.ndarray) -> Any:
    return np.quantile(values, share, weights=weights, method="inverted_cdf")


def _standard_residuals(
    y: np.ndarray, weights: np.ndarray, fit: QuickFit
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Return standardised residuals, the fitted centre and spread of y, and the centre's edf."""
    centre, spread, log_spread = 0 * y, np.ones(len(y)), 0 * y
    for _ in range(3):
        bounded = centre + (y - centre).clip(-_FURTHEST * spread, _FURTHEST * spread)
        centre, edf = fit(bounded, weights / (spread / np.average(spread, 0, weights)) ** 2)
        size = abs(y - centre) / np.exp(log_spread) + _LEAST_SPREAD
        typical = np.average(np.minimum(size, _quantile(size, 0.98, weights)), 0, weights)
        log_spread, _ = fit(log_spread + np.minimum(size / typical, _FURTHEST) - 1, weights)
        spread = typical * np.exp(log_spread)
    z = (y - centre) / spread / max(1 - edf / weights.sum(), 0.1) ** 0.5
    return z, centre, spread, edf


def _sparsity(z: np.ndarray, share: float, weights: np.ndarray) -> float:
    """Return one over the density at a quantile, with Hall and Sheather's bandwidth."""
    normal = ndtri(share)
    reach = (0.917 * np.exp(-(normal**2)) / (2 * normal**2 + 1) / weights.sum()) ** (1 / 3)
    reach = min(reach, 0.8 * min(share, 1 - share))
    return max(np.ptp(_quantile(z, [share - reach, share + reach], weights)) / (2 * reach), 0.1)


@dataclass(frozen=True)
class _Calibration(Calibration):
    family: Any

    def _balanced(self, rows: _Losses, z: np.ndarray) -> _Losses:
        """Return the losses with their share and weight set, from residuals z in smoothing widths.

        The share makes the slope average zero at the residuals' quantile, which removes the bias
        that smoothing would add if the noise had one shape. The weight makes the loss's curvature
        the variance of its slope, as in a likelihood.
        """
        n = rows.counts.sum()
        weights = rows.weights * n / rows.weights.sum()
        below = expit((place := _quantile(z, self.family.quantile, weights)) - z)
        share, curvature = weights @ below / n, weights @ (below * (1 - below))
        variance = weights**2 / rows.counts @ (below - share) ** 2
        weight = curvature / (variance + curvature / n)  # the last is for data with no noise
        first_fit = rows.first_fit + place / rows.sharpness
        return rows._replace(weights=weight * weights, share=0 * z + share, first_fit=first_fit)

    def first(self, rows: Observations, fit: QuickFit) -> _Losses:
        n = (counts := self.family.coding.repeats(rows.weights)).sum()
        weights = rows.weights * n / rows.weights.sum()
        z, centre, spread, edf = _standard_residuals(rows.y, weights, fit)
        sparsity = _sparsity(z, self.family.quantile, weights)
        width = _SMOOTHING * (edf / n) ** (1 / 3) * self.family.thinner * sparsity
        losses = _Losses(rows.y, weights, 1 / (width * spread), None, centre, counts, 0 * z)
        return self._balanced(losses, z / width)

    def again(self, rows: _Losses, eta: Callable[[], np.ndarray], fit: QuickFit) -> _Losses | None:
        """Return narrower losses if the smoothing biases the slope or the curvature, or else None.

        Smoothing causes bias where it reaches an atom of y, or where the noise changes its shape.
        """
        curvature, _, bias = rows.slopes(fitted := eta(), self.family.quantile)
        narrower = rows._replace(
            sharpness=_NARROWING * rows.sharpness, first_fit=fitted, narrowings=rows.narrowings + 1
        )
        gap = curvature - _NARROWING * narrower.slopes(fitted, self.family.quantile)[0]
        weights = rows.weights * rows.counts.sum() / rows.weights.sum()
        variance = lambda values: weights**2 / rows.counts @ values**2
        explained, edf = fit(bias / (bias.std() or 1), weights)
        statistic = weights @ (bias * explained) * bias.std() * weights.sum()
        tilted = statistic > variance(bias) * (edf + _CLEAR * (2 * edf) ** 0.5)
        bent = abs(weights @ gap) > _CLEAR * variance(gap) ** 0.5
        if rows.narrowings[0] == _MOST_NARROWINGS or not (tilted or bent):
            return None
        return self._balanced(narrower, (rows.y - fitted) * narrower.sharpness)

    def sandwich(self, rows: _Losses, etas: Iterable[np.ndarray]) -> Sandwich:
        """Return each row's terms of the sandwich, averaged over some draws of eta.

        The variance is the check loss's, since the share is set by the residuals' quantile.
        """
        totals, count = np.zeros((3, len(rows.y))), 0
        for eta in etas:
            curvature, slope, bias = rows.slopes(eta, self.family.quantile)
            totals, count = totals + [curvature, (slope + bias) ** 2, bias], count + 1  # noqa: RUF005
        gain = rows.weights * rows.sharpness
        scales = [gain * rows.sharpness, gain**2 / rows.counts, gain]
        curvature, variance, bias = totals / count * scales
        near = rows.weights * totals[0] + 1e-100
        return Sandwich(curvature, variance, bias, near.sum() ** 2 / (near**2 / rows.counts).sum())

    def first_fit(self, rows: Any) -> np.ndarray:
        """Return the first fit of the quantile, since far from it the loss has no curvature."""
        return rows.first_fit


class _Coding(ResponseCoding):
    sides = ("weights",)
    suggested = False

    def standardise(self, rows: Observations, offset: np.ndarray) -> Standardised:
        units = robust_units(rows.y - offset, rows.weights)
        y = (rows.y - offset - units.centre) / units.factor
        return Standardised(rows._replace(y=y), 0 * y, [units])

    def repeats(self, weights: np.ndarray) -> np.ndarray:
        """Return the weights if all are whole numbers, which count rows, or else ones.

        Any other weights are sampling weights, whose overall size means nothing.
        """
        return np.ones_like(weights) if (weights % 1).any() else weights

    def describe(self, response: Covariate, rows: Observations) -> str:
        return f"the {self.family.quantile:g} quantile"


class _Checks(Checks):
    def refuse_row_effects(self, term: str) -> None:
        raise ValueError(f"{term} has a level for each row, so it would fit every row exactly.")

    def saturated(self, rows: Observations, *others: np.ndarray) -> None:
        return None

    def remarks(self, rows: Observations, arguments: Arguments) -> list[str]:
        share = np.average(rows.y < arguments[0], weights=rows.weights)
        return [f"rows below the fit: {100 * share:.1f}%"]


@dataclass(frozen=True)
class Quantile(AbstractFamily, name="quantile", coding=_Coding, checks=_Checks):
    """The family for one quantile of y, whose log likelihood is minus a smoothed check loss."""

    arguments, has_distribution, predicts = (LOCATION,), False, "quantile"

    quantile: float = field(default=0.5, compare=False)  # the sampler has it in its rows

    def configured(self, link: Any = None, quantile: Any = None) -> Self:
        quantile = self.quantile if quantile is None else quantile
        if not (is_number(quantile) and 0 < quantile < 1):
            raise ValueError(f"quantile must be one number between 0 and 1, not {quantile!r}.")
        return super().configured(link).changed(quantile=float(quantile))

    @property
    def calibration(self) -> Calibration:
        return _Calibration(self)

    @property
    def thinner(self) -> float:
        """The share of the rows that lie on the thinner side of the quantile."""
        return min(self.quantile, 1 - self.quantile)

    def suited_to(self, response: Covariate, rows: Observations, modelled: Collection[str]) -> Self:
        n = self.coding.repeats(rows.weights).sum()
        if (beyond := n * self.thinner) < _LEAST_BEYOND - 1e-9:
            raise ValueError(
                f"Of {n:.0f} rows, about {beyond:.2g} lie beyond the {self.quantile:g} "
                f"quantile, and a fit needs {_LEAST_BEYOND}. Use a less extreme quantile, or "
                "assume a distribution, and take its predict_interval."
            )
        return self

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        return [_quantile(rows.y, self.quantile, rows.weights)]

    def log_likelihood(self, rows: Any, eta: Array, *others: Array) -> Array:
        u = (rows.y - eta) * rows.sharpness
        return -rows.weights * (rows.share * u + jax.nn.softplus(-u))

    def distribution(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> NoReturn:
        raise ValueError(
            "A quantile fit has no distribution for a new response. For an interval, fit two "
            "quantiles. To compare fits, take the check loss on rows that were held out."
        )
