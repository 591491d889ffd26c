"""The recent values of a column along a series, which `lag(x, 21, along=day)` stands for.

A history is added to a frame as a column for each lag. After that, rows can be dropped, sorted and
resampled like any others.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kmpjax.data.columns import Column, Table, describe
from kmpjax.data.levels import distinct
from kmpjax.data.times import MONTH
from kmpjax.formula.frame import Covariate, Frame, evaluate, numbers_in
from kmpjax.formula.syntax import Call, Expression, Name, Number, columns_of

_SLACK = 0.11  # of a step: enough for a short month, or a day on which the clocks change


def _step(gaps: np.ndarray, dated: bool) -> float:
    """Return the usual time between rows, from the positive gaps between neighbouring ones."""
    usual = float(np.median(gaps[gaps < 1.5 * np.quantile(gaps, 0.1, method="lower")]))
    return MONTH if dated and abs(usual / MONTH - 1) < _SLACK else usual


class History(NamedTuple):
    """The syntax of a lag, with the time between its rows once that is known."""

    x: Expression
    steps: int
    along: Expression
    within: Expression | None = None
    spacing: float | None = None

    @classmethod
    def of(cls, call: Call) -> "History":
        """Return the history that a call of `lag` asks for."""
        x, steps, *rest = call.operands
        assert isinstance(steps, Number)
        return cls(x, int(steps.value), *rest)  # type: ignore[arg-type]

    @property
    def text(self) -> str:
        """The call, as a formula would have it."""
        within = f", within={self.within.text}" if self.within else ""
        return f"lag({self.x.text}, {self.steps}, along={self.along.text}{within})"

    @property
    def names(self) -> list[str]:
        """The names of the columns that hold the lags, from lag 0 on."""
        return [f"{self.text}[{lag}]" for lag in range(self.steps + 1)]

    @property
    def covariate(self) -> Covariate:
        """The covariate that reads those columns."""
        return Covariate.stacked((Name(name, name) for name in self.names), self.text)

    @property
    def sources(self) -> list[str]:
        """The names of the user's columns that x is computed from."""
        return [name.name for name in columns_of(self.x)]

    def _places(self, columns: dict[str, Column]) -> tuple[np.ndarray, float]:
        """Return a number for each row that rises by one with each step, and the time of a step."""
        time = Covariate.of(self.along, columns, numeric=True)
        times, dated = time.encode(columns), time.variable.kind == "date"
        series = distinct(evaluate(self.within, columns))[1] if self.within else 0 * times
        order = np.lexsort([times, series])
        gaps, linked = np.diff(times[order]), np.diff(series[order]) == 0
        spacing = self.spacing or (
            _step(gaps[linked & (gaps > 0)], dated) if gaps[linked].any() else 1.0
        )
        counts, where = np.round(gaps / spacing), describe("data", self.along.text)
        if repeats := np.count_nonzero(linked & (gaps == 0)):
            more = "another column" if self.within else "within=, as in within=city"
            raise ValueError(
                f"In {self.text}, {where} repeats in {repeats} rows. A series has one row for each "
                f"time, so tell the series apart by {more}."
            )
        near = linked & (gaps < (self.steps + 1) * spacing)
        if ((abs(gaps / spacing - counts) > _SLACK) | (counts == 0))[near].any():
            raise ValueError(
                f"In {self.text}, {where} must rise by whole steps of one size, and does not."
            )
        places = np.empty(len(times), np.int64)
        places[order] = np.cumsum(np.r_[0, np.where(near, counts, self.steps + 1)])
        return places, spacing

    def read(self, frame: Frame) -> tuple[list[Column], np.ndarray, "History"]:
        """Return the lags' columns, a mask of the rows that lack some, and this with its spacing.

        What a row lacks is filled with its own x. In a frame without the times, x is held at each
        row's value throughout.
        """
        if set(self.names) <= set(frame.names):
            return frame.table(self.names).columns, np.zeros(frame.rows, bool), self
        order = [
            name.name for part in (self.along, self.within) if part for name in columns_of(part)
        ]
        timed = {name.name for name in columns_of(self.along)} <= set(frame.names)
        table = frame.table([*self.sources, *order * timed])
        known = ~np.any([column.missing for column in table.columns], axis=0)
        columns = {column.name: column for column in table.select(known).columns}
        x, spacing = numbers_in(evaluate(self.x, columns)), self.spacing
        rows, found = np.tile(np.arange(len(x)), (self.steps + 1, 1)), np.ones((1, len(x)), bool)
        if timed and len(x):
            places, spacing = self._places(columns)
            wanted, by_place = places - np.arange(self.steps + 1)[:, None], np.argsort(places)
            earlier = by_place[np.searchsorted(places[by_place], wanted)]
            rows = np.where(found := places[earlier] == wanted, earlier, rows)
        values, lacking = np.zeros((self.steps + 1, table.rows)), ~known
        values[:, known], lacking[known] = x[rows], ~found.all(0)
        lags = [Column(name, a, ~known) for name, a in zip(self.names, values, strict=True)]
        return lags, lacking, self._replace(spacing=spacing)


def with_histories(frame: Frame, histories: Iterable[History]) -> tuple[Frame, np.ndarray]:
    """Return a frame with each history whose x it has, and a mask of the rows that lack any."""
    added, lacking = list[Column](), np.zeros(frame.rows, bool)
    for history in histories:
        if set(history.sources) <= set(frame.names):
            columns, short, _ = history.read(frame)
            added, lacking = added + columns, lacking | short
    tables = {c.name: Table("data", [c], c.values.shape, True, None) for c in added}
    return frame.beside(tables) if tables else frame, lacking
