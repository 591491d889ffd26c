"""Algebra on many tiny matrices at once, for NumPy or JAX arrays.

A stack is (d, d, count), and its vectors are (..., d, count). For a small d the loops are written
out, so every operation runs along the long last axis. LAPACK would make a call for each matrix.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from kmpjax.model import linalg
from kmpjax.model.arrays import AnyArray, Leaf

_WRITTEN_OUT = 4  # the largest such d. Beyond it, they are slow to compile and to run.


def transpose(stack: AnyArray) -> AnyArray:
    return stack.swapaxes(0, 1)


def identity(like: AnyArray) -> AnyArray:
    return like.__array_namespace__().eye(len(like), dtype=like.dtype)[..., None]


def times(stack: AnyArray, vectors: AnyArray) -> AnyArray:
    if len(stack) > _WRITTEN_OUT:  # XLA would fuse a chain of these, and repeat the inner ones
        xp = jnp if isinstance(stack, jax.Array) or isinstance(vectors, jax.Array) else np
        return xp.einsum("ijl,...jl->...il", stack, vectors)
    first, *rest = (stack[:, j] * vectors[..., j : j + 1, :] for j in range(len(stack)))
    return sum(rest, first)


def product(left: AnyArray, right: AnyArray) -> AnyArray:
    return transpose(times(left, transpose(right)))


def _eliminate(stack: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Gaussian elimination turns [A | I] into [L' | inverse of L], one row at a time."""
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
    """The lower factors, and their inverses."""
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
    """The vectors over the lower factors, in a fraction of the work of inverting those."""
    xp = stack.__array_namespace__()
    rows, solved = xp.concat([stack, vectors[:, None]], axis=1), []
    for _ in range(len(stack)):
        row = rows[0, 1:] / xp.sqrt(rows[0, 0])
        rows = rows[1:, 1:] - row[:-1, None] * row
        solved.append(row[-1])
    return xp.stack(solved)


def precision_root(columns: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The `root` and the `spread` of an `Elimination`."""
    return cholesky(identity(columns) + product(columns, transpose(columns)))


class Elimination(NamedTuple):
    """The law of standard normal a, given y = a @ columns + standard normal noise."""

    root: Leaf  # root @ root' is its precision
    spread: Leaf  # the inverse of the root
    gain: Leaf  # gain @ y is its mean
    whitening: Leaf  # whitening @ y is standard normal, with a integrated out

    @classmethod
    def of(cls, columns: AnyArray) -> "Elimination":
        root, spread = precision_root(columns)
        _, whitening = precision_root(transpose(columns))
        return cls(root, spread, product(transpose(spread), product(spread, columns)), whitening)
