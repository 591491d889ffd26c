"""The panel in which one term is drawn."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kmpjax.formula.frame import Covariate, Values
from kmpjax.results import bands, plots
from kmpjax.results.bands import Band
from kmpjax.results.plots import Axes
from kmpjax.terms.part import TermDraws

_MARGIN = 0.4  # of the band's height, above it and below, in which residuals are shown
_BIN_WEIGHT, _MOST_BINS = 4, 40  # events in a bin of pooled residuals, and the most bins


def _pooled(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the middle x and the weighted mean y of bins along x that have similar weights."""
    order, count = np.argsort(x), np.clip(weights.sum() // _BIN_WEIGHT, 3, _MOST_BINS)
    x, y, weights = x[order], y[order], weights[order]
    places = count * (np.cumsum(weights) - weights / 2) / weights.sum()
    bins, starts = np.unique(np.floor(places), return_index=True)
    means = np.add.reduceat(weights * y, starts) / np.add.reduceat(weights, starts)
    return x[np.searchsorted(places, bins + 0.5).clip(None, len(x) - 1)], means


class Panel(NamedTuple):
    """The axes in which one term is drawn, with the draws and the data that its plot needs."""

    ax: Axes
    name: str
    level: float
    draws: TermDraws
    fitted: Values  # on all the rows of the fit
    shown: Values  # on the rows that are drawn
    effect: Callable[[Values], np.ndarray]  # the term's draws, (m, S)
    mean_effect: Callable[[Values], np.ndarray]  # the term's posterior mean, (m,)
    working: np.ndarray | None = None  # the working residuals of the rows that are drawn
    pooling: np.ndarray | None = None  # their weights, if they say little until they are averaged
    label: str | None = None  # for a legend, where several terms share the axes

    def band(self, values: Values) -> Band:
        """Return the term's pointwise band at these covariate values."""
        return bands.pointwise(self.effect(values), self.level)

    def residuals(self, x: np.ndarray, values: Values, band: Band, rows: Any = slice(None)) -> None:
        """Draw the partial residuals of the selected `rows` against x, and frame the `band`.

        A partial residual is the term's mean at `values`, plus the working residual.
        """
        if self.working is None:
            return
        x, y = x[rows], (self.mean_effect(values) + self.working)[rows]
        x, y = x[seen := np.isfinite(y)], y[seen]
        if self.pooling is not None:
            x, y = _pooled(x, y, self.pooling[rows][seen])
        few = np.clip(12 / max(len(y), 1) ** 0.5, 0.2, 0.8)
        plots.dots(self.ax, x, y, s=4 + 12 * few, alpha=few)
        low, high = band.lower.min(), band.upper.max()
        if high > low:
            reach = _MARGIN * (high - low)
            ends = max(y.min(initial=low), low - reach), min(y.max(initial=high), high + reach)
            self.ax.set_ylim(ends[0] - reach / 8, ends[1] + reach / 8)

    def coefficients(self) -> Band:
        """Return the posterior mean and an interval for each of the term's coefficients."""
        coefficients = self.draws["coefficients"]
        return bands.pointwise(coefficients.reshape(-1, coefficients.shape[2]).T, self.level)

    def in_order_of_effect(self, factor: Covariate) -> None:
        """Draw an interval for the coefficient of each level of a factor, from the lowest up."""
        band = self.coefficients()
        order = np.argsort(band.mean)
        plots.intervals(self.ax, Band(*(a[order] for a in band)), [factor.levels[i] for i in order])
        self.ax.set_xlabel(f"{plots.plain(factor.text)}, in order of effect")
