"""A kernel mixture of cubics on cells of any width, indexed by the coefficients of a spline.

Each cell's polynomial is its own piece of a latent cubic spline, and the kernels sit at the cell
centres. Neighbouring pieces agree to second order where they meet, so the mixture reproduces every
cubic, and a point sees only six coefficients.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.model.arrays import Leaf
from kmpjax.model.basis import monomials, normalise
from kmpjax.model.kernels import KERNELS

_WIDTH = 1.5  # Kh: the widest at which a point sees only the kernels of its cell and the next two
_NEIGHBOURS = np.arange(-1, 2)
SEEN = 6  # coefficients that a point sees


@dataclass(frozen=True, eq=False)
class Cells:
    """A partition of the unit interval, or of the circle."""

    edges: np.ndarray  # (K + 1,), from 0 to 1
    periodic: bool = False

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
        pieces = np.polynomial.polynomial.polyder(self.pieces, order, axis=1)
        values = np.einsum("mp,mps->ms", np.vander(offset, 4 - order, True), pieces[cell])
        return values / self.widths[cell, None] ** order

    def splines(self, t: np.ndarray, order: int = 0) -> np.ndarray:
        """All of them: (m, size)."""
        cell, offset = self.locate(t)
        values = self.cubics(cell, offset, order)
        design = np.zeros((len(t), self.size))
        for columns, spline in zip(self.seen_from(cell).T[1:5], values.T, strict=True):
            design[np.arange(len(t)), columns] += spline
        return design

    def mixture(self, capacity: int) -> "Mixture":
        """What `blend` needs, padded to `capacity` cells."""
        pieces, widths, K = self.pieces, self._padded_widths(1), len(self.widths)
        cubics, present = np.zeros((capacity, 3, 4, SEEN)), np.ones((capacity, 3), bool)
        power, choose = (
            np.arange(4),
            np.array([[math.comb(p, q) for p in range(4)] for q in range(4)]),
        )
        for i, side in enumerate(_NEIGHBOURS):
            # A neighbour's offset is `ratio * offset + shift`.
            ratio = (self.widths / widths[i : i + K])[:, None, None]
            shift = -side * (1 + ratio) / 2
            change = choose * ratio ** power[:, None] * shift ** (power - power[:, None]).clip(0)
            cubics[:K, i, :, i : i + 4] = change @ np.roll(pieces, -side, axis=0)
        present[0, 0] = present[K - 1, 2] = self.periodic
        return Mixture(cubics, present)


class Mixture(NamedTuple):
    """For each cell: the cubics of its own kernel and of its neighbours', in its own offset."""

    cubics: Leaf  # (cells, 3, 4, SEEN)
    present: Leaf  # (cells, 3): false past the ends


def blend(order: int, mixture: Mixture, cell: Array, offset: Array) -> Array:
    """The basis functions that each point sees, or their derivative in the offset: (m, SEEN)."""
    chex.assert_equal_shape([cell, offset])
    cubics, present = jnp.moveaxis(mixture.cubics[cell], 0, -1), mixture.present[cell].T

    def basis(offset: Array) -> Array:
        gaps = jnp.where(present, offset - _NEIGHBOURS[:, None].astype(offset.dtype), 9)
        weights = normalise(KERNELS["bump"], gaps[:, None] / _WIDTH)
        factors = weights[:, None] * monomials(offset[None, None], 3)
        return functools.reduce(
            jnp.add, jnp.unstack(jax.lax.collapse(factors[:, :, None] * cubics, 0, 2))
        )

    derivative: Callable[[Array], Array] = basis
    for _ in range(order):
        derivative = functools.partial(lambda f, at: jax.jvp(f, (at,), (at**0,))[1], derivative)
    return derivative(offset).T
