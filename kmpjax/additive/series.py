"""The order in time of rows whose noise is correlated."""

from typing import Any, NamedTuple

import numpy as np

from kmpjax.families.bases import SerialFamily
from kmpjax.formula.frame import Columns, Covariate, Values
from kmpjax.formula.syntax import Correlation

FAR = 1e15  # the gap to a neighbour that is not there
_UNITS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1e-300}


class Links(NamedTuple):
    """For each row, a neighbour and the gap to it. A row with none is its own."""

    rows: np.ndarray
    gaps: np.ndarray

    @classmethod
    def backward(cls, times: np.ndarray, subjects: np.ndarray) -> "Links":
        order, rows = np.lexsort([times, subjects]), np.arange(len(times))
        linked = np.diff(subjects[order]) == 0
        rows[order[1:][linked]] = order[:-1][linked]
        return cls(rows, np.where(rows == np.arange(len(rows)), FAR, times - times[rows]))

    def take(self, rows: Any) -> "Links":
        return Links(self.rows[rows], self.gaps[rows])

    def factors(self, family: SerialFamily, argument: float) -> tuple[np.ndarray, np.ndarray]:
        """Those of a row's noise and of its neighbour's, whose sum is as large as a usual step."""
        correlation, fresh = family.decay(argument, self.gaps)
        gain = np.sqrt(family.decay(argument, 1.0)[1] / fresh)
        return gain, -gain * correlation


class Series(NamedTuple):
    time: Covariate
    subject: Covariate | None
    spacing: float  # the usual gap
    unit: float  # the gap that the user's rho is for

    @classmethod
    def of(
        cls, correlation: Correlation, columns: Columns
    ) -> tuple["Series", dict[Covariate, np.ndarray]]:
        time = Covariate.of(correlation.time, columns, numeric=True)
        subject = Covariate.of(correlation.subject, columns) if correlation.subject else None
        values = {c: c.encode(columns).copy() for c in (time, subject) if c}
        gaps = cls(time, subject, 1.0, 1.0).links(values, 1.0).gaps
        if not len(gaps := gaps[gaps < FAR]):
            raise ValueError(f"In {correlation.text} each series has one row. Drop correlation.")
        if ties := np.count_nonzero(gaps == 0):
            advice = f'name them, as in "ar1({time.text} | subject)"'
            raise ValueError(
                f"{correlation.text} needs distinct times within a series, but {ties} rows repeat "
                f"one. If the rows are several series, {advice}. If not, average the tied rows, or "
                f"use the term (1 | {time.text}) in place of correlation."
            )
        spacing = float(np.quantile(gaps, 0.5, method="lower"))
        unit = 1.0 if time.variable.kind == "number" else spacing
        return cls(time, subject, spacing, unit), values

    @property
    def covariates(self) -> list[Covariate]:
        return [c for c in (self.time, self.subject) if c]

    def places(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Each row's time and subject."""
        times = values[self.time]
        return times, values[self.subject] if self.subject else np.zeros(len(times), int)

    def links(self, values: Values, unit: float, forward: bool = False) -> Links:
        times, subjects = self.places(values)
        rows, gaps = Links.backward(-times if forward else times, subjects)
        return Links(rows, np.where(gaps < FAR, gaps / unit, FAR))

    def allows_negative(self, values: Values) -> bool:
        """A negative rho has a power only for whole steps."""
        gaps = self.links(values, self.unit).gaps
        return bool(
            abs(self.spacing / self.unit - 1) < 1e-9 and abs(gaps - gaps.round()).max() < 1e-6
        )

    def describe(self) -> str:
        step = "1"
        if self.time.variable.kind != "number":
            name = next(name for name, size in _UNITS.items() if self.unit >= size)
            count = self.unit / max(_UNITS[name], 1)
            step = f"{count:.4g} {name.removesuffix('s') if count == 1 else name}"
        within = f", within {self.subject.text}" if self.subject else ""
        return f"AR(1) noise along {self.time.text}{within}; rho is for a step of {step}"
