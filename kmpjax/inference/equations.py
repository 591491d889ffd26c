"""The normal equations for (xi, beta) at given kernels, and their derivatives.

Every estimator goes through here. Lengths are in cell widths, so `xi` multiplies monomials of
K (x - mu*), and `width` is Kh.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kmpjax.data.tiles import Layout, Tile, Tiles
from kmpjax.inference.loops import fold, lookup, map_tiles
from kmpjax.inference.solver import Coefficients, Factor, algebra, factorise
from kmpjax.model.basis import monomials, normalise

_FAR = 1e3  # where the kernel of an idle slot stands, out of every point's reach


class Point(NamedTuple):
    """Where the equations are formed. Their unknowns are xi - anchor, and beta."""

    shift: Array  # (slots, p): K (mu - mu*)
    width: Array  # Kh
    gain: Array  # 1 / sigma, in the units of the tiles
    anchor: Array  # (slots, terms)


def parked(tiles: Tiles, shift: Array) -> Array:
    """Move the kernels of idle slots away from the data."""
    return jnp.where(tiles.active[:, None], shift, _FAR)


def _basis(layout: Layout, tile: Tile, shift: Array, width: Array) -> tuple[Array, Array]:
    """The weights of a window's kernels, (M, G), and the monomials, (M, terms, G)."""
    offsets = tile.x[None] - layout.window.astype(tile.x.dtype)[:, :, None]
    weights = normalise(layout.basis.kernel, (offsets - shift[..., None]) * (1 / width))
    return weights, monomials(offsets, layout.basis.degree) * tile.root[None, None]


def _design(layout: Layout, tile: Tile, shift: Array, width: Array, anchor: Array) -> Array:
    """The tile's columns: the basis functions, z, and the anchor's residual. (n, G)."""
    weights, terms = _basis(layout, tile, shift, width)
    basis = (weights[:, None] * terms).reshape(-1, len(tile.y))
    if layout.stable:
        # Subtract before mixing, so that the rounding of the weights meets only small numbers.
        gaps = tile.y[None] - (terms * anchor[..., None]).sum(1)
        residual = (weights * gaps).sum(0)
    else:
        residual = tile.y - anchor.ravel() @ basis
    return jnp.concatenate([basis, tile.z, residual[None]])


def _local(tiles: Tiles, point: Point, free: Array) -> tuple[Array, Array, Array]:
    """For each tile: its kernels' shifts and anchors, and the factor on each of its columns."""
    slots = tiles.stack.slots
    mask = lookup(free.astype(point.gain.dtype), slots).reshape(len(slots), -1)
    factors = jnp.pad(mask, ((0, 0), (0, tiles.stack.z.shape[1] + 1)), constant_values=1)
    return (
        lookup(parked(tiles, point.shift), slots),
        lookup(point.anchor, slots),
        factors * point.gain,
    )


def solve(
    layout: Layout, tiles: Tiles, point: Point, free: Array, mean: Coefficients, sd: Coefficients
) -> Factor:
    """Solve under independent normal priors on the unknowns. Where `free` is false, xi = anchor.

    An unknown that is not free is left standard normal, so it adds nothing to the evidence.
    """
    ops = algebra(layout)

    def form(tile: Tile, shift: Array, anchor: Array, factors: Array) -> Array:
        return ops.scale(ops.reduce(_design(layout, tile, shift, point.width, anchor)), factors)

    forms = map_tiles(layout, form, tiles, *_local(tiles, point, free))
    scale = Coefficients(jnp.where(free, 1 / sd.xi, 1), 1 / sd.beta)
    target = Coefficients(jnp.where(free, mean.xi / sd.xi, 0), mean.beta / sd.beta)
    return factorise(layout, tiles, forms, scale, target)


def gradient(layout: Layout, tiles: Tiles, point: Point, free: Array, moments: Array) -> Point:
    """The gradient of -E|A v|**2 / 2 for unknowns v with the given second moments.

    With the posterior's moments this is the gradient of the log evidence, by Fisher's identity.
    """

    def pull(tile: Tile, shift: Array, anchor: Array, factors: Array, moments: Array) -> Point:
        design, pullback = jax.vjp(
            functools.partial(_design, layout, tile), shift, point.width, anchor
        )
        slope = -(moments * jnp.outer(factors, factors)) @ design
        shift, width, anchor = pullback(slope)
        return Point(shift, width, jnp.vdot(slope, design) / point.gain, anchor)

    local = map_tiles(layout, pull, tiles, *_local(tiles, point, free), moments)
    return Point(
        fold(tiles, local.shift), local.width.sum(), local.gain.sum(), fold(tiles, local.anchor)
    )
