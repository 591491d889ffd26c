"""Compression of the rows for p = 1, by Gauss quadrature of their empirical measure.

The points of each short interval, where f is close to a polynomial, are replaced by quadrature
nodes. For every polynomial of degree below the number of nodes, the sum of squares over the nodes
equals that over the points, up to a term that does not involve f. An interval with no more distinct
points than nodes is reproduced exactly.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.data.rows import Rows, runs, take
from kmpjax.model import linalg
from kmpjax.model.arrays import AnyArray, Leaf
from kmpjax.model.cells import locate

NODES = 24  # for each cell, or each part of a cell
_FINE_NODES = 4  # in each interval of a first pass: fewer would be less accurate
_BATCH = 1 << 16  # points handled at once, so that the work stays in the CPU's cache


def _lanczos(t: AnyArray, root: AnyArray, nodes: int) -> tuple[AnyArray, AnyArray]:
    """Return the orthonormal polynomials at the points, (B, nodes, L), and their Jacobi matrix."""
    xp = t.__array_namespace__()
    negligible = xp.finfo(t.dtype).eps ** 0.7

    def step(j: Any, carry: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
        basis, vector = carry
        norm = xp.sqrt(xp.vecdot(vector, vector))[:, None]
        # The recurrence ends when the distinct points run out. The later nodes get zero weight.
        vector = vector * ((norm > negligible) / xp.maximum(norm, negligible))
        # The three-term recurrence, and then a full pass to remove its rounding errors.
        if isinstance(basis, np.ndarray):
            basis[:, j] = vector
            passes = basis[:, max(j - 1, 0) : j + 1], basis[:, : j + 1]
        else:
            basis = basis.at[:, j].set(vector)
            passes = basis, basis
        vector = t * vector
        for earlier in passes:
            vector = vector - ((earlier @ vector[:, :, None]).mT @ earlier)[:, 0]
        return basis, vector

    first = root / xp.maximum(xp.abs(root).max(1, keepdims=True), xp.finfo(t.dtype).tiny)
    carry = xp.zeros((len(t), nodes, t.shape[1]), t.dtype), first
    if xp is np:
        basis, _ = functools.reduce(lambda carry, j: step(j, carry), range(nodes), carry)
    else:
        basis, _ = lax.fori_loop(0, nodes, step, carry)
    return basis, (basis * t[:, None]) @ basis.mT


def gauss_rule(
    batch: Rows, centre: AnyArray, half: float | AnyArray, nodes: int
) -> tuple[Rows, AnyArray]:
    """Compress B padded runs of rows, each within `half` of its `centre`, to `nodes` rows each.

    Return the compressed rows, and a matrix whose Gram matrix is that of the residuals of z and y.
    """
    xp = batch.x.__array_namespace__()
    basis, jacobi = _lanczos((batch.x[..., 0] - centre[:, None]) / half, batch.root, nodes)
    t, rotation = linalg.apply("eigh", jacobi)
    projection = basis @ batch.columns
    residual = (batch.columns - basis.mT @ projection).reshape(-1, projection.shape[-1])
    root = rotation[:, 0] * xp.sqrt(xp.vecdot(batch.root, batch.root))[:, None]
    # Rounding must not move a node into the next interval.
    margin = half - 9 * xp.finfo(t.dtype).eps
    x = centre[:, None] + xp.clip(half * t, -margin, margin)
    rows = Rows(
        x.reshape(-1, 1),
        root.reshape(-1),
        (rotation.mT @ projection).reshape(root.size, -1),
        batch.rest,
    )
    return rows, linalg.triangle(residual)


def gather(parts: list[Rows], residuals: list[AnyArray]) -> Rows:
    """Return the compressed parts as one `Rows`, with their residuals added to its `rest`."""
    xp = residuals[0].__array_namespace__()
    x, root, columns, _ = zip(*parts, strict=True)
    rest = linalg.triangle(xp.concat([parts[0].rest, *residuals]))
    return Rows(xp.concat(x), xp.concat(root), xp.concat(columns), rest)


def compress(rows: Rows, intervals: int, nodes: int = NODES) -> Rows:
    """Return the rows compressed to `nodes` in each occupied interval.

    [0, 1] is cut into `intervals` equal intervals.
    """
    while True:
        where = locate(rows.x[:, 0], intervals)
        counts = np.bincount(where)
        # Runs of bounded length waste little padding on skewed x. A crowded interval spans
        # several runs, and their nodes are compressed again.
        typical = len(where) / np.count_nonzero(counts)
        length = int(min(counts.max(), max(8 * nodes, 1.5 * typical), _BATCH))
        index, group = runs(where, length)
        step = _BATCH // length
        parts, residuals = [], []
        for i in range(0, len(index), step):
            centre: np.ndarray = (group[i : i + step] + 0.5) / intervals
            part, residual = gauss_rule(
                take(rows, index[i : i + step]), centre, 0.5 / intervals, nodes
            )
            parts.append(part)
            residuals.append(residual)
        rows = gather(parts, residuals)
        if counts.max() <= length:
            return rows


class Intervals(NamedTuple):
    """Rows sorted by x, with their division into `count` equal parts of [0, 1]."""

    rows: Rows
    count: Leaf
    starts: Leaf  # the first row of each part, padded to a fixed count, and then the end


def compress_padded(length: int, nodes: int, data: Intervals, _: None) -> tuple[Rows, None]:
    """Return the rows compressed to `nodes` in each interval, using only fixed shapes.

    No interval may hold more than `length` rows. Empty intervals get nodes too.
    """
    rows, count, starts = data
    index = starts[:-1, None] + jnp.arange(length, dtype=starts.dtype)
    batch = take(rows, jnp.where(index < starts[1:, None], index, -1))
    centre: Array = (jnp.arange(len(index), dtype=count.dtype) + 0.5) / count
    x = jnp.where(batch.root[..., None] != 0, batch.x, centre[:, None, None])
    part, residual = gauss_rule(batch._replace(x=x), centre, 0.5 / count, nodes)
    return gather([part], [residual]), None


def condense(rows: Rows, K: int) -> Rows:
    """Return the rows after a nearly lossless first compression, shared by candidates up to K.

    The rows are returned unchanged if they are few, or if p > 1.
    """
    intervals = 128 * K
    if rows.x.shape[1] > 1 or len(rows.x) <= 2 * _FINE_NODES * intervals:
        return rows
    return compress(rows, intervals, _FINE_NODES)
