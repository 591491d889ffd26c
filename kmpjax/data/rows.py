"""A weighted least-squares problem on the unit cube, and its grouping into padded runs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kmpjax.model.arrays import AnyArray, Leaf


class Rows(NamedTuple):
    """Stands for the sum of squares `|z beta + root * f(x) - y|**2 + |rest @ (beta, -1)|**2`.

    Raw data have `root = sqrt(weight)` and no rest. Compression moves into `rest` what f cannot
    explain.
    """

    x: Leaf  # (r, p)
    root: Leaf  # (r,)
    columns: Leaf  # (r, q + 1): z and then y, each times root
    rest: Leaf  # (q + 1, q + 1), upper triangular

    def batches(self, size: int) -> Iterator["Rows"]:
        """Consecutive groups of at most `size` rows. Each carries the whole rest."""
        size = max(size, 1)
        for i in range(0, len(self.x), size):
            yield Rows(
                self.x[i : i + size], self.root[i : i + size], self.columns[i : i + size], self.rest
            )

    def padded(self) -> "Rows":
        """The same, with rows that count for nothing up to a bucket's size."""
        index = np.arange(bucket(len(self.x), 128))
        return take(self, np.where(index < len(self.x), index, -1))


def bucket(size: int, least: int = 1) -> int:
    """Round up to a power of two, so that data of similar size share a compiled program."""
    return max(least, 1 << max(int(size) - 1, 0).bit_length())


def padded_size(size: int, least_step: int = 1) -> int:
    """Round up by at most a quarter or a step, where a bucket would waste too much."""
    step = max(bucket(size) // 8, least_step)
    return -(-size // step) * step


def runs(groups: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut each group of rows into runs of at most `length`.

    Returns the rows of each run, (runs, length) and padded with -1, and the group of each run.
    """
    order = np.argsort(groups, kind="stable")
    counts = np.bincount(groups)
    ends = np.cumsum(counts)
    pieces = -(-counts // length)
    group = np.repeat(np.arange(len(counts)), pieces)
    rank = np.arange(len(group)) - (np.cumsum(pieces) - pieces)[group]
    index = ((ends - counts)[group] + rank * length)[:, None] + np.arange(length)
    return np.where(index < ends[group, None], order.take(index, mode="clip"), -1), group


def take(rows: Rows, index: AnyArray) -> Rows:
    """The rows at `index`, of any shape. An index of -1 gives a row that counts for nothing."""
    real = index >= 0
    columns = rows.columns[index] * real[..., None]
    return Rows(rows.x[index], rows.root[index] * real, columns, rows.rest)
