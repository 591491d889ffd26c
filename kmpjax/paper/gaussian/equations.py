"""The normal equations for (xi, beta) at given kernels, and their derivatives.

The samplers under the paper's prior, the conjugate model and the sieve all use them. Lengths are in
cell widths, so `xi` multiplies monomials of K (x - mu*), where mu* is the cell's centre, and
`width` is Kh.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.model.basis import monomials, normalise
from kmpjax.paper.gaussian import solver
from kmpjax.paper.gaussian.loops import each_tile, fold
from kmpjax.paper.gaussian.solver import Factor, System, Unknowns
from kmpjax.paper.gaussian.tiles import Layout, Tile, Tiles
from kmpjax.runtime.trees import lookup

_FAR = 1e3  # where the kernel of an idle slot stands, out of every point's reach


class Point(NamedTuple):
    """The kernels, sigma and reference xi at which the normal equations are formed.

    The unknowns of the equations are xi - anchor, and beta.
    """

    shift: Array  # (slots, p): K (mu - mu*)
    width: Array  # Kh
    gain: Array  # 1 / sigma, in the units of the tiles
    anchor: Array  # (slots, terms)


def parked(tiles: Tiles, shift: Array) -> Array:
    """Return `shift` with the kernels of idle slots moved out of reach of the data."""
    return jnp.where(tiles.is_cell[:, None], shift, _FAR)


def _offsets(layout: Layout, tile: Tile) -> Array:
    return tile.x[None] - layout.window.astype(tile.x.dtype)[:, :, None]


def _scaled(layout: Layout, tile: Tile, shift: Array, width: Array) -> Array:
    """Return (x - mu) / h for a tile's kernels and rows: (M, p, G)."""
    return (_offsets(layout, tile) - shift[..., None]) * (1 / width)


def _terms(layout: Layout, tile: Tile) -> Array:
    """Return a tile's monomials, times the square roots of the row weights: (M, terms, G)."""
    return monomials(_offsets(layout, tile), layout.basis.degree) * tile.root[None, None]


def _residual(layout: Layout, tile: Tile, weights: Array, xi: Array) -> Array:
    # Subtract before mixing, so that the weights' rounding errors multiply only small numbers.
    polynomials = sum(jnp.unstack(_terms(layout, tile) * xi[..., None], axis=1))
    return (weights * (tile.y[None] - polynomials)).sum(0)


def _design(layout: Layout, tile: Tile, weights: Array, anchor: Array) -> Array:
    """Return a tile's columns, (n, G): the basis functions, z, and the residual at xi = anchor."""
    basis = (weights[:, None] * _terms(layout, tile)).reshape(-1, len(tile.y))
    if layout.stable:
        residual = _residual(layout, tile, weights, anchor)
    else:
        residual = tile.y - anchor.ravel() @ basis  # the same, and faster
    return jnp.concatenate([basis, tile.z, residual[None]])


def _windows(
    tiles: Tiles, point: Point, free: Array
) -> Callable[[Tile], tuple[tuple[Array, Array, Array], Array]]:
    """Return a function that gives a tile's (shift, width, anchor) and a factor for each column."""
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
    """Return the penalised sum of squares under independent normal priors with `mean` and `sd`.

    Where `free` is false, xi is fixed at the anchor. Its unknown is then left standard normal, so
    it adds nothing to the marginal likelihood.
    """
    ops, window = solver.algebra(layout), _windows(tiles, point, free)

    def form(tile: Tile) -> Array:
        (shift, width, anchor), factors = window(tile)
        weights = normalise(layout.basis.kernel, _scaled(layout, tile, shift, width))
        return ops.scale(ops.reduce(_design(layout, tile, weights, anchor)), factors)

    scale = Unknowns(jnp.where(free, 1 / sd.xi, 1), 1 / sd.beta)
    target = Unknowns(jnp.where(free, mean.xi / sd.xi, 0), mean.beta / sd.beta)
    return System(form, scale, target)


def _gather(layout: Layout, tiles: Tiles, local: Array) -> Point:
    """Return the sum of the tiles' gradients, given each as the array that `_spread` packs."""
    shift, anchor = jnp.split(fold(tiles, local[..., 2:]), [layout.basis.p], axis=1)
    width, gain = local[:, 0, :2].sum(0)
    return Point(shift, width, gain, anchor)


def _spread(slope: Point) -> Array:
    # One array, because each further output of a loop costs XLA's CPU runtime a task.
    shared = jnp.broadcast_to(jnp.stack([slope.width, slope.gain]), (len(slope.shift), 2))
    return jnp.concatenate([shared, slope.shift, slope.anchor], axis=1)


def squares_gradient(layout: Layout, tiles: Tiles, point: Point, beta: Array) -> Point:
    """Return the gradient of -|residual|**2 / 2 in `point`, at xi = anchor and the given beta.

    The entry for `gain` is set to zero.
    """
    window = _windows(tiles, point, jnp.zeros_like(point.anchor))

    def pull(tile: Tile) -> Array:
        def fit(shift: Array, width: Array, xi: Array) -> Array:
            weights = normalise(layout.basis.kernel, _scaled(layout, tile, shift, width))
            residual = _residual(layout, tile, weights, xi) - beta @ tile.z
            return -((residual * point.gain) ** 2).sum() / 2

        shift, width, anchor = jax.grad(fit, (0, 1, 2))(*window(tile)[0])
        return _spread(Point(shift, width, 0 * width, anchor))

    return _gather(layout, tiles, each_tile(layout, pull, tiles.stack, tiles.used))


def gradient(layout: Layout, tiles: Tiles, point: Point, free: Array, factor: Factor) -> Point:
    """Return the gradient of -E|A v|**2 / 2 in `point`, where v has the distribution in `factor`.

    A v is the tiles' scaled residual. Under the posterior of v this is the gradient of the log
    marginal likelihood, by Fisher's identity. It is written by hand, with sums as matrix products,
    because on a CPU that runs and compiles faster than `jax.vjp`.
    """
    window, kernel = _windows(tiles, point, free), layout.basis.kernel
    by_kernel = np.eye(len(layout.window), dtype=point.gain.dtype).repeat(layout.basis.terms, 1)

    def pull(tile: Tile, moments: Array) -> Array:
        (shift, width, anchor), factors = window(tile)
        u = _scaled(layout, tile, shift, width)
        weights = normalise(kernel, u)
        design, size = _design(layout, tile, weights, anchor), anchor.size
        # The gradient in each column. The residual depends on the basis, which gets its share.
        small = -moments * jnp.outer(factors, factors)
        small -= jnp.outer(jnp.pad(anchor.ravel(), (0, len(small) - size)), small[-1])
        slope = small @ design
        by_weight = by_kernel @ (slope * design)[:size]  # the gradient in each log weight
        total = np.ones(len(by_weight), by_weight.dtype) @ by_weight
        in_u = (by_weight - weights * total[None])[:, None] * kernel.log_slope(u)
        in_u = lax.optimization_barrier(in_u)
        scaling = total.sum() + jnp.vdot(slope[size:-1], tile.z) + slope[-1] @ tile.y
        in_mu = -(in_u @ jnp.ones_like(tile.y)) / width
        by_axis = map(jnp.matmul, jnp.unstack(in_u, axis=1), tile.x)  # a reshape is far slower
        in_x = functools.reduce(jnp.add, by_axis).sum() / width
        in_width = -(in_x + jnp.vdot(in_mu, layout.window.astype(shift.dtype) + shift)) / width
        in_anchor = -(design @ slope[-1])[:size].reshape(anchor.shape)
        return _spread(Point(in_mu, in_width, scaling / point.gain, in_anchor))

    return _gather(layout, tiles, solver.map_moments(layout, tiles, factor, pull))
