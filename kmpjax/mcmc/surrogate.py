"""A normal surrogate of the likelihood in one predictor's coefficients, as a short sum of squares.

The largest random factor is *absorbed*. Each of its L levels has d coefficients, and d equations
that involve only those and the level's means of the other P columns. So the cost is linear in the
levels. The absorbed coefficients come last, as (d, L) in C order.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import lapack

from kmpjax.model import linalg, stacks
from kmpjax.model.arrays import AnyArray, Leaf


class Moments(NamedTuple):
    """Sums over the rows, for a design X of P columns, absorbed columns Z, and weights w."""

    gram: Leaf  # (P, P): X' w X
    cross: Leaf  # (d * L, P): Z' w X
    mass: Leaf  # (d, d, L): each level's block of Z' w Z


def _with_ridge(matrices: AnyArray, eye: AnyArray) -> AnyArray:
    """Return the matrices with a tiny ridge on their diagonals, so that they can be factorised.

    The sums are singular: every smooth term can represent a constant, and a level can lack rows.
    """
    xp = matrices.__array_namespace__()
    return matrices + eye * (xp.finfo(matrices.dtype).eps ** 0.7 * matrices + 1e-30)


def along_levels(stack: AnyArray, values: AnyArray) -> AnyArray:
    """Return `values` with each level's matrix in `stack`, (d, d, L), applied to its d entries.

    The last axis of `values` is the absorbed one, of length d * L.
    """
    if not stack.size:  # jaxlib 0.10.2 miscompiles some uses of an empty slice, so none is kept
        return values.__array_namespace__().zeros_like(values)
    by_level = values.reshape(*values.shape[:-1], *stack.shape[1:])
    return stacks.times(stack, by_level).reshape(values.shape)


class Surrogate(NamedTuple):
    """The normal log likelihood -|y - beta @ columns - (0, u @ levels)|**2 / 2.

    Here u holds the absorbed random effects, and beta the other P coefficients.
    """

    columns: Leaf  # (P, P + d * L)
    levels: Leaf  # (d, d, L)
    y: Leaf  # (P + d * L,)

    @classmethod
    def of(cls, moments: Moments, score: AnyArray, reference: AnyArray) -> "Surrogate":
        """Return the surrogate with curvature `moments` and gradient `score` at `reference`."""
        xp, P = moments.gram.__array_namespace__(), len(moments.gram)
        levels, inverse = stacks.cholesky(_with_ridge(moments.mass, stacks.identity(moments.mass)))
        means, level_residual = (along_levels(inverse, a) for a in (moments.cross.T, score[P:]))
        within = _with_ridge(moments.gram, xp.eye(P, dtype=levels.dtype)) - means @ means.T
        side = xp.concat([score[:P] - means @ level_residual, xp.full(1, 1e36, levels.dtype)])
        bordered = xp.concat([xp.concat([within, side[None, :P]]), side[:, None]], axis=1)
        lower = linalg.apply("cholesky", bordered)
        residual = xp.concat([lower[P, :P], level_residual])
        about_zero = cls(xp.concat([lower[:P, :P], means], axis=1), levels, residual)
        return about_zero._replace(y=residual + about_zero.fitted(reference))

    def rescored(self, score: Array, reference: Array) -> "Surrogate":
        """Return a surrogate with this one's curvature, and gradient `score` at `reference`."""
        P = len(self.columns)
        _, inverse = stacks.cholesky(stacks.product(self.levels, stacks.transpose(self.levels)))
        tail = along_levels(inverse, score[P:])
        head = solve(self.columns[:, :P].T, score[:P] - self.columns[:, P:] @ tail, transposed=True)
        return self._replace(y=jnp.concatenate([head, tail]) + self.fitted(reference))

    def fitted(self, coefficients: AnyArray) -> AnyArray:
        """Return the fitted value of each equation at these coefficients: (P + d * L,)."""
        xp, P = self.columns.__array_namespace__(), len(self.columns)
        absorbed = along_levels(stacks.transpose(self.levels), coefficients[P:])
        return coefficients[:P] @ self.columns + xp.concat([xp.zeros(P, absorbed.dtype), absorbed])

    def gradient(self, coefficients: AnyArray) -> AnyArray:
        """Return the gradient of this log likelihood at some coefficients."""
        residual, P = self.y - self.fitted(coefficients), len(self.columns)
        tail = along_levels(self.levels, residual[P:])
        return residual.__array_namespace__().concat([self.columns @ residual, tail])

    def squares(self, coefficients: AnyArray) -> AnyArray:
        """Return the residual sum of squares of the equations at these coefficients."""
        return ((self.y - self.fitted(coefficients)) ** 2).sum()


class LevelEquations(NamedTuple):
    """The surrogate's equations in the coefficients of the absorbed term, with the rest fixed."""

    columns: Array  # (d, d, L)
    residual: Array  # y minus the fit of all the terms, in every equation

    def explained(self, change: Array) -> Array:
        """Return the amount by which a `change` of the term's coefficients lowers `residual`."""
        tail = along_levels(stacks.transpose(self.columns), change)
        return jnp.pad(tail, (len(self.residual) - len(tail), 0))

    def by_level(self, width: int) -> tuple[Array, Array]:
        """Return each level's columns, (d, d, L), and residuals, (d, L), where d is `width`."""
        return self.columns, self.residual[-self.columns[0].size :].reshape(width, -1)


class DenseEquations(NamedTuple):
    """The surrogate's equations in the coefficients of an unabsorbed term, with the rest fixed."""

    columns: Array  # (size, equations)
    residual: Array

    def explained(self, change: Array) -> Array:
        """Return the amount by which a `change` of the term's coefficients lowers `residual`."""
        return change @ self.columns

    def by_level(self, width: int) -> tuple[Array, Array]:
        """Return each level's columns, (d, d, L), and residuals, (d, L), where d is `width`.

        Levels share no rows, so the columns of any two are orthogonal, and each level reduces to d
        equations.
        """
        columns = self.columns.reshape(width, -1, len(self.residual))
        lower, inverse = stacks.cholesky(jnp.einsum("ile,jle->ijl", columns, columns))
        return lower, stacks.times(inverse, columns @ self.residual)


Equations = DenseEquations | LevelEquations


class Triangle(NamedTuple):
    """The sum of squares |y - R v|**2 in a vector v, for a triangular R."""

    R: Array  # upper triangular, with a positive diagonal
    y: Array


def upper_root(columns: Leaf, ridge: Leaf, stable: bool) -> Leaf:
    """Return the upper triangular R with R'R = columns columns' + diag(ridge).

    If `stable` is true, a QR factorisation replaces the Cholesky factorisation.
    """
    xp = columns.__array_namespace__()
    if not stable:
        return linalg.cholesky(columns @ columns.T + xp.diag(ridge)).T
    R = linalg.triangle(xp.concat([columns.T, xp.diag(xp.sqrt(ridge))]))
    return R * xp.where(xp.diagonal(R) < 0, -1, 1).astype(R.dtype)[:, None]


def triangulate(columns: Leaf, y: Leaf, ridge: float, stable: bool) -> Triangle:
    """Return |y - v @ columns|**2 + ridge |v|**2, less its minimum over v, as a `Triangle`."""
    last = np.arange(len(columns) + 1) == len(columns)  # its pivot need only stay positive
    xp = columns.__array_namespace__()
    R = upper_root(xp.concat([columns, y[None]]), xp.where(last, 1 + y @ y, ridge), stable)
    return Triangle(R[:-1, :-1], R[:-1, -1])


def solve(R: Leaf, sides: Leaf, transposed: bool = False) -> Leaf:
    """Return R^-1 v for an upper triangular R, or R'^-1 v if `transposed`.

    `sides` is one vector v, or has one in each row.
    """
    columns = sides.reshape(-1, len(R)).T
    if isinstance(R, np.ndarray):
        solved = lapack.dtrtrs(R.T, columns, lower=True, trans=not transposed)[0]
    else:
        solved = linalg.solve_triangular(R, columns, left_side=True, transpose_a=transposed)
    return solved.T.reshape(sides.shape)
