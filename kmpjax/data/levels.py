"""The levels of a factor: how they are labelled, and how new values are matched to them."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from kmpjax._warnings import DataWarning, warn
from kmpjax.data.columns import Column, is_number

TRUTH = "False", "True"
_CLOCK = re.compile(r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(\.\d+)?")
_PREFIXES = "", "milli", "micro", "nano", "pico", "femto", "atto"
_DURATION = re.compile(rf"(\d{{1,30}}) ({'|'.join(_PREFIXES)})seconds")
_LONG_INTEGER = re.compile(r"\d{16,300}")
_NUMBER = re.compile(r"[-+]?(\d{1,99}\.?\d*|\.\d+)(e[-+]?\d{1,3})?", re.ASCII)
_NUMERIC = re.compile(r"[-+]?[$€£]?\d+([.,' ]\d+)*(e[-+]?\d+)? ?[%€]?")
_NUMERIC_SHARE = 0.8  # of the levels. The rest may be marks for a missing value.


def label(value: Any) -> str:
    """Return the name of the level that a value stands for, which is the same for 2 and 2.0."""
    whole = is_number(value) and not isinstance(value, bool | np.bool_) and value == int(value)
    return str(int(value)) if whole else str(value)


def distinct(column: Column) -> tuple[list[Any], np.ndarray]:
    """Return a column's distinct values, sorted unless they are text, and each row's index."""
    values = column.values if column.integers is None else column.integers
    if column.levels and isinstance(column.levels[0], bool | np.bool_):
        values = values.astype(bool)
    if column.kind != "text":
        ordered, places = np.unique(values, return_inverse=True)
        return list(ordered), places
    seen: dict[Any, int] = {}
    places = np.fromiter((seen.setdefault(v, len(seen)) for v in values), int, len(values))
    return list(seen), places


def factorise(column: Column) -> tuple[list[str], np.ndarray]:
    """Return the labels of a column's distinct values, and each row's index among them."""
    values, places = distinct(column)
    return list(map(label, values)), places


def meaning(level: str) -> str:
    """Return a label with any date or duration in a standard form that is free of its unit."""

    def moment(match: re.Match[str]) -> str:
        time = match[2] + (match[3] or "").rstrip("0").rstrip(".")
        return match[1] if time == "00:00:00" else f"{match[1]}T{time}"

    seconds = lambda match: f"{Fraction(int(match[1]), 1000 ** _PREFIXES.index(match[2]))} seconds"
    return _DURATION.sub(seconds, _CLOCK.sub(moment, level))


def _rounded(level: str) -> str:
    return _LONG_INTEGER.sub(lambda match: str(int(float(match[0]))), level)


def positions(labels: Sequence[str], levels: Sequence[str]) -> list[int | None]:
    """Return the index of each label among the levels, or None for a label that is new."""
    known = {level: i for i, level in enumerate(levels)}
    if all(name in known for name in labels):
        return list(map(known.get, labels))
    # Levels that all came from floats have lost their last digits, so new integers must too.
    rounded = any(_LONG_INTEGER.search(level) for level in levels) and all(
        _rounded(level) == level for level in levels
    )
    by_meaning = {meaning(level): i for level, i in known.items()}
    return [
        known.get(name, by_meaning.get(meaning(_rounded(name) if rounded else name)))
        for name in labels
    ]


def _look(level: str) -> tuple[str | Decimal, ...]:
    """Return a key that is equal for labels that differ only in case, spaces or number format.

    The key has a part for each factor of a combination such as `g:h`.
    """
    plain = unicodedata.normalize("NFKC", level).casefold()
    parts = (" ".join(part.split()) for part in plain.split(":"))
    return tuple(Decimal(part) if _NUMBER.fullmatch(part) else part for part in parts)


def _in_float32(level: str) -> str:
    """Return the label that a level would have, had its numbers been held in float32."""
    fits = lambda part: _NUMBER.fullmatch(part) and abs(float(part)) < 1e38
    return ":".join(label(float(np.float32(p))) if fits(p) else p for p in level.split(":"))


def _was_float32(names: Sequence[str]) -> bool:
    """Return whether the labels seem to have passed through float32.

    A few whole numbers are no evidence, since float32 may hold them exactly by chance.
    """
    telling = len(names) > 5 or any("." in name for name in names)
    return telling and all(_in_float32(name) == name for name in names)


def rounded_alikes(labels: Sequence[str], levels: Sequence[str]) -> list[tuple[str, str]]:
    """Return pairs of a label and a level that are equal, if one side has been through float32."""
    if not (_was_float32(labels) or _was_float32(levels)):
        return []
    rounded = {_in_float32(level): level for level in levels}
    return [(name, rounded[key]) for name in labels if (key := _in_float32(name)) in rounded]


def look_alikes(labels: Sequence[str], levels: Sequence[str]) -> list[tuple[str, str]]:
    """Return pairs of a label and a level that differ only in case, spaces or number format."""
    looks = {_look(level): level for level in levels}
    pairs = ((name, looks.get(_look(name), name)) for name in labels)
    return [(name, level) for name, level in pairs if name != level]


def _warn_of_slips(column: Column, levels: Sequence[str]) -> None:
    numeric = [level for level in levels if _NUMERIC.fullmatch(level.strip())]
    if column.levels is None and len(numeric) > 2 and len(numeric) >= _NUMERIC_SHARE * len(levels):
        comma = next((level for level in numeric if "," in level), None)
        warn(
            f"{column.name} holds text such as {comma or numeric[0]!r}, so it is taken as "
            f"{len(levels)} levels. If it holds numbers{' with a decimal comma' * bool(comma)}, "
            f"convert it first. If not, make it categorical, or write C({column.name}).",
            DataWarning,
        )
    elif pairs := look_alikes(levels, levels):
        warn(
            f"{column.name} has levels that look alike, and are taken as different: "
            f"{'; '.join(f'{a!r} and {b!r}' for a, b in pairs[:5])}. Clean the column if they are "
            "the same.",
            DataWarning,
        )


def levels_of(column: Column) -> tuple[str, ...]:
    """Return the levels that occur in a column, in their declared order or else sorted.

    Text levels that look like numbers, or like each other, give a warning.
    """
    seen = set(factorise(column)[0])
    declared = [level for level in map(label, column.levels or []) if level in seen]
    levels = tuple(declared if len(declared) == len(seen) else sorted(seen))
    if column.kind == "text":
        _warn_of_slips(column, levels)
    return levels
