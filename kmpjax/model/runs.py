"""Runs of equal values along each row of a matrix, in fixed shapes, for NumPy or JAX arrays."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.model.arrays import AnyArray, Leaf


def running_minimum(values: AnyArray) -> AnyArray:
    """Return the cumulative minimum along each row of a matrix."""
    if isinstance(values, np.ndarray):
        return np.minimum.accumulate(values, axis=1)
    return lax.cummin(values, axis=1)


class Runs(NamedTuple):
    """The first and the last column of the run of equal values that holds each matrix entry."""

    first: Leaf
    last: Leaf

    @classmethod
    def of(cls, values: AnyArray) -> "Runs":
        """Return the runs of equal values along each row of a matrix."""
        xp, size = values.__array_namespace__(), values.shape[1]
        place, steps = xp.arange(size, dtype=xp.int32), values[:, 1:] != values[:, :-1]
        edge = xp.ones((len(values), 1), bool)
        starts, ends = xp.concat([edge, steps], axis=1), xp.concat([steps, edge], axis=1)
        last = running_minimum(xp.where(ends, place, size)[:, ::-1])[:, ::-1]
        return cls(-running_minimum(xp.where(starts, -place, 0)), last)

    def totals(self, matrices: Iterable[Leaf], every: int = 1) -> Leaf:
        """Return each matrix's sum over the run that holds each entry: (matrices, rows, columns).

        The result has only the columns 0, `every`, 2 * `every`, and so on.
        """
        size = self.first.shape[1]
        if isinstance(self.first, np.ndarray):
            begins = self.first == np.arange(size)
            starts, run = np.flatnonzero(begins), begins.cumsum().reshape(-1, size)[:, ::every] - 1
            return np.stack([np.add.reduceat(values.ravel(), starts)[run] for values in matrices])

        def doubled(i: Array, sums: Array) -> Array:  # a scatter would add in no fixed order
            within = jnp.arange(size) - (1 << i) >= self.first
            return sums + jnp.where(within, jnp.roll(sums, 1 << i, axis=2), 0)

        running = lax.fori_loop(0, (size - 1).bit_length(), doubled, jnp.stack([*matrices]))
        return jnp.take_along_axis(running, self.last[None, :, ::every], axis=2)
