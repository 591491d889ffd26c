"""The map from the user's columns to numbers, fixed at the fit and reused at every prediction."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from kmpjax._warnings import DataWarning, warn
from kmpjax.data.columns import (
    Column,
    Table,
    check_aligned,
    check_complete,
    describe,
    is_number,
    single,
)
from kmpjax.data.containers import read
from kmpjax.data.levels import (
    TRUTH,
    factorise,
    levels_of,
    look_alikes,
    meaning,
    positions,
    rounded_alikes,
)
from kmpjax.data.times import clock_offsets, split_seconds


def refuse_text(role: str, column: Column) -> ValueError:
    """Return the error to raise for a column that holds text where numbers are needed."""

    def parses(value: Any) -> bool:
        try:
            return bool(np.isfinite(float(value)))
        except (TypeError, ValueError):
            return False

    text = [value for value in column.values[~column.missing] if not is_number(value)]
    shown = next((value for value in text if not parses(value)), text[0])
    return ValueError(
        f"{describe(role, column.name)} must hold numbers, but holds {shown!r}. Convert the text "
        "to numbers or dates first."
    )


def check_numeric(table: Table) -> None:
    """Refuse text except in an all-text or categorical column of z, and times outside x and z."""
    for column in table.columns:
        if column.kind == "text":
            mixed = column.levels is None and any(map(is_number, column.values[~column.missing]))
            if table.role != "z" or mixed:
                raise refuse_text(table.role, column)
        elif column.kind != "number" and table.role not in ("x", "z"):
            raise ValueError(f"{table.role} must hold numbers, not {column.kind}s.")


@dataclass(frozen=True)
class Variable:
    """The coding of one covariate column as numbers.

    Dates are coded as seconds from `origin`, durations as seconds, and categories as indicators.
    """

    name: str
    kind: str  # "number", "date", "duration" or "category"
    zone: str | None = None
    origin: int = 0
    levels: tuple[str, ...] = ()
    local: bool = False  # whether dates count the seconds on their zone's clock, which can jump

    @classmethod
    def of(cls, column: Column, role: str) -> "Variable":
        """Return the coding of a column. Only in the role "z" can it be a category."""
        if role == "z" and (column.kind == "text" or column.levels is not None):
            return cls(column.name, "category", column.zone, levels=levels_of(column))
        origin = split_seconds(column.values)[0].min() if column.kind == "date" else 0
        return cls(column.name, column.kind, column.zone, int(origin))

    @property
    def names(self) -> list[str]:
        """The names of the coded columns. A category's first level is the baseline, with none."""
        if self.kind == "category":
            return [f"{self.name}[{level}]" for level in self.levels[1:]]
        return [self.name]

    def codes(self, column: Column, role: str, open_ended: bool = False) -> np.ndarray:
        """Return the index of each row's level.

        A level that the fit did not see is refused, or gets a negative code if `open_ended`.
        """
        truth = set(self.levels) <= set(TRUTH) and column.kind == "number"
        labels, places = factorise(column._replace(levels=[True]) if truth else column)
        pairs = list(zip(labels, positions(labels, self.levels), strict=True))
        unseen = sorted(name for name, code in pairs if code is None)
        # A file of format 3 or earlier does not know the zone of its levels.
        if (self.zone and not column.zone and labels) or (column.zone and not self.zone and unseen):
            had = f"the time zone {self.zone}" if self.zone else "no time zone"
            warn(
                f"{describe(role, self.name)} had {had} in the fit, unlike these dates, so a known "
                "level may be taken for another or for a new one. Give them in the same way.",
                DataWarning,
            )
        if unseen:
            alike = look_alikes(unseen, self.levels) or rounded_alikes(unseen, self.levels)
            name = alike[0][0] if alike else unseen[0]
            fault = (
                f"{describe(role, self.name)} has the level {name!r}, which the fit did not see."
            ) + (f" It looks like {alike[0][1]!r}." if alike else "")
            if not open_ended:
                raise ValueError(f"{fault} Its levels are {list(self.levels)}.")
            if alike:
                warn(f"{fault} It is taken as a new level.", DataWarning)
        new = lambda name: -1 - zlib.crc32(meaning(name).encode(errors="replace"))
        codes = [new(name) if code is None else code for name, code in pairs]
        return np.array(codes, np.int64)[places]

    def encode(self, column: Column, role: str) -> np.ndarray:
        """Return the column coded as numbers: (m, len(names))."""
        where = describe(role, self.name)
        if self.kind == "category":
            return (self.codes(column, role)[:, None] == np.arange(1, len(self.levels))) * 1.0
        if not len(column.values):
            return np.zeros((0, 1))
        if column.kind == "text":
            raise refuse_text(role, column)
        if column.kind != self.kind:
            raise ValueError(f"{where} must hold {self.kind}s, as in the fit, not {column.kind}s.")
        if (column.zone is None) != (self.zone is None):
            had = f"the time zone {self.zone}" if self.zone else "no time zone"
            raise ValueError(f"{where} had {had} in the fit. These dates must be of the same kind.")
        if self.kind == "number":
            return column.values[:, None]
        whole, part = split_seconds(column.values)
        if self.local:
            offsets = clock_offsets(self.zone or "", np.r_[self.origin, whole])
            whole = whole + offsets[1:] - offsets[0]
        return ((whole - self.origin) + part)[:, None]

    def decode(self, numbers: np.ndarray) -> np.ndarray:
        """Return coded numbers as values for a plot's axis. Durations stay in seconds."""
        if self.kind != "date":
            return numbers
        return np.datetime64(self.origin, "s") + np.round(numbers * 1e6).astype("m8[us]")


def encode(variables: tuple[Variable, ...], table: Table) -> np.ndarray:
    """Return a table's columns, which must be in the order of `variables`, as one coded matrix."""
    parts = [v.encode(c, table.role) for v, c in zip(variables, table.columns, strict=True)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def match(variables: tuple[Variable, ...], by_name: bool, table: Table) -> Table:
    """Return new data with their columns in the fit's order, matched by name or by position."""
    names = [variable.name for variable in variables]
    if by_name and table.named:
        given = {column.name: column for column in table.columns}
        if absent := [name for name in names if name not in given]:
            raise ValueError(f"{table.role} lacks the column {absent[0]!r}. The fit used {names}.")
        return table._replace(columns=[given[name] for name in names])
    if len(table.columns) != len(names):
        shape = "(m,) or (m, 1)" if len(names) == 1 else f"(m, {len(names)})"
        hint = f" One point has shape (1, {len(names)})." if table.shape == (len(names),) else ""
        raise ValueError(f"{table.role} must have shape {shape}, not {table.shape}.{hint}")
    return table


def read_weights(table: Table) -> np.ndarray:
    """Return the one column of a table as weights, and refuse negative ones."""
    weights = single(table).values
    if count := int((weights < 0).sum()):
        raise ValueError(f"weights must not be negative, but {count} of them are.")
    return weights


@dataclass(frozen=True)
class Coding:
    """The map from the user's x, y, z and weights to the model's."""

    x: tuple[Variable, ...]
    z: tuple[Variable, ...]
    y_name: str
    by_name: tuple[bool, bool]  # for x and for z
    low: tuple[float, ...]
    high: tuple[float, ...]
    y_centre: float
    y_scale: float
    z_centre: tuple[float, ...]
    z_scale: tuple[float, ...]
    weight_scale: float

    @property
    def names(self) -> list[str]:
        """The names of the linear coefficients, one for each coded column of z."""
        return [name for variable in self.z for name in variable.names]

    @property
    def span(self) -> np.ndarray:
        """The length of the domain of each column of x."""
        return np.subtract(self.high, self.low)

    def unit(self, x: np.ndarray) -> np.ndarray:
        """Return coded x, rescaled so that its domain is the unit cube."""
        return (x - self.low) / self.span

    def new_x(self, x: Any) -> np.ndarray:
        """Return new x, checked, coded and on the scale of the unit cube: (m, p)."""
        table = match(self.x, self.by_name[0], read(x, "x"))
        check_complete([table])
        return self.unit(encode(self.x, table))

    def new_rows(self, x: Any, z: Any, weights: Any = None) -> tuple[np.ndarray, ...]:
        """Return new x on the scale of the unit cube, z coded but not scaled, and the weights."""
        if self.z and z is None:
            raise ValueError(
                f"The model has a linear part, so z is required, with the columns "
                f"{[variable.name for variable in self.z]}. Zeros for z give eta alone, as does "
                "`band(x).mean` on a posterior."
            )
        if z is not None and not self.z:
            raise ValueError("z was given, but the model was fitted without z.")
        tables = {"x": match(self.x, self.by_name[0], read(x, "x"))}
        if self.z:
            tables["z"] = match(self.z, self.by_name[1], read(z, "z"))
        m = tables["x"].rows
        if weights is not None:
            tables["w"] = read(np.full(m, weights) if np.ndim(weights) == 0 else weights, "weights")
            check_numeric(tables["w"])
        check_aligned(list(tables.values()))
        check_complete(list(tables.values()))
        w = np.ones(m) if weights is None else read_weights(tables["w"])
        if (w == 0).any():
            raise ValueError("The weights of new observations must be positive, not zero.")
        coded = encode(self.z, tables["z"]) if self.z else np.zeros((m, 0))
        return self.unit(encode(self.x, tables["x"])), coded, w
