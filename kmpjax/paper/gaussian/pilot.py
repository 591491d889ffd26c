"""The pilot, a rough least-squares fit with a separate polynomial in each cell and one beta.

The estimators solve for the departure from this fit, in units of its sigma. That keeps the normal
equations free of cancellation, which float32 and very small noise both need.
"""

from typing import NamedTuple

import numpy as np

from kmpjax.data.rows import Rows
from kmpjax.model import cells, linalg
from kmpjax.model.arrays import AnyArray, Leaf
from kmpjax.model.basis import monomials


class Pilot(NamedTuple):
    """A least-squares fit with a separate polynomial in each cell and one beta."""

    xi: Leaf  # (cells, terms), for monomials of offsets in cell widths
    beta: Leaf  # (q,)
    squares: Leaf  # the residual sum of squares
    size: Leaf  # the degrees of freedom used
    mass: Leaf  # the largest total weight in a cell


def _cell_products(cell: AnyArray, left: AnyArray, right: AnyArray, count: int) -> AnyArray:
    """Return the sum of outer products in each cell: (r,), (r, a), (r, b) -> (count, a, b)."""
    xp = left.__array_namespace__()
    if isinstance(left, np.ndarray):
        sums = [[np.bincount(cell, a * b, count) for b in right.T] for a in left.T]
        return np.moveaxis(np.array(sums), -1, 0)
    member = (cell[:, None] == xp.arange(count)[None]).astype(left.dtype)
    return xp.einsum("rk,ra,rb->kab", member, left, right)


def fit_pilot(rows: Rows, K: int | AnyArray, degree: int, count: int) -> Pilot:
    """Return the least-squares fit with a separate polynomial in each cell and one beta.

    `count` is the length of the result's xi, and must be at least K**p.
    """
    xp = rows.x.__array_namespace__()
    dtype = rows.x.dtype
    where = cells.locate(rows.x, K)
    cell = cells.flatten(where, K)
    terms = monomials(rows.x * K - 0.5 - where.astype(dtype), degree) * rows.root[:, None]
    gram = _cell_products(cell, terms, terms, count)
    mass = gram[:, 0, 0]

    # A ridge on all but the intercept stabilises cells with few or clustered points.
    eye = xp.eye(terms.shape[1], dtype=dtype)
    slopes = eye * (xp.arange(len(eye)) > 0).astype(dtype)[None]
    ridge = xp.where(mass[:, None, None] > 0, 1e-6 * mass[:, None, None] * slopes[None], eye[None])
    inverse = linalg.apply("inv", gram + ridge)
    fits = inverse @ _cell_products(cell, terms, rows.columns, count)
    left = rows.columns - sum(terms[:, [t]] * fits[cell, t] for t in range(len(eye)))

    left = xp.concat([left, rows.rest])
    z, y = left[:, :-1], left[:, -1]
    sizes = (rows.columns[:, :-1] ** 2).sum(0) + (rows.rest[:, :-1] ** 2).sum(0)
    guard = xp.diag(xp.finfo(dtype).eps ** 0.7 * sizes + (sizes == 0).astype(dtype))
    beta = linalg.apply("solve", z.T @ z + guard, z.T @ y)
    return Pilot(
        xi=fits[..., -1] - fits[..., :-1] @ beta,
        beta=beta,
        squares=((y - z @ beta) ** 2).sum(),
        size=(inverse * gram).sum() + len(beta),
        mass=mass.max(),
    )
