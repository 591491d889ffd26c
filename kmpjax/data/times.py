"""Dates and durations of any resolution, with arithmetic that cannot overflow."""

import datetime as dt
import functools
import zoneinfo
from typing import Any

import numpy as np

DAY = 86400  # seconds
MONTH = 365.2425 * DAY / 12
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_PER_SECOND = {unit: 1000**i for i, unit in enumerate(["s", "ms", "us", "ns", "ps", "fs", "as"])}


def in_fixed_unit(values: np.ndarray) -> np.ndarray:
    """Return the times in seconds or a finer unit, since months and years have no fixed length."""
    unit = np.datetime_data(values.dtype)[0]
    return values.astype(f"{values.dtype.kind}8[{unit if unit in _PER_SECOND else 's'}]")


def split_seconds(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the times as whole seconds, in integers, and the remaining fractions of a second."""
    per_second = _PER_SECOND[np.datetime_data(values.dtype)[0]]
    whole, part = np.divmod(values.astype(np.int64), per_second)
    return whole, part / per_second


def is_date(value: Any) -> bool:
    return isinstance(value, dt.date | np.datetime64) or hasattr(value, "to_timestamp")


def is_duration(value: Any) -> bool:
    return isinstance(value, dt.timedelta | np.timedelta64)


def _as_numpy(value: Any) -> Any:
    value = value.to_timestamp() if hasattr(value, "to_timestamp") else value  # a pandas Period
    if hasattr(value, "asm8"):
        return value.asm8
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(dt.UTC).replace(tzinfo=None)
    return np.timedelta64(value) if is_duration(value) else np.datetime64(value)


def as_array(values: np.ndarray) -> np.ndarray:
    """Return objects that are all dates or all durations as one NumPy array of times.

    The unit is nanoseconds if some value has that unit and all fit it, and otherwise microseconds.
    """
    moments = list(map(_as_numpy, values))
    kind = moments[0].dtype.kind
    coarse = np.array([value.astype(f"{kind}8[us]") for value in moments])
    # Nanoseconds reach only 292 years from zero.
    needless = all(value.dtype != f"{kind}8[ns]" for value in moments)
    if needless or np.abs(coarse.astype(np.int64)).max() > 2**63 // 1000 - 1:
        return coarse
    return np.array([value.astype(f"{kind}8[ns]") for value in moments])


@functools.cache
def _rules(zone: str) -> dt.tzinfo:
    """Return a zone's rules, from its name or from the path in dateutil's text for it.

    Any other zone is taken as UTC: its offset is fixed, so no difference of times depends on it.
    """
    parts, known = zone.strip("')").split("/"), zoneinfo.available_timezones()
    names = (name for i in range(len(parts)) if (name := "/".join(parts[i:])) in known)
    return next(map(zoneinfo.ZoneInfo, names), dt.UTC)


def clock_offsets(zone: str, seconds: np.ndarray) -> np.ndarray:
    """Return how many seconds a zone's clock is ahead of UTC, at some whole seconds since 1970."""

    def at(moments: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(moments.clip(-6 * 10**10, 2 * 10**11), return_inverse=True)
        local = ((_EPOCH + dt.timedelta(seconds=int(s))).astimezone(_rules(zone)) for s in distinct)
        return np.array([(t.utcoffset() or dt.timedelta()).total_seconds() for t in local], int)[
            places
        ]

    midnight = seconds - seconds % DAY
    offsets = at(midnight)
    changing = offsets != at(midnight + DAY)
    offsets[changing] = at(seconds[changing])
    return offsets
