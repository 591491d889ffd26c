"""The conditions of an experiment, and the user's functions that take them."""

import functools
import inspect
import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from kmpjax.data import limits
from kmpjax.data.columns import is_number
from kmpjax.data.levels import label
from kmpjax.formula.syntax import nearest

Condition = dict[str, Any]
_COLUMNS = "method", "measure", "value", "error", "replicate"  # of an experiment's frames


def plain(value: Any) -> Any:
    """Return what stands for a condition's value in tables and files: a number, None or text."""
    value = (
        value.item() if getattr(value, "shape", None) == () and hasattr(value, "item") else value
    )
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, np.ndarray | list | tuple):
        return str([plain(each) for each in value])
    return getattr(value, "__name__", None) or str(value)


def describe(condition: Mapping[str, Any]) -> str:
    """Return text that identifies a condition, whatever the order and the types of its numbers."""
    shown = lambda v: label(v) if is_number(v) and np.isfinite(v) else repr(v)
    return ", ".join(f"{name}={shown(plain(condition[name]))}" for name in sorted(condition))


def _values(name: str, given: Any) -> list[Any]:
    if isinstance(given, str) or not np.iterable(given):
        return [given]
    if not len(values := list(given)):
        raise ValueError(f"The condition {name!r} has no values.")
    return values


def read_conditions(given: Any) -> list[Condition]:
    """Return the conditions in a dictionary of lists, which are crossed, or in a frame's rows."""
    if given is None or isinstance(given, Mapping):
        lists = {name: _values(name, values) for name, values in (given or {}).items()}
        count = np.prod([len(values) for values in lists.values()], dtype=float)
        limits.check_count(int(count), limits.MOST_CONDITIONS, "conditions", "Use fewer.")
        rows = [dict(zip(lists, row, strict=True)) for row in itertools.product(*lists.values())]
    elif isinstance(given, list | tuple) and all(isinstance(row, Mapping) for row in given):
        rows = list(map(dict, given))
    else:
        frame = nw.from_native(given, pass_through=True, eager_only=True)
        if not isinstance(frame, nw.DataFrame):
            raise TypeError(
                'conditions must be a dictionary of lists, such as {"n": [50, 200]}, or a frame.'
            )
        rows = frame.rows(named=True)
    limits.check_count(len(rows), limits.MOST_CONDITIONS, "conditions", "Use fewer.")
    if not rows or any(row.keys() != rows[0].keys() for row in rows):
        raise ValueError("conditions must have at least one row, and the same names in every row.")
    if taken := [name for name in rows[0] if name in _COLUMNS or not isinstance(name, str)]:
        raise ValueError(
            f"A condition cannot be named {taken[0]!r}. Use text other than {list(_COLUMNS)}."
        )
    # JAX and `range` want Python's own numbers for sizes.
    rows = [
        {
            n: v.item() if isinstance(v, np.number | np.bool_ | np.str_) else v
            for n, v in row.items()
        }
        for row in rows
    ]
    if lost := [
        name for row in rows for name, v in row.items() if isinstance(v, float) and np.isnan(v)
    ]:
        raise ValueError(f"The condition {lost[0]!r} has a missing value.")
    if len(set(texts := list(map(describe, rows)))) < len(rows):
        twice = next(text for text in texts if texts.count(text) > 1)
        raise ValueError(
            f"The condition {twice} is given twice. If its values are objects, give their names."
        )
    return rows


def _named(function: Callable[..., Any], names: Collection[str], skipped: int) -> list[str]:
    """Return the conditions that a function takes by name, after its first `skipped` arguments."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # as for NumPy's own functions
        return []
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return list(names)
    return [p.name for p in parameters[skipped:] if p.name in names]


def under(function: Any, role: str, condition: Condition, skipped: int = 1) -> Any:
    """Return a function with the conditions that it names set, and refuse one that needs more.

    The library passes its first `skipped` arguments.
    """
    if not callable(function):
        raise TypeError(f"{role} must be a function, not {function!r}.")
    given = {name: condition[name] for name in _named(function, condition, skipped)}
    if not isinstance(function, np.ufunc):
        try:
            inspect.signature(function).bind(*[None] * skipped, **given)
        except TypeError as error:
            raise TypeError(
                f"{role} cannot be called with the conditions {list(condition)}: {error}."
            ) from None
    return functools.partial(function, **given)


def check_taken(simulate: Callable[..., Any], names: Collection[str]) -> None:
    """Refuse a condition that `simulate` does not take, since it could change no data set."""
    if idle := [name for name in names if name not in _named(simulate, names, 1)]:
        takes = list(inspect.signature(simulate).parameters)[1:]
        raise TypeError(
            f"simulate does not take the condition {idle[0]!r}.{nearest(idle[0], takes)} After its "
            f"key it takes {takes}."
        )
