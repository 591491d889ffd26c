"""A kernel mixture of cubics on cells of any width, indexed by the coefficients of a spline.

Each cell's polynomial is its own piece of a latent cubic spline, and the kernels sit at the cell
centres. Neighbouring pieces agree to second order where they meet, so the mixture reproduces every
cubic, and its value at a point depends on only six coefficients.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import chex
import numpy as np

from kmpjax.model.arrays import AnyArray, Leaf
from kmpjax.model.kernels import KERNELS

_WIDTH = 1.5  # the largest Kh at which only a cell's own and two adjacent kernels reach it
_NEIGHBOURS = np.array([[0.0], [-1.0], [1.0]])  # those three kernels' centres, in cell widths
SEEN = 6  # the number of coefficients that affect the curve at one point


@dataclass(frozen=True, eq=False)
class Cells:
    """A partition of the unit interval, or of the circle, into K cells, compared by value."""

    edges: np.ndarray  # (K + 1,), from 0 to 1
    periodic: bool = False

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Cells):
            return NotImplemented
        return self.periodic == other.periodic and np.array_equal(self.edges, other.edges)

    def __hash__(self) -> int:
        return hash(self.edges.tobytes())

    @classmethod
    def equal(cls, K: int) -> "Cells":
        """Return the partition of the unit interval into K cells of equal width."""
        return cls(np.linspace(0, 1, K + 1))

    @functools.cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    @property
    def size(self) -> int:
        """The number of coefficients of a cubic spline with knots at the cell edges."""
        return len(self.widths) + 3 * (not self.periodic)

    def locate(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell of each point, and its offset from that cell's centre in cell widths."""
        cell = np.searchsorted(self.edges[1:-1], t, "right").astype(np.int32)
        return cell, (t - self.edges[cell]) / self.widths[cell] - 0.5

    def at(self, u: np.ndarray) -> np.ndarray:
        """Return the points below which a fraction u of the cells lie."""
        return np.interp(u, np.linspace(0, 1, len(self.edges)), self.edges)

    def seen_from(self, cell: np.ndarray) -> np.ndarray:
        """Return the indices of the coefficients that affect a point in each cell: (m, SEEN)."""
        index = np.arange(len(self.widths), dtype=cell.dtype)[:, None] + np.arange(
            -1, SEEN - 1, dtype=cell.dtype
        )
        return (index % self.size if self.periodic else index.clip(0, self.size - 1)).take(cell, 0)

    def _padded_widths(self, count: int) -> np.ndarray:
        return np.pad(self.widths, count, "wrap" if self.periodic else "edge")

    @functools.cached_property
    def pieces(self) -> np.ndarray:
        """Each cell's four B-splines, as cubics in the offset from its centre: (K, power, spline).

        They are computed by de Boor's recursion.
        """
        knots, widths = np.cumsum(np.r_[0, self._padded_widths(3)]), self.widths[:, None]
        cell = np.arange(len(widths))[:, None] + 3
        cubics = np.zeros((len(widths), 4, 1))
        cubics[:, 0] = 1
        for degree in range(1, 4):
            first = cell + np.arange(1 - degree, 1)
            span = knots[first + degree] - knots[first]
            level, slope = (knots[cell] + widths / 2 - knots[first]) / span, widths / span
            rising = level[:, None] * cubics + slope[:, None] * np.roll(cubics, 1, axis=1)
            nothing = np.zeros((len(widths), 4, 1))
            cubics = np.dstack([cubics - rising, nothing]) + np.dstack([nothing, rising])
        return cubics

    def cubics(self, cell: np.ndarray, offset: np.ndarray, order: int = 0) -> np.ndarray:
        """Return the four B-splines that are nonzero at each point: (m, 4).

        A positive `order` gives their derivative of that order along the unit interval.
        """
        values = np.einsum("pm,mps->ms", _powers(offset, order), self.pieces[cell])
        return values / self.widths[cell, None] ** order

    def splines(self, t: np.ndarray, order: int = 0) -> np.ndarray:
        """Return every B-spline at the points t, or its derivative of some order: (m, size)."""
        cell, offset = self.locate(t)
        places = self.seen_from(cell)[:, 1:5] + self.size * np.arange(len(t))[:, None]
        values = self.cubics(cell, offset, order)
        return np.bincount(places.ravel(), values.ravel(), len(t) * self.size).reshape(
            -1, self.size
        )

    @functools.cached_property
    def mixture(self) -> "Mixture":
        """The tables from which `blend` evaluates the kernel mixture on these cells."""
        K, widths = len(self.widths), self._padded_widths(1)
        pieces, present = np.zeros((K, 6, SEEN)), np.ones((3, K), bool)
        pieces[:, :4, 1:5] = self.pieces
        for row, side in ((4, -1), (5, 1)):
            cubes = np.roll(self.pieces[:, 3], -side, axis=0)
            ratio = self.widths / widths[1 + side : 1 + side + K]
            pieces[:, row, 1 + side : 5 + side] = cubes * ratio[:, None] ** 3
            pieces[:, row] -= pieces[:, 3]
        present[1, 0] = present[2, -1] = self.periodic
        return Mixture(pieces, present)


class Mixture(NamedTuple):
    """The cubic of each cell and of its two neighbours, as linear maps of spline coefficients.

    A neighbour's cubic differs from the cell's by a multiple of the cubed distance from their
    common edge.
    """

    pieces: Leaf  # (K, 6, SEEN): the offset's four powers, then the two neighbours' multiples
    present: Leaf  # (3, K): whether the cell and each neighbour exist


def _powers(offset: AnyArray, order: int) -> AnyArray:
    """Return the powers 0 to 3 of the offset, or their derivative of some order: (4, m)."""
    xp, square = offset.__array_namespace__(), offset * offset
    plain = xp.ones_like(offset), offset, square, square * offset
    return xp.stack([math.perm(p, order) * plain[max(p - order, 0)] for p in range(4)])


def _weights(offset: AnyArray, present: AnyArray, order: int) -> list[AnyArray]:
    """Return the mixture weights of a cell's kernel and its two neighbours, and their derivatives.

    The list has a (3, m) array for each order from zero to `order`, which is at most two.
    """
    xp, u = offset.__array_namespace__(), (offset - _NEIGHBOURS) / _WIDTH
    inside = present & (abs(u) < 1)
    log_bump = KERNELS["bump"].profile(xp.where(inside, u, 0))
    bump = inside * xp.exp(log_bump)
    weights = [bump / bump.sum(0)]
    centred = lambda values: values - (weights[0] * values).sum(0)
    if order > 0:
        slope = centred(-2 * u * log_bump**2 / _WIDTH)
        weights.append(weights[0] * slope)
    if order > 1:
        bend = (6 * u**2 + 2) * log_bump**3 / _WIDTH**2
        weights.append(weights[0] * centred(slope**2 + bend))
    return weights


def blend(order: int, mixture: Mixture, cell: AnyArray, offset: AnyArray) -> AnyArray:
    """Return the basis functions that can be nonzero at each point: (m, SEEN).

    An `order` of 1 or 2 gives their derivative of that order with respect to the offset.
    """
    chex.assert_equal_shape([cell, offset])
    xp, past = offset.__array_namespace__(), offset - _NEIGHBOURS[1:] / 2
    weights = _weights(offset, mixture.present[:, cell], order)
    cubes = 6 * xp.ones_like(past), 6 * past, 3 * past * past, past * past * past
    shares = sum(math.comb(order, i) * w[1:] * cubes[3 - order + i] for i, w in enumerate(weights))
    factors = xp.concat([_powers(offset, order), shares])
    return xp.einsum("pm,mps->ms", factors, mixture.pieces[cell])
