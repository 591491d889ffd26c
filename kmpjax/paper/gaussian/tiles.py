"""The layout of the rows in tiles: groups of rows that only a small *window* of kernels reaches.

For p = 1 a tile holds `2 * reach` cells, and its window overlaps the next one's by half, so the
normal equations are block tridiagonal. For p > 1 a tile holds rows whose cells share a window.

Parameters are stored in *slots*: one for each cell, and idle ones that pad every K to one shape.
"""

from dataclasses import dataclass
from typing import NamedTuple

import chex
import numpy as np

from kmpjax.data.rows import Rows, bucket, padded_size, runs, take
from kmpjax.model import cells as grid
from kmpjax.model.arrays import AnyArray, Leaf
from kmpjax.model.basis import Basis

_MOST_DENSE = 256  # unknowns in a band that is solved as one matrix under vmap


@dataclass(frozen=True)
class Layout:
    """The static shapes and choices of a problem. Equal layouts share a compiled program."""

    basis: Basis
    capacity: int  # the largest K that fits
    stable: bool = False  # factorise by QR, which does not square the condition number
    branchless: bool = False  # every loop has a fixed length, as a GPU needs

    @property
    def banded(self) -> bool:
        """Whether the normal equations are banded, which they are for p = 1."""
        return self.basis.p == 1

    @property
    def blockwise(self) -> bool:
        """Whether xi is eliminated tile by tile, and not in one dense solve.

        A dense solve takes far fewer kernel launches on a GPU.
        """
        small = self.slots * self.basis.terms <= _MOST_DENSE
        return self.banded and not (self.branchless and small)

    @property
    def block(self) -> int:
        """The number of cells in a tile, for p = 1."""
        return 2 * self.basis.reach

    @property
    def side(self) -> int:
        """The number of kernels along one axis of a tile's window."""
        return 2 * self.block if self.banded else min(self.basis.span, self.capacity)

    @property
    def one_window(self) -> bool:
        """Whether every tile's window holds all the kernels."""
        return not self.banded and self.side == self.capacity

    @property
    def lead(self) -> int:
        """The number of idle slots before the first cell."""
        return self.basis.reach if self.banded else 0

    @property
    def cells(self) -> int:
        """The number of cells, padding included."""
        if self.banded:
            return self.block * -(-self.capacity // self.block)
        return int(self.capacity**self.basis.p)

    @property
    def slots(self) -> int:
        """The number of parameter slots: the padded cells, and the idle slots at both ends."""
        return self.cells + 2 * self.lead

    def real(self, K: int) -> slice:
        """Return the slice of the slots that hold the K**p real cells."""
        return slice(self.lead, self.lead + K**self.basis.p)

    @property
    def window(self) -> np.ndarray:
        """The cell centres of a window, in cell widths from its first centre: (M, p)."""
        return grid.lattice(self.side, self.basis.p)


def capacity(K: int, largest: int, p: int, least_step: int = 16) -> int:
    """Return the number of cells per axis to which K is padded, among candidates up to `largest`.

    For p = 1 all the candidates share one capacity, which is a multiple of `least_step`.
    """
    if p == 1:
        return padded_size(largest, least_step)
    # For p > 1 the cost grows as K**6 or faster, so only adjacent K share a program.
    return K if K == 3 or p > 2 else K + K % 2


class Tile(NamedTuple):
    """A group of G rows, with the slots of the M kernels that can reach them.

    Rows are the last axis, for vector instructions.
    """

    x: Leaf  # (p, G), in cell widths from the centre of the window's first cell
    root: Leaf  # (G,)
    z: Leaf  # (q, G)
    y: Leaf  # (G,)
    slots: Leaf  # (M,): the slot of each kernel


class Tiles(NamedTuple):
    """All the tiles for one K."""

    stack: Tile  # the B tiles, stacked along a leading axis
    used: Leaf  # how many tiles are not padding
    is_cell: Leaf  # (slots,): whether the slot is a cell
    sources: Leaf  # (slots, F): each slot's positions among the B * M window entries, or B * M


def _stack(rows: Rows, K: Leaf, origin: AnyArray, slots: AnyArray) -> Tile:
    """Return stacked tiles, from rows of shape (B, G, ...) and each window's first cell, (B, p)."""
    xp, dtype, q = rows.x.__array_namespace__(), rows.x.dtype, len(rows.rest) - 1
    x = rows.x * K - 0.5 - origin[:, None].astype(dtype)
    # `rows.rest` joins the first tile, as q rows that do not involve f.
    rest = xp.pad(rows.rest[None, :q], ((0, len(x) - 1), (0, 0), (0, 0)))
    columns = xp.concat([rows.columns, rest], axis=1)
    covered = xp.maximum(-origin[:, None], 0).astype(dtype)  # the window's first real cell
    x = xp.concat([x, xp.repeat(covered, q, axis=1)], axis=1)
    root = xp.pad(rows.root, ((0, 0), (0, q)))
    return Tile(x.mT, root, columns[..., :-1].mT, columns[..., -1], slots)


def band_tiles(by_cell: Rows, K: Leaf, layout: Layout) -> Tiles:
    """Return the tiles for p = 1, from rows of shape (cells, G, ...)."""
    chex.assert_tree_shape_prefix(by_cell[:3], (layout.cells,))
    xp = by_cell.x.__array_namespace__()
    block, side = layout.block, layout.side
    count = layout.cells // block
    x, root, columns = (a.reshape(count, block * a.shape[1], *a.shape[2:]) for a in by_cell[:3])
    first = block * np.arange(count, dtype=np.int32)[:, None]
    slot = np.arange(layout.slots, dtype=np.int32)
    home = slot // block * side + slot % block
    sources = np.stack([home, home - block], axis=1)
    sources[(sources < 0) | (sources >= count * side)] = count * side
    cell = xp.asarray(slot - layout.lead)
    slots = xp.asarray(first + np.arange(side, dtype=np.int32))
    return Tiles(
        _stack(Rows(x, root, columns, by_cell.rest), K, first - layout.lead, slots),
        xp.asarray(-(-K // block), dtype=xp.int32),
        (cell >= 0) & (cell < K),
        xp.asarray(sources),
    )


def group_by_cell(rows: Rows, K: Leaf, layout: Layout, length: int) -> Rows:
    """Return the rows for p = 1 in the shape (cells, length, ...). No cell may have more rows."""
    if not isinstance(rows.x, np.ndarray):  # `compress_padded` has laid them out already
        x, root, columns = (a.reshape(layout.cells, length, *a.shape[1:]) for a in rows[:3])
        return Rows(x, root, columns, rows.rest)
    cell = grid.locate(rows.x[:, 0], K)
    index = np.full((layout.cells, length), -1)
    filled, group = runs(cell, length)
    index[group] = filled
    return take(rows, index)


def patch_tiles(rows: Rows, K: int, layout: Layout) -> Tiles:
    """Return the tiles for p > 1. Windows stay inside the grid, so cells near an edge share one."""
    p, side, size = layout.basis.p, layout.side, len(layout.window)
    places = max(K - side, 0) + 1
    origin = np.clip(grid.locate(rows.x, K) - layout.basis.reach, 0, places - 1)
    most = (layout.capacity - side + 1) ** p
    length = min(max(bucket(len(rows.x) // most) // 4, 64), 256 if most == 1 else 1024)
    filled, group = runs(grid.flatten(origin, places), length)
    count = bucket(len(rows.x) // length + most)
    index = np.pad(filled, ((0, count - len(filled)), (0, 0)), constant_values=-1)
    origin = grid.lattice(places, p)[np.pad(group, (0, count - len(group)))]

    member = origin[:, None] + layout.window
    real = (member < K).all(-1)
    # Only a K below the capacity has kernels past the grid, and then the last slot is idle.
    slots = np.where(real, grid.flatten(member, K), layout.slots - 1).astype(np.int32)
    sources = np.full((layout.slots, count), count * size, np.int32)
    tile, kernel = np.nonzero(real)
    sources[slots[tile, kernel], tile] = tile * size + kernel
    is_cell = np.arange(layout.slots) < K**p
    return Tiles(
        _stack(take(rows, index), K, origin, slots), np.int32(len(filled)), is_cell, sources
    )
