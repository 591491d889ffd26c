"""A kernel mixture of cubics on cells of any width, indexed by the coefficients of a spline.

Each cell's polynomial is its own piece of a latent cubic spline, and the kernels sit at the cell
centres. Neighbouring pieces agree to second order where they meet, so the mixture reproduces every
cubic, and a point sees only six coefficients.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import chex
import numpy as np

from kmpjax.model.arrays import AnyArray, Leaf
from kmpjax.model.kernels import KERNELS

_WIDTH = 1.5  # Kh: the widest at which a point sees only the kernels of its cell and the next two
_NEIGHBOURS = np.array([[0.0], [-1.0], [1.0]])  # the centres of those three, in cell widths
SEEN = 6  # coefficients that a point sees


@dataclass(frozen=True, eq=False)
class Cells:
    """A partition of the unit interval, or of the circle. It compares by value."""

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
        return cls(np.linspace(0, 1, K + 1))

    @functools.cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    @property
    def size(self) -> int:
        """The number of the spline's coefficients."""
        return len(self.widths) + 3 * (not self.periodic)

    def locate(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each point, and its offset from the centre in cell widths."""
        cell = np.searchsorted(self.edges[1:-1], t, "right").astype(np.int32)
        return cell, (t - self.edges[cell]) / self.widths[cell] - 0.5

    def at(self, u: np.ndarray) -> np.ndarray:
        """The points that have a share u of the cells before them."""
        return np.interp(u, np.linspace(0, 1, len(self.edges)), self.edges)

    def seen_from(self, cell: np.ndarray) -> np.ndarray:
        """The coefficients that points in these cells see: (m, SEEN)."""
        index = np.arange(len(self.widths), dtype=cell.dtype)[:, None] + np.arange(
            -1, SEEN - 1, dtype=cell.dtype
        )
        return (index % self.size if self.periodic else index.clip(0, self.size - 1)).take(cell, 0)

    def _padded_widths(self, count: int) -> np.ndarray:
        return np.pad(self.widths, count, "wrap" if self.periodic else "edge")

    @functools.cached_property
    def pieces(self) -> np.ndarray:
        """Each cell's four B-splines as cubics in the offset, by de Boor: (K, power, spline)."""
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
        """The four latent B-splines that reach each point, or their derivative along the axis."""
        values = np.einsum("pm,mps->ms", _powers(offset, order), self.pieces[cell])
        return values / self.widths[cell, None] ** order

    def splines(self, t: np.ndarray, order: int = 0) -> np.ndarray:
        """All of them: (m, size)."""
        cell, offset = self.locate(t)
        places = self.seen_from(cell)[:, 1:5] + self.size * np.arange(len(t))[:, None]
        values = self.cubics(cell, offset, order)
        return np.bincount(places.ravel(), values.ravel(), len(t) * self.size).reshape(
            -1, self.size
        )

    @functools.cached_property
    def mixture(self) -> "Mixture":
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
    """Each cell's cubic, and those of its neighbours.

    A neighbour's exceeds the cell's own by a multiple of the cubed distance from their edge.
    """

    pieces: Leaf  # (K, 6, SEEN): for each power of the offset, and then those two multiples
    present: Leaf  # (3, K): whether the cell and each neighbour exist


def _powers(offset: AnyArray, order: int) -> AnyArray:
    """A derivative of the powers from 0 to 3: (4, m)."""
    xp, square = offset.__array_namespace__(), offset * offset
    plain = xp.ones_like(offset), offset, square, square * offset
    return xp.stack([math.perm(p, order) * plain[max(p - order, 0)] for p in range(4)])


def _weights(offset: AnyArray, present: AnyArray, order: int) -> list[AnyArray]:
    """The three kernels' weights, and their derivatives up to an order of two at most: (3, m)."""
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
    """The basis functions that each point sees, or their derivative in the offset: (m, SEEN)."""
    chex.assert_equal_shape([cell, offset])
    xp, past = offset.__array_namespace__(), offset - _NEIGHBOURS[1:] / 2
    weights = _weights(offset, mixture.present[:, cell], order)
    cubes = 6 * xp.ones_like(past), 6 * past, 3 * past * past, past * past * past
    shares = sum(math.comb(order, i) * w[1:] * cubes[3 - order + i] for i, w in enumerate(weights))
    factors = xp.concat([_powers(offset, order), shares])
    return xp.einsum("pm,mps->ms", factors, mixture.pieces[cell])
