"""The sources of replicates: stacked containers, or a function that simulates them.

A source only picks one replicate's part out of each argument. That part is then read as the data of
a single fit are.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from kmpjax.additive.procedure import Framed
from kmpjax.data.containers import is_instance, labels_of, shape_of, snapshot
from kmpjax.data.dataset import Data
from kmpjax.mcmc.sampler import wrap_key
from kmpjax.runtime import devices
from kmpjax.runtime.options import RunOptions
from kmpjax.runtime.programs import compiled

Source = Callable[[int], Any]
FIRST = 3  # data sets, which are looked at before any is fitted


def _picker(role: str, value: Any, shape: tuple[int, ...]) -> Callable[[int], Any]:
    """Return a function from a replicate to its part of an argument, which all may share."""
    if isinstance(value, Mapping):
        parts = {name: _picker(f"{role} column {name!r}", a, shape) for name, a in value.items()}
        return lambda replicate: {name: part(replicate) for name, part in parts.items()}
    if (given := shape_of(value))[:2] == shape[:2]:
        keeps_kind = isinstance(value, list | tuple) or is_instance(value, "xarray", "DataArray")
        with devices.settings("float64"):
            return (value if keeps_kind else np.asanyarray(value)).__getitem__
    if value is None or (len(given) in (1, 2) and given[0] == shape[1]):
        return lambda replicate: value
    raise ValueError(
        f"y has shape {shape}, so {role} must be led by {shape[:2]}, or by {shape[1]} if it is "
        f"shared, not be of shape {given}."
    )


class Stacked:
    """A source of data with a leading replicate axis. x, z and the weights may be shared."""

    def __init__(self, data: Data) -> None:
        shape = () if isinstance(data.y, Mapping) else shape_of(data.y)
        if len(shape) < 2 or shape[2:] not in ((), (1,)) or not shape[0]:
            raise ValueError(f"y must have shape (replicates, n), not {shape}.")
        self.count = shape[0]
        self._pickers = [_picker(role, value, shape) for role, value in data._asdict().items()]
        coordinates = [labels_of(value) for value in data if shape_of(value)[:2] == shape[:2]]
        labels = [index for index in coordinates if index is not None]
        if not all(index.equals(labels[0]) for index in labels):
            raise ValueError(
                "The coordinates of the replicates differ between the arguments, so they may not "
                "correspond. Align them, or pass arrays to match replicates by position."
            )

    def __call__(self, replicate: int) -> Data:
        return Data(*(pick(replicate) for pick in self._pickers))


class Frames:
    """A source of frames: a sequence of them, or a dictionary of stacked or shared columns."""

    def __init__(self, frames: Any, sides: Mapping[str, Any]) -> None:
        if isinstance(frames, Mapping):
            shapes = [shape for shape in map(shape_of, frames.values()) if len(shape) > 1]
            shape = max(shapes, key=lambda shape: shape[1] > 1, default=(0,))
        else:
            shape = (len(frames) if isinstance(frames, Sequence) else 0,)
        if not shape[0] or isinstance(frames, str):
            raise ValueError(
                "With a formula, the data must be a list of frames, or a dictionary with some "
                "columns of shape (replicates, n)."
            )
        self.count = shape[0]
        self._frame = _picker("data", frames, shape) if len(shape) > 1 else frames.__getitem__
        for role, value in sides.items():
            if len(shape := shape_of(value)) > 1 and shape[0] != self.count:
                raise ValueError(f"{role} must be (n,), or be led by {self.count}, not {shape}.")
        self._sides = sides

    def __call__(self, replicate: int) -> Framed:
        pick = lambda value: value[replicate] if len(shape_of(value)) > 1 else value
        return Framed(self._frame(replicate), {role: pick(v) for role, v in self._sides.items()})


def _data_key(root: jax.Array, replicate: jax.Array) -> jax.Array:
    # The chains fold in K next, which is never zero.
    return jax.random.fold_in(jax.random.fold_in(wrap_key(root), replicate), 0)


class Simulated:
    """A source that calls `simulate(key)`, with a key set by the seed and the replicate alone.

    It keeps its first data sets and its latest, so that methods which share it call it once.
    """

    def __init__(self, simulate: Callable[[Any], Any], options: RunOptions) -> None:
        if not callable(simulate):
            raise TypeError(f"simulate must be a function of a JAX key, not {simulate!r}.")
        self.simulate, self.options, self._kept = simulate, options, dict[int, Any]()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.simulate, self.options)

    def fresh(self, replicate: int) -> Any:
        """Return a copy of what a new call of `simulate` gives for a replicate."""
        with devices.settings(self.options.dtype):
            root = np.array(self.options.key, np.uint32)
            return snapshot(self.simulate(compiled(_data_key, 0)(root, np.uint32(replicate))))

    def __call__(self, replicate: int) -> Any:
        if replicate not in (kept := self._kept):
            first = {r: data for r, data in kept.items() if r < FIRST}
            self._kept = kept = first | {replicate: self.fresh(replicate)}
        return kept[replicate]


@dataclass(frozen=True)
class Through:
    """A source that passes each of another's data sets through a function."""

    function: Callable[[Any], Any]
    source: Source

    def __call__(self, replicate: int) -> Any:
        return self.function(self.source(replicate))


def numpy_rng(key: Any) -> np.random.Generator:
    """Return the NumPy generator for a JAX key, for a `simulate` that is written in NumPy.

    Args:
        key: The key that `study` or `experiment` passes to `simulate`.

    >>> numpy_rng(jax.random.key(0)).normal(size=3).shape
    (3,)
    """
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
