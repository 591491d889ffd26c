"""Checks of scalar arguments. Each error gives the allowed values."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


def one_of(name: str, value: Any, allowed: Sequence[Any]) -> Any:
    """Return the entry of `allowed` that equals a string or Boolean, and refuse any other value."""
    if not isinstance(value, str | bool | np.bool_) or value not in allowed:
        raise ValueError(f"{name} must be one of {list(allowed)}, not {value!r}.")
    return allowed[list(allowed).index(value)]


def integer(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Return the value as an int, and refuse anything but an integer from `least` to `most`."""
    whole = isinstance(value, Integral) or (
        getattr(value, "shape", None) == () and np.issubdtype(value.dtype, np.integer)
    )
    if not whole or isinstance(value, bool) or not least <= int(value) <= most:
        span = (
            f"of at least {least}" if math.isinf(most) else f"from {least} to the limit of {most}"
        )
        raise ValueError(f"{name} must be an integer {span}, not {value!r}.")
    return int(value)


def check_level(level: Any) -> float:
    """Return an interval's probability as a float, and refuse one that is not within (0, 1)."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def check_derivative(derivative: Any, p: int, most: int) -> tuple[int, ...]:
    """Return the order of the derivative along each of p axes, and refuse a total above `most`."""
    if np.ndim(derivative) == 0 and (p == 1 or derivative == 0):
        derivative = (derivative,) * p
    if np.shape(derivative) != (p,):
        raise ValueError(
            f"derivative must give an order for each of the {p} columns of x, such as "
            f"{(1,) + (0,) * (p - 1)}, not {derivative!r}."
        )
    orders = tuple(integer("derivative", order, 0, most) for order in derivative)
    integer("The total order of derivative", sum(orders), 0, most)
    return orders
