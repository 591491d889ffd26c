"""The order in time of rows whose noise is correlated."""

from typing import NamedTuple

import numpy as np

from kmpjax.data.times import MONTH
from kmpjax.formula.frame import Columns, Covariate, Values
from kmpjax.formula.syntax import Correlation

FAR = 1e15  # the gap to a neighbour that is not there
_UNITS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1e-300}
_SLACK = 0.18  # of a step. It allows for February beside a weekend, and for an hour in six.
# The ratios of two neighbouring gaps, in order of size, past which the shorter is a tie: where the
# longer is nearly the usual gap, and anywhere. One random series in 10,000 passes the second.
_VOID_AMONG_EVEN, _VOID = 50.0, 1e4


class Links(NamedTuple):
    """Each row's neighbour in time, and the gap to it.

    A row with no neighbour is linked to itself, with the gap `FAR`.
    """

    rows: np.ndarray
    gaps: np.ndarray

    @classmethod
    def backward(cls, times: np.ndarray, subjects: np.ndarray) -> "Links":
        """Return the links from each row to the previous row of the same subject."""
        order, rows = np.lexsort([times, subjects]), np.arange(len(times))
        linked = np.diff(subjects[order]) == 0
        rows[order[1:][linked]] = order[:-1][linked]
        return cls(rows, np.where(rows == np.arange(len(rows)), FAR, times - times[rows]))


def _snapped(gaps: np.ndarray, grain: float) -> np.ndarray:
    """Return the gaps, with those that are near a whole number of grains made exactly that."""
    if not grain:
        return gaps
    count = np.maximum(np.round(gaps / grain), 1)
    return np.where(abs(gaps / grain - count) < _SLACK, count * grain, gaps)


def _are_whole(gaps: np.ndarray, step: float, tolerance: float = 1e-6) -> bool:
    return bool(abs(gaps / step - np.maximum(np.round(gaps / step), 1)).max() < tolerance)


def _usual(gaps: np.ndarray) -> float:
    return float(np.quantile(gaps, 0.5, method="lower"))


def _grain(gaps: np.ndarray, dated: bool) -> float:
    """Return the step of a calendar or a schedule that the times follow loosely, or else zero.

    Months differ in length, a day is an hour longer or shorter when the clocks change, and a
    logger's readings can be a little late.
    """
    if _are_whole(gaps, usual := _usual(gaps)):
        return 0.0
    grains = [MONTH] * dated + [usual]
    return next((grain for grain in grains if _are_whole(gaps, grain, _SLACK)), 0.0)


def _count_ties(gaps: np.ndarray) -> int:
    """Return how many gaps are zero, or so far below all the others that they stand for zero.

    The model would take the noise in two such rows to be nearly equal, and let those rows alone set
    the fit.
    """
    ordered, usual = np.sort(gaps), _usual(gaps)
    short, longer = ordered[:-1], ordered[1:]
    void = np.where(longer >= usual / 2, _VOID_AMONG_EVEN, _VOID) * short < longer
    return max(np.flatnonzero(void & (short < usual)).max(initial=-1) + 1, int((gaps == 0).sum()))


class Series(NamedTuple):
    """The time and the subject that order the rows into series, with the units of their gaps."""

    time: Covariate
    subject: Covariate | None
    spacing: float  # the usual gap
    unit: float  # the unit in which the family counts gaps
    grain: float = 0.0  # gaps that are near a whole number of these count as that

    @classmethod
    def of(
        cls, correlation: Correlation, columns: Columns
    ) -> tuple["Series", dict[Covariate, np.ndarray]]:
        """Return the series that `correlation` describes, and the values of its covariates.

        Tied times are refused, and so are data in which every series has one row.
        """
        time = Covariate.of(correlation.time, columns, numeric=True)
        subject = Covariate.of(correlation.subject, columns) if correlation.subject else None
        values = {c: c.encode(columns).copy() for c in (time, subject) if c}
        gaps = cls(time, subject, 1.0, 1.0).links(values, 1.0).gaps
        if not len(gaps := gaps[gaps < FAR]):
            raise ValueError(f"In {correlation.text} each series has one row. Drop correlation.")
        if ties := _count_ties(gaps):
            advice = f'name them, as in "ar1({time.text} | subject)"'
            raise ValueError(
                f"{correlation.text} needs distinct times within a series, but {ties} rows repeat "
                f"one, or nearly. If the rows are several series, {advice}. If not, average the "
                f"tied rows, or use the term (1 | {time.text}) in place of correlation."
            )
        dated = time.variable.kind != "number"
        gaps = _snapped(gaps, grain := _grain(gaps, dated))
        spacing = _usual(gaps)
        unit = spacing if dated or _are_whole(gaps, spacing) else 1.0
        return cls(time, subject, spacing, unit, grain), values

    def places(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's time and the code of its subject."""
        times = values[self.time]
        return times, values[self.subject] if self.subject else np.zeros(len(times), int)

    def steps(self, gaps: np.ndarray, unit: float) -> np.ndarray:
        """Return gaps in time as multiples of `unit`. A gap that is `FAR` stays so."""
        return np.where(gaps < FAR, _snapped(gaps, self.grain) / unit, FAR)

    def links(self, values: Values, unit: float, forward: bool = False) -> Links:
        """Return links to each row's predecessor, or successor if `forward`, counted in `unit`."""
        times, subjects = self.places(values)
        rows, gaps = Links.backward(-times if forward else times, subjects)
        return Links(rows, self.steps(gaps, unit))

    def has_whole_steps(self, values: Values) -> bool:
        """Return whether every gap is a whole number of usual ones, so that rho may be negative."""
        gaps = self.links(values, 1.0).gaps
        return _are_whole(gaps[gaps < FAR], self.spacing)

    def describe(self) -> str:
        """Return a summary's line that names the time, the subject, and the step of rho."""
        step = "1"
        if self.time.variable.kind != "number":
            units = _UNITS if self.grain != MONTH else {"months": MONTH}
            name = next(name for name, size in units.items() if self.unit >= size)
            count = self.unit / max(units[name], 1)
            step = f"{count:.4g} {name.removesuffix('s') if count == 1 else name}"
        within = f", within {self.subject.text}" if self.subject else ""
        return f"AR(1) noise along {self.time.text}{within}; rho is for a step of {step}"
