"""Read lists, arrays and pandas or polars objects as typed columns, without importing either."""

import datetime as dt
import numbers
import sys
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np


class Column(NamedTuple):
    name: str
    values: np.ndarray  # floats, datetime64 in UTC, timedelta64, or objects for text
    missing: np.ndarray  # true also where a number is infinite
    zone: str | None = None
    levels: list[Any] | None = None  # in the declared order, for a categorical column

    @property
    def kind(self) -> str:
        return {"f": "number", "M": "date", "m": "duration", "O": "text"}[self.values.dtype.kind]

    def select(self, rows: Any) -> "Column":
        return self._replace(values=self.values[rows], missing=self.missing[rows])


class Table(NamedTuple):
    """One argument of a call."""

    role: str  # "x", "y", "z" or "weights"
    columns: list[Column]
    shape: tuple[int, ...]  # as given
    named: bool  # whether the columns can be matched by name
    labels: Any  # the pandas index, if any

    @property
    def rows(self) -> int:
        return self.shape[0] if self.shape else 1

    def select(self, rows: Any) -> "Table":
        return self._replace(columns=[column.select(rows) for column in self.columns])


def describe(role: str, name: str) -> str:
    """How an error message refers to a column."""
    return name if name == role or name.startswith(f"{role}[") else f"{role} column {name!r}"


def is_number(value: Any) -> bool:
    number = isinstance(value, numbers.Real | Decimal | np.bool_)
    return number and not isinstance(value, np.timedelta64)


def _is_missing(value: Any) -> bool:
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, float | Decimal | np.generic) and bool(value != value)


def _instant(value: Any) -> np.datetime64:
    if hasattr(value, "to_datetime64"):
        return value.to_datetime64()
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(dt.UTC).replace(tzinfo=None)
    return np.datetime64(value)


def _from_objects(name: str, values: np.ndarray, missing: np.ndarray) -> Column:
    missing = missing | np.fromiter(map(_is_missing, values), bool, len(values))
    present, zone = values[~missing], None
    if all(map(is_number, present)):
        typed = present.astype(np.float64)
    elif all(isinstance(value, dt.date | np.datetime64) for value in present):
        zones = [getattr(value, "tzinfo", None) for value in present]
        if len({zone is None for zone in zones}) > 1:
            raise ValueError(f"{name} mixes dates with and without a time zone.")
        typed = np.array([_instant(value) for value in present])
        zone = None if zones[0] is None else str(zones[0])
    elif all(isinstance(value, dt.timedelta | np.timedelta64) for value in present):
        typed = np.array([np.timedelta64(getattr(value, "asm8", value)) for value in present])
    else:
        return Column(name, values, missing)
    full = np.zeros(len(values), typed.dtype)
    full[~missing] = typed
    return _from_array(name, full, missing)._replace(zone=zone)


def _from_array(name: str, values: np.ndarray, missing: np.ndarray) -> Column:
    kind = values.dtype.kind
    if kind == "c":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if kind in "OUST":
        return _from_objects(
            name, values.astype(str if kind == "S" else object).astype(object), missing
        )
    if kind in "Mm":
        # Months and years have no fixed length, so count in seconds or finer.
        coarse = np.datetime_data(values.dtype)[0] in ("Y", "M", "W", "D", "h", "m", "generic")
        values = values.astype(f"{kind}8[s]") if coarse else values
        return Column(name, values, missing | np.isnat(values))
    values = values.astype(np.float64, copy=False)
    return Column(name, values, missing | ~np.isfinite(values))


def _from_pandas(name: str, series: Any) -> Column:
    zone = getattr(series.dtype, "tz", None)
    if zone is not None:
        series = series.dt.tz_convert(None)
    elif series.dtype.name.startswith("period"):
        series = series.dt.to_timestamp()
    levels = list(series.cat.categories) if series.dtype.name == "category" else None
    column = _from_array(name, series.to_numpy(), series.isna().to_numpy())
    return column._replace(zone=column.zone if zone is None else str(zone), levels=levels)


def _from_polars(name: str, series: Any) -> Column:
    column = _from_array(name, series.to_numpy(), series.is_null().to_numpy())
    levels = list(series.dtype.categories) if type(series.dtype).__name__ == "Enum" else None
    return column._replace(zone=getattr(series.dtype, "time_zone", None), levels=levels)


def _is(value: Any, library: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(library), name, ()))


def _from_plain(value: Any, role: str) -> Table:
    if hasattr(value, "toarray"):
        raise TypeError(f"{role} is sparse, and must be dense. Pass {role}.toarray().")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"The rows of {role} must all have the same length.") from None
    if isinstance(value, list | tuple) and array.dtype.kind in "US":
        array = np.array(value, object)  # or NumPy turns the numbers beside text into text
    if array.ndim > 2:
        raise ValueError(f"{role} must have one or two axes, not shape {array.shape}.")
    mask = np.broadcast_to(np.ma.getmask(value), array.shape)
    values, mask = (a if a.ndim == 2 else a.reshape(-1, 1) for a in (array, mask))
    width = values.shape[1]
    names = [role] if width == 1 else [f"{role}[{j}]" for j in range(width)]
    columns = [_from_array(*column) for column in zip(names, values.T, mask.T, strict=True)]
    return Table(role, columns, array.shape, False, None)


def read(value: Any, role: str) -> Table:
    """Split an argument into columns."""
    if value is None:
        raise ValueError(f"{role} is required, but is None.")
    if _is(value, "pandas", "Index"):
        return read(value.to_series(), role)._replace(labels=None)
    if _is(value, "pandas", "Series"):
        name = role if value.name is None else str(value.name)
        return Table(role, [_from_pandas(name, value)], value.shape, False, value.index)
    if _is(value, "polars", "Series"):
        return Table(role, [_from_polars(value.name or role, value)], value.shape, False, None)

    labels = None
    if _is(value, "pandas", "DataFrame"):
        columns, labels = [_from_pandas(str(name), c) for name, c in value.items()], value.index
    elif _is(value, "polars", "DataFrame"):
        columns = [_from_polars(c.name, c) for c in value.get_columns()]
    elif isinstance(value, Mapping) and value:
        parts = {str(name): read(c, f"{role} column {name!r}") for name, c in value.items()}
        check_aligned(list(parts.values()))
        columns = [single(part)._replace(name=name) for name, part in parts.items()]
    else:
        return _from_plain(value, role)
    names = [column.name for column in columns]
    if len(set(names)) < len(names):
        twice = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(f"{role} has more than one column named {twice[0]!r}.")
    shape = (len(columns[0].values) if columns else len(value), len(columns))
    return Table(role, columns, shape, True, labels)


def single(table: Table) -> Column:
    """The one column of y or of the weights."""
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
                f"The pandas indexes of {labelled[0].role} and {table.role} differ, so their rows "
                "may not correspond. Align them, or pass arrays to match rows by position."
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
