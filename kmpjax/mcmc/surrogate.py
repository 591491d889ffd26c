"""A normal surrogate of the likelihood in one predictor's coefficients, as a short sum of squares.

The largest random factor is *absorbed*: each of its levels has one equation, which holds that
level's coefficient and the mean of its rows' other columns. So the cost is linear in the levels.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.model import linalg
from kmpjax.model.cells import AnyArray


class Moments(NamedTuple):
    """Sums over the rows, for a design X of P columns, L absorbed levels, and weights w."""

    gram: AnyArray  # (P, P): X' w X
    cross: AnyArray  # (L, P): each level's sum of w X
    mass: AnyArray  # (L,): each level's sum of w


class Surrogate(NamedTuple):
    """Stands for -|y - beta @ columns - (0, levels * u)|**2 / 2, with u the absorbed effects."""

    columns: AnyArray  # (P, P + L)
    levels: AnyArray  # (L,)
    y: AnyArray  # (P + L,)

    @classmethod
    def of(cls, moments: Moments, score: AnyArray, reference: AnyArray) -> "Surrogate":
        """The one whose gradient is `score` at the coefficients `reference`. Both are (P + L,)."""
        xp, P = moments.gram.__array_namespace__(), len(moments.gram)
        levels = xp.sqrt(moments.mass) + 1e-15
        means, level_residual = moments.cross / levels[:, None], score[P:] / levels
        # Every smooth term can make a constant, so the matrix is singular but for this ridge.
        ridge = xp.finfo(levels.dtype).eps ** 0.7 * xp.diagonal(moments.gram) + 1e-30
        within = moments.gram - means.T @ means + xp.diag(ridge)
        side = xp.concat([score[:P] - level_residual @ means, xp.full(1, 1e36, levels.dtype)])
        bordered = xp.concat([xp.concat([within, side[None, :P]]), side[:, None]], axis=1)
        lower = linalg.apply("cholesky", bordered)
        found = cls(xp.concat([lower[:P, :P], means.T], axis=1), levels, 0)
        return found._replace(y=xp.concat([lower[P, :P], level_residual]) + found.fitted(reference))

    def fitted(self, coefficients: AnyArray) -> AnyArray:
        xp, P = self.columns.__array_namespace__(), len(self.columns)
        return coefficients[:P] @ self.columns + xp.pad(self.levels * coefficients[P:], (P, 0))

    def squares(self, coefficients: AnyArray) -> AnyArray:
        return ((self.y - self.fitted(coefficients)) ** 2).sum()


class Triangle(NamedTuple):
    """Stands for |y - R v|**2."""

    R: Array  # upper triangular, with a positive diagonal
    y: Array


def upper_root(columns: Array, ridge: Array, stable: bool) -> Array:
    """The upper triangular R with R'R = columns columns' + diag(ridge)."""
    if not stable:
        return linalg.cholesky(columns @ columns.T + jnp.diag(ridge)).T
    R = linalg.apply("qr", jnp.concatenate([columns.T, jnp.diag(jnp.sqrt(ridge))]), mode="r")
    return R * jnp.where(jnp.diagonal(R) < 0, -1, 1).astype(R.dtype)[:, None]


def triangulate(columns: Array, y: Array, ridge: float, stable: bool) -> Triangle:
    """|y - v @ columns|**2 + ridge |v|**2, less its least value."""
    last = np.arange(len(columns) + 1) == len(columns)  # its pivot need only stay positive
    R = upper_root(jnp.vstack([columns, y]), jnp.where(last, 1 + y @ y, ridge), stable)
    return Triangle(R[:-1, :-1], R[:-1, -1])


def solve(R: Array, side: Array, transposed: bool = False) -> Array:
    """R^-1 side, or R'^-1 side."""
    return linalg.solve_triangular(R, side[:, None], left_side=True, transpose_a=transposed)[:, 0]
