"""Fingerprints of all that a study's results depend on, as plain values for a checkpoint.

Functions are compared by their outputs.
"""

import hashlib
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from kmpjax.data.coding import check_numeric
from kmpjax.data.columns import Column, Table
from kmpjax.data.dataset import Data
from kmpjax.data.times import split_seconds
from kmpjax.runtime import devices

_PROJECTIONS = 8  # of a column: more make a chance match rarer, and the header longer
_SUMS = 4  # of a whole replicate
_OPTIMIZER_STEPS = 12  # enough for momentum and schedules to show


def _of_column(column: Column) -> dict[str, Any]:
    """Return a few values that change with any entry of a column, but hardly with its rounding."""
    values, digest = column.values[~column.missing], lambda b: hashlib.sha256(b).hexdigest()[:16]
    marks: dict[str, Any] = {
        "kind": column.kind,
        "levels": column.levels and list(map(str, column.levels)),
        "missing": digest(np.flatnonzero(column.missing).tobytes()),
    }
    if column.kind == "text" or not len(values):
        return marks | {"text": digest("\0".join(map(str, values)).encode())}
    values = values if column.kind == "number" else np.add(*split_seconds(values))
    # Waves of incommensurate frequencies, which no version of a random generator can change.
    index, centred = np.arange(len(values)), values - values.mean()
    marks["values"] = [centred @ np.cos(np.sqrt(j + 1.5) * index) for j in range(_PROJECTIONS)]
    return marks | {"quantiles": np.quantile(values, np.linspace(0, 1, 5)).tolist()}


def of_replicate(tables: Sequence[Table]) -> list[Any]:
    """Return a digest of all that is exact in a data set, and a few sums of all its numbers."""
    digest, sums = hashlib.sha256(), np.zeros(_SUMS)
    for place, column in enumerate(column for table in tables for column in table.columns):
        values = column.values[~column.missing]
        digest.update(repr([column.kind, *map(str, column.levels or ())]).encode())
        digest.update(np.packbits(column.missing).tobytes())
        if column.kind == "text" or not len(values):
            digest.update("\0".join(map(str, values)).encode())
            continue
        values = values if column.kind == "number" else np.add(*split_seconds(values))
        digest.update(np.sign(values[~np.isfinite(values)]).tobytes())
        values = np.where(np.isfinite(values), values, 0)
        mean, sd = values.mean(), values.std() if np.ptp(values) else 1.0
        figures = np.r_[
            np.arcsinh(mean / sd), np.log(sd), (values - mean) / sd / len(values) ** 0.5
        ]
        phases = np.arange(1, len(figures) + 1) * np.sqrt(place + math.e)
        sums += [figures @ np.cos(np.sqrt(j + 1.5) * phases) for j in range(_SUMS)]
    return [digest.hexdigest()[:16], *sums.tolist()]


def same_replicate(one: Sequence[Any], other: Sequence[Any]) -> bool:
    """Return whether two fingerprints agree, up to another device's rounding."""
    return one[0] == other[0] and np.allclose(one[1:], other[1:], 0, 2e-5)


def of_data(data: Data) -> dict[str, Any]:
    """Return named fingerprints of the first data set that `simulate` gives."""
    tables = data.tables()
    y = tables["y"]
    check_numeric(y)
    marks = {"simulate": y.columns[0].values[:1000].tolist(), "n": y.rows}
    columns = {
        f"simulate's {role}[{j}]": _of_column(column)
        for role, table in tables.items()
        for j, column in enumerate(table.columns)
    }
    return marks | {"simulate's columns": len(columns)} | columns


def of_table(table: Table, owner: str) -> dict[str, Any]:
    """Return the names and the fingerprints of a table's columns, with `owner` before each key."""
    marks = {f"{owner} {column.name}": _of_column(column) for column in table.columns}
    return {f"{owner} columns": [column.name for column in table.columns]} | marks


def _path_of(optimizer: Any) -> list[float]:
    """Return the steps that an optimiser takes on a fixed, badly scaled convex function."""
    import optax

    update = optax.with_extra_args_support(optimizer).update
    with devices.settings("float32"):
        curvature, point = jnp.array([0.01, 1, 100]), jnp.array([1.0, -0.5, 0.02])
        bowl = lambda point: (curvature * jnp.sqrt(1 + point**2)).sum()
        state, steps = optimizer.init(point), []
        for _ in range(_OPTIMIZER_STEPS):
            slope = curvature * point / jnp.sqrt(1 + point**2)
            step, state = update(slope, state, point, value=bowl(point), grad=slope, value_fn=bowl)
            # The point stays on a fixed path, so that rounding cannot build up.
            point = 0.9 * point[::-1]
            steps.append(step)
        return np.array(steps, float).ravel().tolist()


def of_options(checked: dict[str, Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """Return the checked options, plus the user's other arguments as plain values."""
    settings = dict(checked)
    for name, value in arguments.items():
        if name == "optimizer" and value is not None:
            settings["optimizer's steps"], value = _path_of(value), value.update.__qualname__
        elif name == "domain" and value is not None:
            value = str(np.asarray(value).tolist())
        elif hasattr(value, "tolist") and name not in settings:
            value = value.tolist()
        if name not in settings and name != "parallel":
            settings[name] = value
    return settings
