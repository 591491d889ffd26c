"""Learn where a curve's cells should be fine, from its partial residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kmpjax.model import stacks
from kmpjax.model.splines import Cells
from kmpjax.terms.smooth.partial import Partial

_WIDEST = 1 / 14  # a cell, before the spare ones are spent
_NARROWEST = 1e-6  # a cell, as a share of the axis, which keeps its edges distinct
_GRADING = 0.5  # how fast cells may widen, so that neighbours differ by under two times
_SIGNIFICANT = 15.0  # a chi-square on two degrees of freedom
_SUPPORT = 13  # rows within one width of a feature
_FINEST_SHARE = 8.0  # features across a rough window
_FINENESS = (6.0, 40.0)  # cells in any rough window, and the most in the narrowest


class Windows(NamedTuple):
    """Stretches of the axis where no cubic fits."""

    centres: np.ndarray
    widths: np.ndarray
    counts: np.ndarray  # of the points in each


def rough_windows(data: Partial) -> Windows:
    """Test windows of every width, for what a quintic adds to a cubic. x is on the axis."""
    t, weights, y = data
    narrowest = max((t[7:] - t[:-7]).min(initial=1), 30 * _NARROWEST)
    sizes = np.repeat(2.0 ** -np.arange(0, 0.1 - np.log2(narrowest), 0.5), 4)[:, None]
    shifts = np.arange(len(sizes))[:, None] % 4 / 4
    number = np.floor(t / sizes + shifts)
    starts = np.flatnonzero(np.diff(number, prepend=-1))
    counts = np.diff(starts, append=number.size)
    t, weights, y = (np.tile(column, len(sizes)) for column in data)
    total, spread = lambda a: np.add.reduceat(a, starts), lambda a: np.repeat(a, counts)

    first, last = t[starts], t[starts + counts - 1]
    local = (2 * t - spread(first + last)) / spread(np.maximum(last - first, 1e-300))
    weighted, y = weights, y - spread(total(weights * y) / total(weights))
    moments, sides = [], []
    for power in range(11):
        moments.append(total(weighted))
        sides += [total(weighted * y)] * (power < 6)
        weighted = weighted * local
    enough, degree = counts >= 8, np.arange(6)
    gram = np.compress(enough, moments, 1)[degree[:, None] + degree]
    _, inverse = stacks.cholesky(gram + 1e-12 * gram[0, 0] * stacks.identity(gram))
    gain = (stacks.times(inverse, np.compress(enough, sides, 1))[4:] ** 2).sum(0)
    rough = np.flatnonzero(enough)[gain > _SIGNIFICANT + 2 * np.log(len(data.x) / counts[enough])]
    return Windows((first + last)[rough] / 2, (last - first)[rough], counts[rough])


class _Needs:
    """The widest that cells may be along an axis: narrow where x is crowded or the curve rough."""

    def __init__(self, t: np.ndarray, windows: Windows, periodic: bool) -> None:
        self.windows, self.periodic = windows, periodic
        self.octiles = np.quantile(t, np.linspace(0, 1, 9))
        marks = np.r_[np.linspace(0, 1, 65), self.octiles, windows.centres]
        self.grid = np.unique(marks.clip(0, 1))

    def _cumulative(self, fineness: float, grading: float, grid: np.ndarray) -> np.ndarray:
        centres, widths, counts = self.windows
        gaps = np.diff(self.octiles)
        middles = np.r_[centres, self.octiles[1:] - gaps / 2]
        reach = np.r_[widths / 3, gaps / 2]
        cells = np.maximum(fineness * widths.min(initial=1) / widths, _FINENESS[0])
        narrow = np.r_[widths / np.minimum(cells, counts), gaps].clip(_NARROWEST)
        away = abs(grid[:, None] - middles)
        away = np.minimum(away, 1 - away) if self.periodic else away
        width = (narrow + grading * (away - reach).clip(0)).min(1, initial=_WIDEST)
        return np.r_[0, np.cumsum(2 * np.diff(grid) / (width[1:] + width[:-1]))]

    def count(self, fineness: float, grading: float = _GRADING) -> np.ndarray:
        """How many cells lie before each point of the grid, which is refined to suit."""
        for _ in range(2):
            before = self._cumulative(fineness, grading, self.grid)
            if np.diff(before).max() < 0.5:
                return before
            self.grid = np.union1d(
                self.grid, np.interp(np.arange(0, before[-1], 0.25), before, self.grid)
            )
        return self._cumulative(fineness, grading, self.grid)


def choose_cells(t: np.ndarray, windows: Windows, periodic: bool, choices: Sequence[int]) -> Cells:
    """The fewest cells among `choices` that nearly meet the needs. Spares go where it is rough."""
    needs, (fineness, finest) = _Needs(t, windows, periodic), _FINENESS
    wanted = needs.count(fineness)[-1]
    K = next((count for count in choices if 1.3 * count >= wanted), choices[-1])
    while len(windows.centres) and fineness < finest and needs.count(1.26 * fineness)[-1] <= K:
        fineness *= 1.26
    before, grading = needs.count(fineness), _GRADING
    while (
        grading * before[-1] > 1.4 * _GRADING * K
    ):  # too few cells must not make them jump in width
        grading = 0.8 * grading
        before = needs.count(fineness, grading)
    return Cells(np.interp(np.linspace(0, before[-1], K + 1), before, needs.grid), periodic)


def finest_features(t: np.ndarray, windows: Windows, cells: Cells) -> np.ndarray:
    """The least width of a feature in each cell, given the sorted rows.

    Outside the rough windows it must span several rows. Real noise has heavier tails than any
    family's, and a feature that rested on one or two would chase them.
    """
    centres, count = cells.edges[:-1] + cells.widths / 2, min(_SUPPORT, len(t) // 6 + 1)
    near = (np.searchsorted(t, centres)[:, None] + np.arange(-count, count)) % len(t)
    away = abs(t[near] - centres[:, None])
    support = np.sort(np.minimum(away, 1 - away) if cells.periodic else away)[:, count - 1]
    outside = (abs(centres[:, None] - windows.centres) - windows.widths / 3).clip(0)
    needed = (windows.widths / _FINEST_SHARE + _GRADING * outside).min(1, initial=1)
    return np.maximum(cells.widths, np.minimum(support, needed))


NO_WINDOWS = Windows(*np.zeros((3, 0)))
