"""Sums by group, computed with gathers alone so that they are reproducible.

A scatter-add with repeated indices adds in no fixed order on a GPU, so one seed could give
different draws. Here each group's entries are summed in short runs, then those sums in runs, and so
on. The shapes depend only on the numbers of entries and groups, so data of the same size share a
compiled program.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.model.arrays import Leaf

_LONGEST = 32  # entries in a run. Longer runs need fewer passes, but pad small groups more.


class Groups(NamedTuple):
    """The index tables that sum entries by group, one table for each pass.

    Each row of a table lists the entries to add up. An index past the end adds zero.
    """

    tables: tuple[Leaf, ...]

    @classmethod
    def of(cls, labels: np.ndarray, count: int) -> "Groups":
        """Return the tables for entries whose groups are `labels`, from 0 to `count` - 1."""
        passes = max(math.ceil(math.log(len(labels), _LONGEST)), 1)
        length, size = math.ceil(len(labels) ** (1 / passes) + 1e-9), len(labels)
        order = np.argsort(labels.astype(np.min_scalar_type(count)), kind="stable")  # radix sort
        counts, tables = np.bincount(labels, minlength=count), []
        for left in reversed(range(passes)):
            runs = -(-counts // length) if left else np.ones(count, int)
            shift = length * (np.cumsum(runs) - runs) - (np.cumsum(counts) - counts)
            table = np.full((size // length + count if left else count, length), size, np.int32)
            table.flat[np.arange(len(order)) + shift.repeat(counts)] = order
            tables.append(table)
            order, counts, size = np.arange(runs.sum()), runs, len(table)
        return cls(tuple(tables))

    def totals(self, values: Array) -> Array:
        """Return each group's sum of the values, whose first axis runs over the entries."""
        for table in self.tables:
            # If the gather filled in the zeros, XLA would fuse the passes and repeat early ones.
            padded = jnp.concatenate([values, jnp.zeros_like(values[:1])])
            values = padded.at[table].get(mode="promise_in_bounds").sum(1)
        return values
