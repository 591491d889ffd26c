"""Adapting a curve's axis and cells to its partial residuals under a pilot fit."""

import numpy as np

from kmpjax.data.noise import neighbour_sigma
from kmpjax.runtime.plans import Plan
from kmpjax.terms.part import Working
from kmpjax.terms.smooth import resolution
from kmpjax.terms.smooth.axes import choose_axis
from kmpjax.terms.smooth.margin import Margin
from kmpjax.terms.smooth.partial import Partial

_MOST_WRITTEN = 2**18  # rows after counts are expanded: far more than the finest cells resolve


def partial_residuals(
    x: np.ndarray, fitted: np.ndarray, multiplier: np.ndarray, working: Working
) -> Partial:
    """Return noisy estimates of a curve at each x, given the `fitted` curve times `multiplier`."""
    rows = np.flatnonzero(multiplier**2 * working.weights > 1e-200)
    # Each row is repeated as often as it counts, since cells and features are sized in rows.
    copies = (working.counts * min(_MOST_WRITTEN / working.counts.sum(), 1)).round().clip(1)
    rows = rows[np.argsort(x[rows])]
    rows = rows.repeat(copies[rows].astype(int))
    y = (working.residuals + fitted)[rows] / multiplier[rows]
    x, weights = x[rows], (working.weights / copies)[rows] * multiplier[rows] ** 2
    # A first fit that misses a sharp feature takes it for noise, and neighbouring rows do not.
    variance = np.clip(neighbour_sigma(x, y, weights) ** 2, *working.dispersion)
    least = 1e-8 * np.var(y) * np.median(weights) + 1e-8
    partial = Partial(x, weights / max(variance, least), y)
    return partial.robust() if working.normal else partial


def suited_margin(
    margin: Margin, partial: Partial, choices: tuple[int, ...], may_bend: bool
) -> Plan[tuple[Margin, np.ndarray]]:
    """Return a margin that suits some partial residuals, and each cell's least feature width.

    The number of cells is one of the `choices`. The axis can change only if `may_bend` is true.
    """
    axis, binned = margin.axis, partial.binned()
    if may_bend:
        axis = yield from choose_axis(axis, binned)
    t = axis(binned.x)
    windows = yield from resolution.rough_windows(binned._replace(x=t))
    cells = resolution.choose_cells(t, windows, margin.cells.periodic, choices)
    finest = resolution.finest_features(axis(partial.x), windows, cells)
    return margin._replace(axis=axis, cells=cells), finest
