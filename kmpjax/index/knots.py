"""The kernel mixture of polynomials along an index, tabulated for an index that moves.

An index u is a projection of x, scaled to have sd one and centred near zero. The cells are equal
in asinh(u / core), so they are narrow where most rows lie. As under the adaptive prior of `fit`,
the kernels sit at the cell centres, and each cell's polynomial comes from a latent cubic spline.
The basis is linear between close nodes, and continues as a straight line beyond the last.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from kmpjax.model.arrays import AnyArray, Leaf
from kmpjax.model.kernels import Kernel
from kmpjax.model.splines import Cells
from kmpjax.runtime import devices

WIDTH = 1.5  # Kh: the largest at which only a cell's own and two adjacent kernels reach it
_SIZES = 12, 24, 48, 96  # numbers of coefficients, to which every K is padded
_NODES = 32  # for each coefficient
_MARGIN = 1.2  # the cells reach this far beyond the indexes that they were made for


class Nodes(NamedTuple):
    """The left ends of the intervals on which a tabulated function is linear."""

    core: Leaf
    step: Leaf  # in asinh(u / core)
    left: Leaf  # (N,)

    def locate(self, u: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return each index's interval, and its distance from that interval's left end."""
        xp, count = u.__array_namespace__(), len(self.left)
        place = xp.asinh(u / self.core) / self.step + count / 2
        interval = place.astype(xp.int32).clip(0, count - 1)
        return interval, u - self.left[interval]


class RidgeBasis(NamedTuple):
    """The basis functions of one ridge, as their value and slope on each interval."""

    nodes: Nodes
    values: Leaf  # (N, size)
    slopes: Leaf

    @property
    def size(self) -> int:
        """The number of coefficients, with the padding."""
        return self.values.shape[1]


@functools.cache
def _truncation(degree: int) -> np.ndarray:
    """Return the matrix that maps a cubic on a cell to the nearest polynomial of a degree."""
    nearest = lambda power: Polynomial(power).convert([-0.5, 0.5], Legendre).truncate(degree + 1)
    columns = (nearest(power).convert(kind=Polynomial).coef for power in np.eye(4))
    return np.transpose([np.pad(column, (0, 4 - len(column))) for column in columns])


class Knots(NamedTuple):
    """K cells that cover the indexes from -reach to reach."""

    K: int
    core: float
    reach: float

    @classmethod
    def covering(cls, indexes: np.ndarray, K: int) -> "Knots":
        """Return the cells for some indexes, (n, ridges)."""
        reach = _MARGIN * float(abs(indexes).max())
        return cls(K, max(1.1 * float(np.quantile(abs(indexes), 0.68)), reach / 100), reach)

    def even(self, count: int) -> np.ndarray:
        """Return the ends of `count` intervals that are spaced as the cells are."""
        return self.core * np.sinh(
            np.linspace(-1, 1, count + 1) * np.arcsinh(self.reach / self.core)
        )

    def unit(self, u: np.ndarray) -> np.ndarray:
        """Return indexes on the unit interval, which the cells cover."""
        return (u / self.reach + 1) / 2

    @property
    def cells(self) -> Cells:
        return Cells(self.unit(self.even(self.K)))

    @property
    def size(self) -> int:
        """The number of coefficients, with the padding."""
        return next(size for size in _SIZES if size >= self.K + 3)

    def weights(self, u: np.ndarray, kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
        """Return the three kernels that can reach each index, and their weights: both (m, 3)."""
        cell, offset = self.cells.locate(self.unit(u))
        near, away = cell[:, None] + np.arange(-1, 2), (offset[:, None] - np.arange(-1, 2)) / WIDTH
        inside = (abs(away) < 1) & (near >= 0) & (near < self.K)
        with devices.settings("float64"):
            profile: Any = kernel.profile
            values = np.asarray(profile(np.where(inside, away, 0)), np.float64)
        values = inside * (np.exp(values) if kernel.logarithmic else values)
        return near.clip(0, self.K - 1), values / values.sum(1, keepdims=True)

    def basis(self, kernel: Kernel, degree: int) -> RidgeBasis:
        """Return the table of the mixture of polynomials with this kernel and degree."""
        u, cells = self.even(count := _NODES * self.size), self.cells
        near, weights = self.weights(u, kernel)
        offsets = (self.unit(u)[:, None] - cells.edges[near]) / cells.widths[near] - 0.5
        pieces = _truncation(degree) @ cells.pieces
        local = np.einsum(
            "mk,mkp,mkps->mks", weights, offsets[..., None] ** np.arange(4), pieces[near]
        )
        places = near[..., None] + np.arange(4) + self.size * np.arange(len(u))[:, None, None]
        values = np.bincount(places.ravel(), local.ravel(), len(u) * self.size).reshape(len(u), -1)
        step = 2 * np.arcsinh(self.reach / self.core) / count
        slopes = np.diff(values, axis=0) / np.diff(u)[:, None]
        return RidgeBasis(Nodes(np.float64(self.core), step, u[:-1]), values[:-1], slopes)

    @property
    def line(self) -> np.ndarray:
        """The coefficients of the function u itself: (K + 3,). They are Greville's abscissae."""
        edges = self.even(self.K)
        padded = np.r_[edges[0] - (edges[1] - edges[0]) * np.array([2, 1]), edges]
        padded = np.r_[padded, edges[-1] + (edges[-1] - edges[-2]) * np.array([1, 2])]
        return np.convolve(padded, np.ones(3) / 3, "valid")
