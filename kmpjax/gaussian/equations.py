"""The normal equations for (xi, beta) at given kernels, and their derivatives.

Every estimator goes through here. Lengths are in cell widths, so `xi` multiplies monomials of
K (x - mu*), and `width` is Kh.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kmpjax.gaussian import solver
from kmpjax.gaussian.loops import each_tile, fold
from kmpjax.gaussian.solver import Factor, System, Unknowns
from kmpjax.gaussian.tiles import Layout, Tile, Tiles
from kmpjax.model.basis import monomials, normalise
from kmpjax.runtime.trees import lookup

_FAR = 1e3  # where the kernel of an idle slot stands, out of every point's reach


class Point(NamedTuple):
    """Where the equations are formed. Their unknowns are xi - anchor, and beta."""

    shift: Array  # (slots, p): K (mu - mu*)
    width: Array  # Kh
    gain: Array  # 1 / sigma, in the units of the tiles
    anchor: Array  # (slots, terms)


def parked(tiles: Tiles, shift: Array) -> Array:
    """Move the kernels of idle slots away from the data."""
    return jnp.where(tiles.is_cell[:, None], shift, _FAR)


def _basis(layout: Layout, tile: Tile, shift: Array, width: Array) -> tuple[Array, Array]:
    """The mixture weights, (M, G), and the monomials times the root weights, (M, terms, G)."""
    offsets = tile.x[None] - layout.window.astype(tile.x.dtype)[:, :, None]
    weights = normalise(layout.basis.kernel, (offsets - shift[..., None]) * (1 / width))
    return weights, monomials(offsets, layout.basis.degree) * tile.root[None, None]


def _residual(weights: Array, terms: Array, tile: Tile, xi: Array) -> Array:
    # Subtract before mixing, so that the rounding of the weights meets only small numbers.
    return (weights * (tile.y[None] - sum(jnp.unstack(terms * xi[..., None], axis=1)))).sum(0)


def _design(layout: Layout, tile: Tile, shift: Array, width: Array, anchor: Array) -> Array:
    """The tile's columns: the basis functions, z, and the anchor's residual. (n, G)."""
    weights, terms = _basis(layout, tile, shift, width)
    basis = (weights[:, None] * terms).reshape(-1, len(tile.y))
    if layout.stable:
        residual = _residual(weights, terms, tile, anchor)
    else:
        residual = tile.y - anchor.ravel() @ basis  # the same, and faster
    return jnp.concatenate([basis, tile.z, residual[None]])


def _windows(
    tiles: Tiles, point: Point, free: Array
) -> Callable[[Tile], tuple[tuple[Array, Array, Array], Array]]:
    """For a tile: the arguments of its design, and the factor on each of its columns."""
    p, terms = point.shift.shape[1], free.shape[1]
    table = jnp.concatenate(
        [parked(tiles, point.shift), point.anchor, free.astype(point.gain.dtype)], axis=1
    )

    def window(tile: Tile) -> tuple[tuple[Array, Array, Array], Array]:
        shift, anchor, mask = jnp.split(lookup(table, tile.slots), [p, p + terms], axis=1)
        factors = jnp.pad(mask.ravel(), (0, len(tile.z) + 1), constant_values=1) * point.gain
        return (shift, point.width, anchor), factors

    return window


def system(
    layout: Layout, tiles: Tiles, point: Point, free: Array, mean: Unknowns, sd: Unknowns
) -> System:
    """The equations under independent normal priors. Where `free` is false, xi = anchor.

    An unknown that is not free is left standard normal, so it adds nothing to the evidence.
    """
    ops, window = solver.algebra(layout), _windows(tiles, point, free)

    def form(tile: Tile) -> Array:
        local, factors = window(tile)
        return ops.scale(ops.reduce(_design(layout, tile, *local)), factors)

    scale = Unknowns(jnp.where(free, 1 / sd.xi, 1), 1 / sd.beta)
    target = Unknowns(jnp.where(free, mean.xi / sd.xi, 0), mean.beta / sd.beta)
    return System(form, scale, target)


def _gather(layout: Layout, tiles: Tiles, local: Array) -> Point:
    """Add up the tiles' gradients, each of which `_spread` has made."""
    shift, anchor = jnp.split(fold(tiles, local[..., 2:]), [layout.basis.p], axis=1)
    width, gain = local[:, 0, :2].sum(0)
    return Point(shift, width, gain, anchor)


def _spread(slope: Point) -> Array:
    # One array, because each further output of a loop costs XLA's CPU runtime a task.
    shared = jnp.broadcast_to(jnp.stack([slope.width, slope.gain]), (len(slope.shift), 2))
    return jnp.concatenate([shared, slope.shift, slope.anchor], axis=1)


def squares_gradient(layout: Layout, tiles: Tiles, point: Point, beta: Array) -> Point:
    """The gradient of -|residual|**2 / 2, where xi is the anchor. The gain's entry is zero."""
    window = _windows(tiles, point, jnp.zeros_like(point.anchor))

    def pull(tile: Tile) -> Array:
        def fit(*local: Array) -> Array:
            residual = _residual(*_basis(layout, tile, *local[:2]), tile, local[2]) - beta @ tile.z
            return -((residual * point.gain) ** 2).sum() / 2

        shift, width, anchor = jax.grad(fit, (0, 1, 2))(*window(tile)[0])
        return _spread(Point(shift, width, 0 * width, anchor))

    return _gather(layout, tiles, each_tile(layout, pull, tiles.stack, tiles.used))


def gradient(layout: Layout, tiles: Tiles, point: Point, free: Array, factor: Factor) -> Point:
    """The gradient of -E|A v|**2 / 2, for unknowns v with the law that `factor` gives them.

    With the posterior's law this is the gradient of the log evidence, by Fisher's identity.
    """
    window = _windows(tiles, point, free)

    def pull(tile: Tile, moments: Array) -> Array:
        local, factors = window(tile)
        design, pullback = jax.vjp(functools.partial(_design, layout, tile), *local)
        slope = -(moments * jnp.outer(factors, factors)) @ design
        shift, width, anchor = pullback(slope)
        return _spread(Point(shift, width, (slope * design).sum(0).sum() / point.gain, anchor))

    return _gather(layout, tiles, solver.map_moments(layout, tiles, factor, pull))
