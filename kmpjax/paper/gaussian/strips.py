"""The layout of the rows in strips, from which the Gibbs sampler updates single kernels.

A strip holds rows of one cell. The kernels are coloured so that one of each colour reaches a cell.
The kernels of one colour are then conditionally independent, and can all be updated at once.
"""

from typing import NamedTuple

import numpy as np

from kmpjax.data.rows import Rows, bucket, runs, take
from kmpjax.model import cells
from kmpjax.model.arrays import AnyArray, Leaf
from kmpjax.paper.gaussian.tiles import Layout


class Strips(NamedTuple):
    """The rows as S strips of G rows each, with the C kernels that can reach each strip.

    Strips are the last axis, for vector instructions.
    """

    x: Leaf  # (p, G, S), in cell widths from the centre of the strip's cell
    root: Leaf  # (G, S)
    columns: Leaf  # (q + 1, G, S)
    rest: Leaf  # (q, q + 1)
    centres: Leaf  # (C, p, S): the cell centre of each kernel, measured like x
    slots: Leaf  # (C, S): the slot of each kernel
    colour: Leaf  # (slots,)
    sources: Leaf  # (slots, F): the strips that a slot's kernel touches, or S


def _strips(
    rows: Rows, K: int | AnyArray, layout: Layout, cell: np.ndarray, near: np.ndarray
) -> Strips:
    xp, dtype, basis = rows.x.__array_namespace__(), rows.x.dtype, layout.basis
    period = min(basis.span, layout.capacity)
    first = np.maximum(cell - basis.reach, 0) * (layout.capacity > period)
    member = first + (cells.lattice(period, basis.p)[:, None] - first) % period
    centres = xp.asarray((member - cell).mT, dtype=dtype)
    member = xp.asarray(member, dtype=xp.int32)
    real = (member < K).all(-1)
    slots = xp.where(real, cells.flatten(member, K) + layout.lead, 0)
    index = np.arange(layout.slots)[:, None] - layout.lead
    if not layout.banded:
        index = index // K ** np.arange(basis.p)[::-1] % K
    return Strips(
        (rows.x * K - 0.5 - cell[:, None].astype(dtype)).T,
        rows.root.T,
        rows.columns.T,
        rows.rest[:-1],
        xp.where(real[:, None], centres, -2 * basis.span),  # past the grid, out of reach
        slots.astype(xp.int32),
        xp.asarray(cells.flatten(index % period, period), dtype=xp.int32),
        xp.asarray(near, dtype=xp.int32),
    )


def band_strips(by_cell: Rows, K: int | AnyArray, layout: Layout) -> Strips:
    """Return the strips for p = 1, from rows of shape (cells, G, ...)."""
    near = np.arange(layout.slots)[:, None] - np.arange(layout.basis.span)
    near[(near < 0) | (near >= layout.cells)] = layout.cells
    return _strips(by_cell, K, layout, np.arange(layout.cells)[:, None], near)


def patch_strips(rows: Rows, K: int, layout: Layout) -> Strips:
    """Return the strips for p > 1. A crowded cell fills several strips."""
    length = max(bucket(len(rows.x) // layout.cells) // 4, 8)
    filled, group = runs(cells.flatten(cells.locate(rows.x, K), K), length)
    count = bucket(len(rows.x)) // length + layout.cells
    index = np.pad(filled, ((0, count - len(filled)), (0, 0)), constant_values=-1)
    grid = cells.lattice(K, layout.basis.p)
    cell = grid[np.pad(group, (0, count - len(group)))]
    touches = np.abs(grid[:, None] - cell).max(-1) <= layout.basis.reach
    near = np.full((layout.slots, count), count)
    near[: len(grid)] = np.where(touches, np.arange(count), count)
    return _strips(take(rows, index), K, layout, cell, near)
