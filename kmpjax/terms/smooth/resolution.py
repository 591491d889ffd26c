"""Placing a curve's cells so that they are fine where its partial residuals are rough."""

import itertools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kmpjax.data.rows import padded_size
from kmpjax.model import stacks
from kmpjax.model.arrays import AnyArray
from kmpjax.model.runs import Runs
from kmpjax.model.splines import Cells
from kmpjax.runtime.plans import Plan, portable
from kmpjax.runtime.trees import join
from kmpjax.terms.smooth.partial import Partial

_WIDEST = 1 / 14  # a cell's width, before any spare cells are placed
_NARROWEST = 1e-6  # a cell's width, as a share of the axis, which keeps its edges distinct
_GRADING = 0.5  # how fast cells may widen, so that neighbours differ by under two times
_SIGNIFICANT = 15.0  # a chi-square on two degrees of freedom
_FEWEST = 8  # rows in a window that is tested
# The first round's tilings: two octaves of widths, each at four shifts.
_WIDTHS, _SHIFTS = np.repeat(2 ** -np.arange(0, 2, 0.5), 4), np.tile(np.arange(4) / 4, 4)
_SUPPORT = 13  # rows within one width of a feature
_FINEST_SHARE = 8.0  # features across a rough window
_FINENESS = (6.0, 40.0)  # cells in any rough window, and the most in the narrowest


class Windows(NamedTuple):
    """The stretches of an axis on which no cubic fits the partial residuals."""

    centres: np.ndarray
    widths: np.ndarray
    counts: np.ndarray  # of the points in each


def quintic_gains(data: Partial, widths: AnyArray) -> tuple[AnyArray, tuple[AnyArray, Runs]]:
    """Tile the axis with windows of each width, and return what a quintic gains over a cubic.

    The carry is the narrower widths of the next round. The output is the gain in chi-square, and
    the first and last rows, for the window of every `_FEWEST`th row. Those windows include all that
    have enough rows to test.
    """
    t, weights, y = data
    xp, degree = widths.__array_namespace__(), np.arange(6)
    runs = Runs.of(xp.floor(t / widths[:, None] + _SHIFTS[:, None]))
    first, last = t[runs.first], t[runs.last]
    local = (2 * t - first - last) / xp.maximum(last - first, 1e-300)
    weights = xp.broadcast_to(weights, local.shape)
    mass, total = runs.totals([weights, weights * y])

    def moments(values: AnyArray, count: int) -> AnyArray:
        powers = itertools.accumulate([local] * (count - 1), operator.mul, initial=values)
        return runs.totals(powers, _FEWEST).reshape(count, -1)

    gram = moments(weights, 11)[degree[:, None] + degree]
    gram += 1e-12 * gram[0, 0] * stacks.identity(gram)
    white = stacks.whitened(gram, moments(weights * (y - total / mass), 6))
    gains = (white[4:] ** 2).sum(0).reshape(len(widths), -1)
    return widths / 4, (gains, Runs(*(ends[:, ::_FEWEST] for ends in runs)))


def rough_windows(data: Partial) -> Plan[Windows]:
    """Return the windows in which a quintic fits significantly better than a cubic.

    Every width that can hold enough rows is tested. `data.x` must already be mapped to [0, 1].
    """
    t, m = data.x, len(data.x)
    narrowest = max((t[_FEWEST - 1 :] - t[: 1 - _FEWEST]).min(initial=1), 30 * _NARROWEST)
    tilings = 4 * int(np.ceil(2 * (0.1 - np.log2(narrowest))))
    spare = np.full(padded_size(m, 128) - m, 3.0)  # rows that share no window with the real ones
    padded = Partial(*(np.concatenate([column, spare]) for column in data))
    (outcome,) = yield [portable(quintic_gains, (), padded, _WIDTHS, -(-tilings // len(_WIDTHS)))]
    gains, ends = join(outcome.outputs)
    gains, first, last = (values[:tilings] for values in (gains, *ends))
    counts, new = last - first + 1, np.diff(first, prepend=-1) > 0
    tested = new & (counts >= _FEWEST) & (last < m)
    rough = tested & (gains > _SIGNIFICANT + 2 * np.log(m / counts))
    low, high = t[first[rough]], t[last[rough]]
    return Windows((low + high) / 2, high - low, counts[rough])


class _Needs:
    """The largest width allowed for cells along an axis: small where x is crowded or f is rough."""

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
        """Return the number of cells before each point of the grid, which is refined as needed."""
        for _ in range(2):
            before = self._cumulative(fineness, grading, self.grid)
            if np.diff(before).max() < 0.5:
                return before
            self.grid = np.union1d(
                self.grid, np.interp(np.arange(0, before[-1], 0.25), before, self.grid)
            )
        return self._cumulative(fineness, grading, self.grid)


def choose_cells(t: np.ndarray, windows: Windows, periodic: bool, choices: Sequence[int]) -> Cells:
    """Return cells for the points t, with the least K among `choices` that is nearly enough.

    Any spare cells go to the rough `windows`.
    """
    needs, (fineness, finest) = _Needs(t, windows, periodic), _FINENESS
    wanted = needs.count(fineness)[-1]
    K = next((count for count in choices if 1.3 * count >= wanted), choices[-1])
    while len(windows.centres) and fineness < finest and needs.count(1.26 * fineness)[-1] <= K:
        fineness *= 1.26
    before, grading = needs.count(fineness), _GRADING
    # Too few cells must not make them jump in width.
    while grading * before[-1] > 1.4 * _GRADING * K:
        grading = 0.8 * grading
        before = needs.count(fineness, grading)
    edges = np.interp(np.linspace(0, before[-1], K + 1), before, needs.grid)
    return Cells(edges.round(12), periodic)  # so that similar needs give equal cells


def finest_features(t: np.ndarray, windows: Windows, cells: Cells) -> np.ndarray:
    """Return the least width of a feature in each cell, given the sorted points t.

    Outside the rough windows a feature must span several rows. Real noise has heavier tails than
    any family's, and a feature that rested on one or two rows would chase outliers.
    """
    centres, count = cells.edges[:-1] + cells.widths / 2, min(_SUPPORT, len(t) // 6 + 1)
    near = (np.searchsorted(t, centres)[:, None] + np.arange(-count, count)) % len(t)
    away = abs(t[near] - centres[:, None])
    support = np.sort(np.minimum(away, 1 - away) if cells.periodic else away)[:, count - 1]
    outside = (abs(centres[:, None] - windows.centres) - windows.widths / 3).clip(0)
    needed = (windows.widths / _FINEST_SHARE + _GRADING * outside).min(1, initial=1)
    return np.maximum(cells.widths, np.minimum(support, needed))


NO_WINDOWS = Windows(*np.zeros((3, 0)))
