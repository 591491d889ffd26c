"""Algebra on many tiny matrices at once, for NumPy or JAX arrays.

A stack is (d, d, count), and its vectors are (..., d, count). The loops over d are written out, so
every operation runs along the long last axis. LAPACK would make a call for each matrix.
"""

from typing import NamedTuple

from kmpjax.model.arrays import AnyArray, Leaf


def transpose(stack: AnyArray) -> AnyArray:
    return stack.swapaxes(0, 1)


def identity(like: AnyArray) -> AnyArray:
    return like.__array_namespace__().eye(len(like), dtype=like.dtype)[..., None]


def times(stack: AnyArray, vectors: AnyArray) -> AnyArray:
    first, *rest = (stack[:, j] * vectors[..., j : j + 1, :] for j in range(len(stack)))
    return sum(rest, first)


def product(left: AnyArray, right: AnyArray) -> AnyArray:
    return transpose(times(left, transpose(right)))


def cholesky(stack: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The lower factors, and their inverses."""
    xp, eye = stack.__array_namespace__(), identity(stack)
    columns: list[AnyArray] = []
    inverse: list[AnyArray] = []
    for j in range(len(stack)):
        left = stack[:, j] - sum(column * column[j] for column in columns)
        pivot, earlier = xp.sqrt(left[j]), zip(columns, inverse, strict=True)
        inverse.append((eye[j] - sum(column[j] * row for column, row in earlier)) / pivot)
        columns.append(left / pivot * eye[j:].sum(0))
    return xp.stack(columns, axis=1), xp.stack(inverse)


class Elimination(NamedTuple):
    """The law of standard normal a, given y = a @ columns + standard normal noise."""

    root: Leaf  # root @ root' is its precision
    spread: Leaf  # the inverse of the root
    gain: Leaf  # gain @ y is its mean
    whitening: Leaf  # whitening @ y is standard normal, with a integrated out

    @classmethod
    def of(cls, columns: AnyArray) -> "Elimination":
        root, spread = cholesky(identity(columns) + product(columns, transpose(columns)))
        _, whitening = cholesky(identity(columns) + product(transpose(columns), columns))
        return cls(root, spread, product(transpose(spread), product(spread, columns)), whitening)
