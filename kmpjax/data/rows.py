"""A weighted least-squares problem on the unit cube, and its grouping into padded runs."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kmpjax.model.arrays import AnyArray, Leaf


class Rows(NamedTuple):
    """The data of the sum of squares `|z beta + root * f(x) - y|**2 + |rest @ (beta, -1)|**2`.

    Raw data have `root = sqrt(weight)` and a `rest` of zero. Compression moves into `rest` the part
    of z and y that f cannot explain.
    """

    x: Leaf  # (r, p)
    root: Leaf  # (r,)
    columns: Leaf  # (r, q + 1): z and then y, each times root
    rest: Leaf  # (q + 1, q + 1), upper triangular

    def batches(self, size: int) -> Iterator["Rows"]:
        """Yield consecutive groups of at most `size` rows, each with the whole of `rest`."""
        size = max(size, 1)
        for i in range(0, len(self.x), size):
            yield Rows(
                self.x[i : i + size], self.root[i : i + size], self.columns[i : i + size], self.rest
            )

    def padded(self) -> "Rows":
        """Return the rows, padded with rows of weight zero to a power of two of at least 128."""
        index = np.arange(bucket(len(self.x), 128))
        return take(self, np.where(index < len(self.x), index, -1))


def bucket(size: int, least: int = 1) -> int:
    """Return `size` rounded up to a power of two, or `least` if that is larger.

    Data of similar size then share a compiled program.
    """
    return max(least, 1 << max(int(size) - 1, 0).bit_length())


def padded_size(size: int, least_step: int = 1) -> int:
    """Return `size` rounded up by at most a quarter or `least_step`, more finely than `bucket`."""
    step = max(bucket(size) // 8, least_step)
    return -(-size // step) * step


def runs(groups: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the row indices of runs that cut up each group, and the group of each run.

    A run has at most `length` rows. The indices are (runs, length), and are padded with -1.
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
    """Return the rows at an `index` of any shape. An index of -1 gives a row of weight zero."""
    real = index >= 0
    columns = rows.columns[index] * real[..., None]
    return Rows(rows.x[index], rows.root[index] * real, columns, rows.rest)
