"""A term's block of the design matrix, stored as a few entries for each row."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class SparseRows(NamedTuple):
    """A sparse matrix whose row i holds `values[i]` in the columns `places[i]`.

    A row's entries in the same column add up.
    """

    places: np.ndarray  # (m, k)
    values: np.ndarray  # (m, k)
    size: int  # of the term's coefficients

    @classmethod
    def full(cls, values: np.ndarray) -> "SparseRows":
        """Return a dense matrix in this form."""
        size = values.shape[1]
        return cls(np.broadcast_to(np.arange(size, dtype=np.int32), values.shape), values, size)

    @classmethod
    def joined(cls, terms: Sequence["SparseRows"]) -> "SparseRows":
        """Return the matrices of several terms, side by side."""
        ends = np.cumsum([term.size for term in terms], dtype=np.int32)
        index = np.hstack([term.places for term in terms])
        starts = np.r_[0, ends[:-1]].astype(np.int32)
        index += np.repeat(starts, [term.places.shape[1] for term in terms])
        return cls(index, np.hstack([term.values for term in terms]), int(ends[-1]))

    def take(self, rows: slice | np.ndarray) -> "SparseRows":
        """Return the matrix of the selected rows."""
        return SparseRows(self.places[rows], self.values[rows], self.size)

    def times(self, factor: np.ndarray) -> "SparseRows":
        """Return the matrix with each row i multiplied by `factor[i]`."""
        return self._replace(values=self.values * factor[:, None])

    def squared(self) -> "SparseRows":
        """Return the matrix with each stored entry squared."""
        return self._replace(values=self.values**2)

    def plus(self, other: "SparseRows") -> "SparseRows":
        """Return the sum of this matrix and another of the same shape."""
        return SparseRows(
            np.hstack([self.places, other.places]),
            np.hstack([self.values, other.values]),
            self.size,
        )

    def tensor(self, other: "SparseRows") -> "SparseRows":
        """Return the row-wise Kronecker product with another matrix, with columns in C order."""
        shape = len(self.places), self.places.shape[1] * other.places.shape[1]
        index = self.places[:, :, None] * other.size + other.places[:, None]
        values = self.values[:, :, None] * other.values[:, None]
        return SparseRows(index.reshape(shape), values.reshape(shape), self.size * other.size)

    @property
    def matrix(self) -> Any:
        """The matrix as a SciPy sparse array, which shares this object's memory."""
        m, k = self.places.shape
        starts = np.arange(m + 1, dtype=np.int32 if m * k < 2**31 else np.int64) * k
        return sparse.csr_array((self.values.ravel(), self.places.ravel(), starts), (m, self.size))


def mimicry(smooth: SparseRows, random: SparseRows, counts: np.ndarray) -> float:
    """Return roughly the share of a smooth term's trend that a random term fits, beyond chance."""
    trend = smooth.matrix @ np.linspace(-1, 1, smooth.size)
    trend -= np.average(trend, 0, counts)
    norms = counts @ random.squared().matrix
    fit = random.matrix @ ((counts * trend) @ random.matrix / np.where(norms > 0, norms, 1))
    share = (counts @ (fit * trend)) ** 2 / ((counts @ fit**2) * (counts @ trend**2) or 1)
    chance = min((norms > 0).sum() / counts.sum(), 0.9)
    return max((share - chance) / (1 - chance), 0)
