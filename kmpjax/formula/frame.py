"""The reading of the columns that a formula names, and the evaluation of its expressions."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from kmpjax.data.coding import Variable, refuse_text
from kmpjax.data.columns import Column, Table, check_complete, describe, is_number
from kmpjax.data.containers import is_instance, read, with_scalars_repeated
from kmpjax.data.levels import distinct, factorise, positions
from kmpjax.formula.syntax import Call, Expression, Label, Name, Number, columns_of, nearest

_LOGIC: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "&": np.logical_and,
    "|": np.logical_or,
    "!": np.logical_not,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "abs": lambda x: x * np.sign(x.real),
    "sin": np.sin,
    "cos": np.cos,
    "I": np.positive,
    "negative": np.negative,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "columns": lambda *parts: np.column_stack(parts),
}
_STEP = 1e-100  # along the imaginary axis, which gives a derivative with no cancellation

Columns = Mapping[str, Column]


class Frame:
    """The user's data frame or dictionary, from which only the requested columns are read."""

    _data: Any

    def __init__(self, data: Any) -> None:
        if isinstance(data, Frame):
            data = data._data
        elif isinstance(data, Table):
            data = {column.name: data._replace(columns=[column]) for column in data.columns}
        elif fields := getattr(getattr(data, "dtype", None), "names", None):
            data = {name: data[name] for name in fields}
        elif is_instance(data, "pyarrow", "RecordBatch"):
            data = dict(zip(data.schema.names, data.columns, strict=True))
        if not (isinstance(data, Mapping) or is_instance(data, "pandas", "DataFrame")):
            frame = nw.from_native(data, pass_through=True)
            if not isinstance(frame, nw.DataFrame):
                raise TypeError(
                    "data must be a pandas, polars or Arrow frame, or a dictionary of columns, not "
                    f"a {type(data).__name__}."
                    + " Collect it first."
                    * isinstance(frame, nw.LazyFrame)
                )
            data = {name: frame[name].to_native() for name in frame.columns}
        data = with_scalars_repeated(data) if isinstance(data, Mapping) else data
        self._data, self._keys = data, {str(key): key for key in data}
        self.names = list(self._keys)

    @property
    def rows(self) -> int:
        """The number of rows, which is counted without reading any column."""
        first = self._data[self._keys[self.names[0]]] if self.names else ()
        return first.rows if isinstance(first, Table) else operator.length_hint(first, 1)

    def beside(self, columns: Mapping[str, Any]) -> "Frame":
        """Return a frame that has some further columns."""
        return Frame({**{name: self._data[key] for name, key in self._keys.items()}, **columns})

    def columns(self, names: Iterable[str]) -> tuple[Columns, int]:
        """Return the named columns and the number of rows, and refuse missing values."""
        check_complete([table := self.table(names)])
        return {column.name: column for column in table.columns}, table.rows

    def lacks(self, name: str) -> str:
        """Return the error message for a column that the data do not have."""
        shown = self.names[:20] + ["..."] * (len(self.names) > 20)
        return f"data has no column {name!r}.{nearest(name, self.names)} It has {shown}."

    def table(self, names: Iterable[str]) -> Table:
        """Return the named columns as a table, which has the number of rows even with no names."""
        names = list(dict.fromkeys(names))
        if absent := [name for name in names if name not in self._keys]:
            raise ValueError(self.lacks(absent[0]))
        if not self.names:
            raise ValueError("data has no columns.")
        table = read(
            {name: self._data[self._keys[name]] for name in names or self.names[:1]}, "data"
        )
        return table if names else table._replace(columns=[])


def _numbers(expression: Expression, columns: Columns, along: str | None = None) -> Any:
    """Return the numeric values of an expression.

    The column named `along` takes a small imaginary step, for complex-step differentiation.
    """
    match expression:
        case Number(value):
            return np.float64(value)
        case Name(name):
            return numbers_in(columns[name]) + (1j * _STEP if name == along else 0)
        case Call(function, [left, Label(label)]):
            labels, places = factorise(evaluate(left, columns))
            same = np.array([code is not None for code in positions(labels, [label])], bool)
            return 1.0 * (same[places] == (function == "=="))
    assert isinstance(expression, Call)
    operands = [_numbers(operand, columns, along) for operand in expression.operands]
    if expression.function in _FUNCTIONS:
        return _FUNCTIONS[expression.function](*operands)
    truth = _LOGIC[expression.function](*map(np.real, operands))
    return np.where(np.isnan(sum(operands)), np.nan, truth)


def _is_logical(expression: Expression, columns: Columns) -> bool:
    match expression:
        case Name(name):
            return columns[name].logical
        case Call("I", [operand]):
            return _is_logical(operand, columns)
    return isinstance(expression, Call) and expression.function in _LOGIC


def constant(expression: Expression | str) -> float:
    """Return the value of arithmetic on numbers alone, or NaN for anything else."""
    if isinstance(expression, str) or any(columns_of(expression)):
        return math.nan
    with np.errstate(all="ignore"):
        return float(_numbers(expression, {}))


def numbers_in(column: Column) -> np.ndarray:
    """Return a column's values, and refuse text, dates and durations."""
    if column.kind == "text":
        raise refuse_text("data", column)
    if column.kind != "number":
        raise ValueError(f"{describe('data', column.name)} must hold numbers, not {column.kind}s.")
    return column.values


def evaluate(expression: Expression, columns: Columns) -> Column:
    """Return an expression's values as a column. `columns` must have no missing values."""
    if isinstance(expression, Name):
        return columns[expression.name]
    assert isinstance(expression, Call)
    if expression.function == "C":
        column = evaluate(expression.operands[0], columns)
        ordered = [] if column.kind == "text" else distinct(column)[0]
        return column._replace(levels=column.levels or ordered)
    zone = None
    if expression.function == ":":
        parts = [evaluate(operand, columns) for operand in expression.operands]
        labels = (np.array(labels, object)[places] for labels, places in map(factorise, parts))
        values = functools.reduce(lambda a, b: a + ":" + b, labels)
        zone = next((part.zone for part in parts if part.zone), None)
    else:
        with np.errstate(all="ignore"):
            values = _numbers(expression, columns)
        if (bad := np.flatnonzero(~np.isfinite(values))).size:
            names = dict.fromkeys(name.name for name in columns_of(expression))
            shown = lambda value: f"{value:g}" if is_number(value) else repr(value)
            there = " and ".join(f"{n} is {shown(columns[n].values[bad[0]])}" for n in names)
            raise ValueError(
                f"{expression.text} is not finite in {bad.size} rows, as where {there}."
            )
    logical = _is_logical(expression, columns)
    return Column(expression.text, values, np.zeros(len(values), bool), zone, logical=logical)


class Covariate(NamedTuple):
    """An expression in the data's columns, with the coding that the fit gave it."""

    expression: Expression
    variable: Variable

    @classmethod
    def of(cls, expression: Expression, columns: Columns, numeric: bool = False) -> "Covariate":
        """Return an expression with a coding learned from the data.

        Text and categorical columns become factors. If `numeric` is true, text is refused and
        nothing becomes a factor.
        """
        column = evaluate(expression, columns)
        mixed = (
            column.levels is None and column.kind == "text" and any(map(is_number, column.values))
        )
        if mixed or (numeric and column.kind == "text"):
            raise refuse_text("data", column)
        return cls(expression, Variable.of(column, "x" if numeric else "z"))

    @classmethod
    def stacked(cls, expressions: Iterable[Expression], text: str) -> "Covariate":
        """Return a covariate with a column for each numeric expression, such as a set of lags."""
        return cls(Call("columns", tuple(expressions), text), Variable(text, "columns"))

    @property
    def text(self) -> str:
        return self.expression.text

    @property
    def levels(self) -> tuple[str, ...]:
        return self.variable.levels

    @property
    def columns(self) -> list[str]:
        """The names of the data's columns that the expression mentions."""
        return [name.name for name in columns_of(self.expression)]

    def encode(self, columns: Columns, open_ended: bool = False) -> np.ndarray:
        """Return the covariate's numeric values, or for a factor the index of each row's level.

        A level that the fit did not see is refused, or gets a negative code if `open_ended`.
        """
        if self.variable.kind == "columns":
            return _numbers(self.expression, columns)
        column = evaluate(self.expression, columns)
        if not self.levels:
            return self.variable.encode(column, "data")[:, 0]
        return self.variable.codes(column, "data", open_ended)

    def slope(self, columns: Columns, along: str, rows: int) -> np.ndarray:
        """Return the covariate's derivative in the column `along`, per second for dates."""
        if isinstance(self.expression, Name):
            return np.ones(rows)
        with np.errstate(all="ignore"):
            return _numbers(self.expression, columns, along).imag / _STEP


Values = Mapping[Covariate, np.ndarray]  # each of shape (m,), or (m, k) if it is stacked
