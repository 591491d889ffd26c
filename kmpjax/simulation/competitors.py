"""A method that is the user's own function, as an estimator and a measure that a batch can run."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kmpjax.api import fingerprint
from kmpjax.api.estimator import BatchEstimator
from kmpjax.batch.estimands import Estimands
from kmpjax.batch.measure import Measure, Names
from kmpjax.batch.table import Columns, Notes
from kmpjax.data.columns import Table
from kmpjax.data.containers import read, shape_of, snapshot
from kmpjax.runtime.driver import Route
from kmpjax.runtime.plans import Plan

WRONG_SHAPE = "The answer has the wrong shape:"


def _wrong(why: str) -> ValueError:
    return ValueError(f"{WRONG_SHAPE} {why}")


def tables_of(data: Any) -> list[Table]:
    """Return the parts of whatever `simulate` gave as tables, or none if they are not data."""
    try:
        return [
            read(part, "data")
            for part in (data if isinstance(data, tuple | list) else [data])
            if part is not None
        ]
    except (TypeError, ValueError):
        return []


@dataclasses.dataclass
class Competitor(BatchEstimator[Any, Any, Any]):
    """A function of the data and the grid. It need not be thread-safe, so its calls take turns."""

    function: Callable[[Any, Any], Any]
    grid: Any

    @property
    def route(self) -> Route:
        return Route(False, self.options.dtype, serial=True)

    def prepare(self, data: Any) -> Any:
        return snapshot(data)  # which other methods share

    def plan(self, checked: Any) -> Plan[Any]:
        yield from ()
        try:
            return self.function(checked, snapshot(self.grid))
        except Exception as error:
            raise ValueError(f"{type(error).__name__}: {error}") from error

    def result(self, checked: Any, findings: Any) -> Any:
        return findings

    def data_set(self, simulated: Any) -> Any:
        return simulated

    def size(self, data: Any) -> int:
        return 1

    def tables(self, data: Any) -> list[Table]:
        return tables_of(data)

    def settings(self, first: Any) -> dict[str, Any]:
        return {"seed": self.options.key}


class Answers(Measure):
    """The measure of a competitor's answer: a curve on the grid, or with no grid, coefficients."""

    def __init__(self, grid: Any, points: int, estimands: Estimands, beta: Any) -> None:
        self._tables, self.points, self.estimands, self.axis = (
            tables_of((grid,)),
            points,
            estimands,
            None,
        )
        self._names = list(beta) if isinstance(beta, Mapping) and not points else []
        self._length = points or (None if beta is None else len(self._names) or int(np.size(beta)))
        numeric = [c for table in self._tables for c in table.columns if c.kind == "number"]
        if len(varying := [c for c in numeric if np.ptp(c.values)]) == 1:
            self.axis = "x" if varying[0].name == "data" else varying[0].name, varying[0].values

    def check(self, checked: Any, notes: Notes) -> None:
        pass

    def coefficients(self, checked: Any) -> Sequence[str | None]:
        return self._names or [None] * (0 if self.points else self._length or 0)

    def _vector(self, part: Any) -> np.ndarray:
        if self._names and hasattr(part, "keys"):
            if absent := [name for name in self._names if name not in part]:
                raise _wrong(f"it lacks the coefficient {absent[0]!r}.")
            part = [part[name] for name in self._names]
        try:
            values = np.asarray(part, float)
        except (TypeError, ValueError):
            raise _wrong(f"it must hold numbers, not a {type(part).__name__}.") from None
        if values.shape[1:] not in ((), (1,)) or values.size != (self._length or values.size):
            raise _wrong(
                f"it must be {self._length} values, or (estimate, lower, upper) with as many "
                f"in each, but has the shape {values.shape}."
            )
        return values.ravel()

    def _parts(self, answer: Any) -> list[np.ndarray]:
        """Return the estimate, and any lower and upper ends."""
        three = (
            isinstance(answer, tuple | list | np.ndarray)
            and np.iterable(answer)
            and len(answer) == 3
        )
        has_ends = three and (
            self._length == 1 or hasattr(answer[0], "keys") or shape_of(answer[0])[:1] > (1,)
        )
        if answer is None:
            raise _wrong("it is None.")
        parts = list(map(self._vector, answer if has_ends else [answer]))
        if not np.isfinite(parts[0]).all() or np.isnan(parts).any():
            raise FloatingPointError("The answer is not finite.")
        if has_ends and (parts[1] > parts[2]).any():
            raise _wrong("its lower end is above its upper one. Return (estimate, lower, upper).")
        return parts

    def columns(self, checked: Any, findings: Any, notes: Notes) -> Plan[Columns]:
        yield from ()
        estimate, *ends = self._parts(findings)
        names = ("mean", "band/pointwise") if self.points else ("beta", "beta_interval")
        columns = {names[0]: estimate, "converged": True} | (
            {names[1]: np.array(ends)} if ends else {}
        )
        return columns | self.estimands.columns(estimate[None], 0.5, are_draws=False)

    def settings(self) -> dict[str, Any]:
        marks = (fingerprint.of_table(table, "grid's") for table in self._tables)
        return {"coefficients": self._names} | {
            name: a for each in marks for name, a in each.items()
        }

    def assemble(self, columns: Columns) -> tuple[Columns, Names]:
        return columns, Names(self._names)
