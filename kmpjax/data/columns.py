"""Typed columns, the tables that they make up, and the checks that their rows can be used."""

import numbers
from decimal import Decimal
from typing import Any, Literal, NamedTuple

import numpy as np

from kmpjax.data import times

_EXACT = 2**53  # beyond this, float64 cannot hold every integer


class Column(NamedTuple):
    """One column of the user's data, with a mask of its missing values and any declared levels."""

    name: str
    values: np.ndarray  # floats, datetime64 in UTC, timedelta64, or objects for text
    missing: np.ndarray  # true also where a number is infinite
    zone: str | None = None
    levels: list[Any] | None = None  # in the declared order, for a categorical column
    order: Literal["declared", "ranked", "arbitrary"] = "declared"  # what that order means
    integers: np.ndarray | None = None  # the exact values, where floats cannot hold them
    logical: bool = False  # whether the numbers were Booleans

    @property
    def kind(self) -> str:
        """The type of the values: "number", "date", "duration" or "text"."""
        return {"f": "number", "M": "date", "m": "duration", "O": "text"}[self.values.dtype.kind]

    def select(self, rows: Any) -> "Column":
        """Return the column at the rows given by a mask or by indices."""
        exact = None if self.integers is None else self.integers[rows]
        return self._replace(values=self.values[rows], missing=self.missing[rows], integers=exact)


class Table(NamedTuple):
    """The typed columns of one argument of a call, such as x or the weights."""

    role: str  # "x", "y", "z" or "weights"
    columns: list[Column]
    shape: tuple[int, ...]  # as given
    named: bool  # whether the columns can be matched by name
    labels: Any  # the pandas index, or xarray's coordinates as one

    @property
    def rows(self) -> int:
        """The number of rows in the argument as it was given."""
        return self.shape[0] if self.shape else 1

    def select(self, rows: Any) -> "Table":
        """Return the table with only some of its rows. `shape` and `labels` stay as given."""
        return self._replace(columns=[column.select(rows) for column in self.columns])


def describe(role: str, name: str) -> str:
    """Return the words by which an error message refers to a column."""
    return name if name == role or name.startswith(f"{role}[") else f"{role} column {name!r}"


def is_number(value: Any) -> bool:
    """Return whether a value is a real number, a decimal or a Boolean, and not a duration."""
    number = isinstance(value, numbers.Real | Decimal | np.bool_)
    return number and not isinstance(value, np.timedelta64)


def _is_missing(value: Any) -> bool:
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, float | Decimal | np.generic) and bool(value != value)


def _from_integers(name: str, integers: np.ndarray, missing: np.ndarray) -> Column:
    values = integers.astype(np.float64)
    large = abs(values).max(initial=0) >= _EXACT
    return Column(name, values, missing, integers=integers if large else None)


def _from_objects(name: str, values: np.ndarray, missing: np.ndarray) -> Column:
    missing = missing | np.fromiter(map(_is_missing, values), bool, len(values))
    present, zone = values[~missing], None
    if len(present) and all(isinstance(value, bool | np.bool_) for value in present):
        known = present.astype(bool)
    elif all(isinstance(value, numbers.Integral) and is_number(value) for value in present):
        return _from_integers(name, np.where(missing, 0, values), missing)
    elif all(map(is_number, present)):
        known = present.astype(np.float64)
    elif all(map(times.is_date, present)):
        zones = [getattr(value, "tzinfo", None) for value in present]
        if len({zone is None for zone in zones}) > 1:
            raise ValueError(f"{name} mixes dates with and without a time zone.")
        known = times.as_array(present)
        zone = None if zones[0] is None else str(zones[0])
    elif all(map(times.is_duration, present)):
        known = times.as_array(present)
    else:
        return Column(name, values, missing)
    full = np.zeros(len(values), known.dtype)
    full[~missing] = known
    return typed(name, full, missing)._replace(zone=zone)


def typed(name: str, values: np.ndarray, missing: np.ndarray) -> Column:
    """Return a column of numbers, dates, durations or text, from an array of any dtype."""
    kind = values.dtype.kind
    if kind == "c":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if kind in "OUST":
        return _from_objects(
            name, values.astype(str if kind == "S" else object).astype(object), missing
        )
    if kind in "Mm":
        return Column(name, times.in_fixed_unit(values), missing | np.isnat(values))
    if kind in "iu":
        return _from_integers(name, values, missing.copy())
    values = values.astype(np.float64, copy=False)
    return Column(name, values, missing | ~np.isfinite(values), logical=kind == "b")


def single(table: Table) -> Column:
    """Return the only column of a table such as y or the weights, and refuse any other shape."""
    if len(table.columns) != 1:
        raise ValueError(f"{table.role} must have shape (n,) or (n, 1), not {table.shape}.")
    return table.columns[0]


def check_aligned(tables: list[Table]) -> None:
    """Refuse arguments whose rows do not correspond."""
    for table in tables[1:]:
        if table.rows != tables[0].rows:
            raise ValueError(
                f"{tables[0].role} has {tables[0].rows} rows but {table.role} has {table.rows}. "
                "Their lengths must be equal."
            )
    labelled = [table for table in tables if table.labels is not None]
    for table in labelled[1:]:
        if not table.labels.equals(labelled[0].labels):
            raise ValueError(
                f"The indexes of {labelled[0].role} and {table.role} differ, so their rows may not "
                "correspond. Align their labels or coordinates, or pass arrays to match rows by "
                "position."
            )


def check_complete(tables: list[Table], advice: str = "") -> None:
    """Refuse missing and infinite values."""
    faults = [
        f"{describe(table.role, column.name)} has {count} missing or non-finite "
        f"value{'s' * (count > 1)}"
        for table in tables
        for column in table.columns
        if (count := int(column.missing.sum()))
    ]
    if faults:
        raise ValueError(f"{'; '.join(faults[:10])} (NaN, None, NA or inf).{advice}")
