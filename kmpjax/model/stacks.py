"""Algebra on many tiny matrices at once, for NumPy or JAX arrays.

A stack is (d, d, count), and its vectors are (..., d, count). For small d the loops are unrolled,
so every operation runs along the long last axis. LAPACK would make a call for each matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kmpjax.model import linalg
from kmpjax.model.arrays import AnyArray, Leaf

_WRITTEN_OUT = 4  # the largest d whose loops are unrolled. Larger ones compile and run slowly.


def transpose(stack: AnyArray) -> AnyArray:
    """Return the transpose of each matrix in a stack."""
    return stack.swapaxes(0, 1)


def identity(like: AnyArray) -> AnyArray:
    """Return the identity matrix, in a shape that broadcasts against a stack: (d, d, 1)."""
    return like.__array_namespace__().eye(len(like), dtype=like.dtype)[..., None]


def times(stack: AnyArray, vectors: AnyArray) -> AnyArray:
    """Return the product of each matrix in a stack with its vectors: (..., d, count)."""
    if len(stack) > _WRITTEN_OUT:  # XLA would fuse a chain of these, and repeat the inner ones
        xp = jnp if isinstance(stack, jax.Array) or isinstance(vectors, jax.Array) else np
        return xp.einsum("ijl,...jl->...il", stack, vectors)
    first, *rest = (stack[:, j] * vectors[..., j : j + 1, :] for j in range(len(stack)))
    return sum(rest, first)


def product(left: AnyArray, right: AnyArray) -> AnyArray:
    """Return the matrix products of two stacks, pair by pair."""
    return transpose(times(left, transpose(right)))


def _eliminate(stack: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the lower Cholesky factors L and their inverses, by Gaussian elimination.

    The elimination turns [A | I] into [L' | inverse of L], one row at a time.
    """
    xp, d = stack.__array_namespace__(), len(stack)

    def step(rows: AnyArray, j: AnyArray | int) -> tuple[AnyArray, AnyArray]:
        row = rows[j] / xp.sqrt(rows[j, j])
        return rows - row[:d, None] * row, row

    rows = xp.concat([stack, xp.broadcast_to(identity(stack), stack.shape)], axis=1)
    if isinstance(stack, jax.Array):
        done = lax.scan(step, rows, xp.arange(d))[1]
    else:
        done = xp.empty_like(rows)
        for j in range(d):
            rows, done[j] = step(rows, j)
    return transpose(done[:, :d]) * xp.tri(d, dtype=stack.dtype)[..., None], done[:, d:]


def cholesky(stack: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the lower Cholesky factors of a stack, and their inverses."""
    xp, eye = stack.__array_namespace__(), identity(stack)
    if len(stack) > _WRITTEN_OUT and stack.shape[2] == 1 and isinstance(stack, jax.Array):
        lower = linalg.cholesky(stack[..., 0])
        solved = linalg.solve_triangular(lower, eye[..., 0], left_side=True, lower=True)
        return lower[..., None], solved[..., None]
    if len(stack) > _WRITTEN_OUT:
        return _eliminate(stack)
    columns: list[AnyArray] = []
    inverse: list[AnyArray] = []
    for j in range(len(stack)):
        left = stack[:, j] - sum(column * column[j] for column in columns)
        pivot, earlier = xp.sqrt(left[j]), zip(columns, inverse, strict=True)
        inverse.append((eye[j] - sum(column[j] * row for column, row in earlier)) / pivot)
        columns.append(left / pivot * eye[j:].sum(0))
    return xp.stack(columns, axis=1), xp.stack(inverse)


def whitened(stack: AnyArray, vectors: AnyArray) -> AnyArray:
    """Return the solution x of L x = v, for each lower Cholesky factor L and vector v.

    This takes a fraction of the work of inverting the factors.
    """
    xp = stack.__array_namespace__()
    rows, solved = xp.concat([stack, vectors[:, None]], axis=1), []
    for _ in range(len(stack)):
        row = rows[0, 1:] / xp.sqrt(rows[0, 0])
        rows = rows[1:, 1:] - row[:-1, None] * row
        solved.append(row[-1])
    return xp.stack(solved)


def precision_root(columns: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the lower Cholesky factors of I + columns @ columns', and their inverses."""
    return cholesky(identity(columns) + product(columns, transpose(columns)))


class Elimination(NamedTuple):
    """The posterior of a vector a, given y = a @ columns + e, with a and e standard normal."""

    root: Leaf  # root @ root' is the posterior precision
    spread: Leaf  # the inverse of the root
    gain: Leaf  # gain @ y is the posterior mean
    whitening: Leaf  # whitening @ y is standard normal, with a integrated out

    @classmethod
    def of(cls, columns: AnyArray) -> "Elimination":
        """Return the posterior of a for each matrix in the stack `columns`."""
        if not columns.size:
            return cls(columns, columns, columns, columns)
        root, spread = precision_root(columns)
        _, whitening = precision_root(transpose(columns))
        return cls(root, spread, product(transpose(spread), product(spread, columns)), whitening)
