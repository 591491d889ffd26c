"""The panel in which one term is drawn."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kmpjax.formula.frame import Values
from kmpjax.results import bands, plots
from kmpjax.results.bands import Band
from kmpjax.results.plots import Axes
from kmpjax.terms.part import TermDraws

_MARGIN = 0.4  # of the band's height, above it and below, in which residuals are shown


class Panel(NamedTuple):
    ax: Axes
    name: str
    level: float
    draws: TermDraws
    fitted: Values  # on all the rows of the fit
    shown: Values  # on those that are drawn
    effect: Callable[[Values], np.ndarray]  # the term's draws, (m, S)
    mean_effect: Callable[[Values], np.ndarray]  # their mean, (m,)
    working: np.ndarray | None = None  # the working residuals of the rows that are drawn
    label: str | None = None  # for a legend, where several terms share the axes

    def band(self, values: Values) -> Band:
        return bands.pointwise(self.effect(values), self.level)

    def residuals(self, x: np.ndarray, values: Values, band: Band, rows: Any = slice(None)) -> None:
        """Draw the term at `values` plus the working residuals, against x, for some of the rows."""
        if self.working is None:
            return
        x, y = x[rows], (self.mean_effect(values) + self.working)[rows]
        x, y = x[np.isfinite(y)], y[np.isfinite(y)]
        plots.dots(self.ax, x, y, s=6, alpha=float(np.clip(80 / max(len(y), 1), 0.08, 0.35)))
        low, high = band.lower.min(), band.upper.max()
        if high > low:
            reach = _MARGIN * (high - low)
            ends = max(y.min(initial=low), low - reach), min(y.max(initial=high), high + reach)
            self.ax.set_ylim(ends[0] - reach / 8, ends[1] + reach / 8)

    def coefficients(self) -> Band:
        coefficients = self.draws["coefficients"]
        return bands.pointwise(coefficients.reshape(-1, coefficients.shape[2]).T, self.level)
