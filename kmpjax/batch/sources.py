"""Where replicates come from: stacked arrays, or a function that simulates them."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from kmpjax.api.estimators import Data
from kmpjax.problem.options import Options
from kmpjax.runtime.driver import lanes_for, precision, shard


class Source(Protocol):
    def __call__(self, replicate: int) -> Data:
        """One replicate's (x, y, z, weights)."""

    def stacked(self, replicates: Sequence[int]) -> Sequence[Any] | None:
        """The same as plain arrays led by the replicate, if they are numbers and p = 1."""


def _plain(data: Sequence[Any]) -> Sequence[Any] | None:
    """Bring stacked (x, y, z, weights) to the shapes (R, n), (R, n), (R, n, q) and (R, n)."""
    x, y, z, weights = data
    xp, shape = y.__array_namespace__(), y.shape[:2]
    z = xp.zeros((*shape, 0)) if z is None else z
    weights = xp.ones(shape) if weights is None else weights
    numbers = all(a.dtype.kind in "iuf" and a.shape[:2] == shape for a in (x, y, z, weights))
    single_columns = x.size == y.size == weights.size == np.prod(shape)
    if not (numbers and single_columns) or y.ndim < 2 or z.ndim > 3:
        return None
    z = z if z.ndim == 3 else z[..., None]
    return x.reshape(shape), y.reshape(shape), z, weights.reshape(shape)


def _stack(source: Source, replicates: Sequence[int]) -> Sequence[Any] | None:
    arguments = list(zip(*map(source, replicates), strict=True))
    for values in arguments:
        arrays = all(type(a) is np.ndarray or isinstance(a, jax.Array) for a in values)
        if not (all(a is None for a in values) or (arrays and len({a.shape for a in values}) == 1)):
            return None
    return _plain([None if values[0] is None else np.stack(values) for values in arguments])


class Stacked:
    """Arrays with a leading replicate axis. x, z and the weights may be shared instead."""

    def __init__(self, data: Data) -> None:
        self.data = [np.asarray(a) if isinstance(a, list | tuple | jax.Array) else a for a in data]
        shape = np.shape(self.data[1])
        if len(shape) < 2 or shape[2:] not in ((), (1,)) or not shape[0]:
            raise ValueError(f"y must have shape (replicates, n), not {shape}.")
        self.count, n = shape[:2]
        self.own = [np.shape(a)[:2] == (self.count, n) for a in self.data]
        for role, a, own in zip(("x", "y", "z", "weights"), self.data, self.own, strict=True):
            shared = np.ndim(a) in (1, 2) and len(a) == n
            if not (a is None or own or shared or isinstance(a, dict)):
                raise ValueError(
                    f"y has shape {shape}, so {role} must be led by ({self.count}, {n}), or by {n} "
                    f"if it is shared, not be of shape {np.shape(a)}."
                )
        self.data = [
            np.asanyarray(a) if own else a for a, own in zip(self.data, self.own, strict=True)
        ]

    def __call__(self, replicate: int) -> Data:
        x, y, z, w = (
            a[replicate] if own else a for a, own in zip(self.data, self.own, strict=True)
        )
        return x, y, z, w

    def stacked(self, replicates: Sequence[int]) -> Sequence[Any] | None:
        return _stack(self, replicates)


class Simulated:
    """`simulate(key)`, with a key that depends on the seed and the replicate alone."""

    def __init__(self, simulate: Callable[[Any], Any], options: Options) -> None:
        if not callable(simulate):
            raise TypeError(f"simulate must be a function of a JAX key, not {simulate!r}.")
        self.simulate, self.options = simulate, options
        self._batched: Any = jax.jit(jax.vmap(self._draw))

    def _draw(self, replicate: Any) -> Data:
        root = jax.random.wrap_key_data(
            jnp.array(self.options.key, jnp.uint32), impl="threefry2x32"
        )
        # The chains fold in K next, which is never zero.
        data = self.simulate(jax.random.fold_in(jax.random.fold_in(root, replicate), 0))
        if not isinstance(data, tuple | list) or len(data) not in (2, 3):
            raise ValueError("simulate must return (x, y) or (x, y, z).")
        return data[0], data[1], data[2] if len(data) == 3 else None, None

    def __call__(self, replicate: int) -> Data:
        with precision(self.options.dtype):
            return self._draw(np.uint32(replicate))

    def stacked(self, replicates: Sequence[int]) -> Sequence[Any] | None:
        if self._batched is not None:
            padded = np.resize(np.array(replicates, np.uint32), lanes_for(len(replicates)))
            try:
                with precision(self.options.dtype):
                    drawn = self._batched(shard(padded))
                    # A function that ignores its key would be traced into one repeated data set.
                    first, own = (np.asarray(y) for y in (drawn[1][0], self(replicates[0])[1]))
                    if np.allclose(first, own, atol=1e-4 * np.nanstd(own), equal_nan=True):
                        return _plain(drawn)
            except TypeError:  # it is not written in JAX
                pass
            self._batched = None
        return _stack(self, replicates)
