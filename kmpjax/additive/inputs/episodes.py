"""Split lifetimes into episodes: one row for each interval of time in which a row is at risk."""

from typing import NamedTuple

import numpy as np

from kmpjax.data import limits
from kmpjax.data.columns import Column
from kmpjax.data.levels import distinct
from kmpjax.families.observations import Observations, Timeline
from kmpjax.formula.frame import Columns, evaluate
from kmpjax.formula.syntax import Expression

_NEGLIGIBLE = 1e-9  # of the shortest interval: the exposure of an episode that has none


def at_time(columns: Columns, timeline: Timeline, times: np.ndarray) -> dict[str, Column]:
    """Return some columns with that of the time set to these values."""
    return {**columns, timeline.column: Column(timeline.column, times, np.zeros(len(times), bool))}


class Episodes(NamedTuple):
    """The episodes' columns, and their events, each with its log exposure beside it."""

    columns: Columns
    rows: Observations

    @classmethod
    def of(
        cls, timeline: Timeline, rows: Observations, columns: Columns, strata: Expression | None
    ) -> "Episodes":
        """Return the episodes of some lifetimes.

        One row of each stratum gets further episodes with no exposure, over all the times. Then
        every baseline has cells for them all, however short its own follow-up.
        """
        (start, event), last = timeline.spells(rows), timeline.interval(rows.y)
        first = np.searchsorted(timeline.cuts[1:-1], start + 0 * rows.y, "right").clip(None, last)
        counts = last - first + 1
        limits.check_count(counts.sum(), limits.MOST_ADDITIVE_ROWS, "episodes", "Use a subsample.")
        row = np.arange(len(counts)).repeat(counts)
        interval = np.arange(len(row)) - (np.cumsum(counts) - 1 - last)[row]
        ends = (
            np.maximum(timeline.cuts[interval], (start + 0 * rows.y)[row]),
            timeline.cuts[interval + 1],
        )
        exposure = np.minimum(ends[1], rows.y[row]) - ends[0]

        levels = distinct(evaluate(strata, columns))[1] if strata else np.zeros(len(counts), int)
        earliest = min(rows.y[rows.y > timeline.cuts[0]].min(), timeline.nodes[0])
        times = np.r_[timeline.nodes, np.linspace(earliest, timeline.cuts[-1], 3)]
        spare = _longest(rows.y, levels).repeat(len(times))
        y, exposure = (
            np.pad(a, (0, len(spare)))
            for a in (1.0 * (event[row] & (interval == last[row])), exposure)
        )
        weights, row = np.r_[rows.weights[row], np.full(len(spare), _NEGLIGIBLE)], np.r_[row, spare]
        log_exposure = np.log(exposure.clip(_NEGLIGIBLE * np.diff(timeline.cuts).min()))
        chosen = {name: column.select(row) for name, column in columns.items()}
        times = np.r_[timeline.nodes[interval], np.resize(times, len(spare))]
        return cls(
            at_time(chosen, timeline, times),
            Observations(y, weights, 1 + 0 * y, 0 * y, (log_exposure,)),
        )


def _longest(times: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the row of each level that has the longest follow-up."""
    order = np.lexsort([-times, levels])
    return order[np.unique(levels[order], return_index=True)[1]]
