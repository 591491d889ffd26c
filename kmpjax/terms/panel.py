"""The panel in which one term is drawn."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from kmpjax.formula.frame import Values
from kmpjax.results import bands, plots
from kmpjax.results.bands import Band
from kmpjax.results.plots import Axes, plain
from kmpjax.terms.part import TermDraws

_MOST_LABELS = 30  # along an axis. More could not be read.


class Panel(NamedTuple):
    ax: Axes
    name: str
    level: float
    draws: TermDraws
    fitted: Values  # on all the rows of the fit
    shown: Values  # on those that are drawn
    effect: Callable[[Values], np.ndarray]  # the term's draws, (m, S)
    mean_effect: Callable[[Values], np.ndarray]  # their mean, (m,)
    working: np.ndarray | None  # the working residuals of the rows that are drawn
    wild_share: float  # of those, at each end, that may not set the panel's range

    def band(self, values: Values) -> Band:
        return bands.pointwise(self.effect(values), self.level)

    def residuals(self, x: np.ndarray, values: Values, band: Band, rows: Any = slice(None)) -> None:
        """Draw the term at `values` plus the working residuals, against x, for some of the rows."""
        if self.working is None:
            return
        x, y = x[rows], (self.mean_effect(values) + self.working)[rows]
        x, y = x[np.isfinite(y)], y[np.isfinite(y)]
        plots.dots(self.ax, x, y)
        low, high = np.quantile(y, [self.wild_share, 1 - self.wild_share]) if len(y) else (0, 0)
        low, high = min(low, band.lower.min()), max(high, band.upper.max())
        if high > low:
            self.ax.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))

    def intervals(self, band: Band, labels: Sequence[str]) -> None:
        """Draw an interval for each label."""
        ax, places, few = self.ax, np.arange(len(labels)), len(labels) <= _MOST_LABELS
        ax.vlines(places, band.lower, band.upper, linewidth=2 if few else 0.5)
        ax.plot(places, band.mean, "o" if few else "-", markersize=4)
        ax.set_xlim(-0.6, len(labels) - 0.4)
        if few:
            slant = {"rotation": 35, "ha": "right"} if sum(map(len, labels)) > 36 else {}
            ax.set_xticks(places, map(plain, labels), fontsize="small", **slant)

    def coefficients(self) -> Band:
        coefficients = self.draws["coefficients"]
        return bands.pointwise(coefficients.reshape(-1, coefficients.shape[2]).T, self.level)
