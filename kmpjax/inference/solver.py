"""The Gaussian law of the coefficients v = (xi, beta), from the forms of the tiles.

Blocks of xi are integrated out in turn, and then beta. For p = 1 each block touches only the
next, so the cost is linear in K. For p > 1 all of xi is one block.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.data.tiles import Layout, Tiles
from kmpjax.inference.algebra import Algebra, Conditional, Gram, Root
from kmpjax.inference.loops import lookup, sweep


class Coefficients(NamedTuple):
    xi: Array  # (slots, terms)
    beta: Array  # (q,)


class Factor(NamedTuple):
    """The solution of the normal equations."""

    blocks: Conditional  # each block of xi, given the next block and beta
    beta: Conditional
    log_volume: Array  # half the log determinant of the covariance
    squares: Array  # the least value of the sum of squares, prior included


def algebra(layout: Layout) -> Algebra:
    return Root() if layout.stable else Gram()


def _log_volume(law: Conditional) -> Array:
    diagonal = jnp.diagonal(law.spread, axis1=-2, axis2=-1)
    return jnp.log(jnp.where(diagonal == 0, 1, diagonal)).sum()  # skipped blocks are zero


def _in_blocks(layout: Layout, xi: Array) -> Array:
    return xi.reshape(layout.slots // layout.block if layout.banded else 1, -1)


def _skipping(size: int, border: int, gap: int) -> np.ndarray:
    """Positions that put `gap` absent unknowns between a block and the border."""
    return np.r_[:size, np.full(gap, size + border), size : size + border]


def _columns(slots: Array, terms: int, start: int, border: int) -> Array:
    """The columns of the given slots, followed by those of the border."""
    own = slots[:, None] * terms + jnp.arange(terms, dtype=slots.dtype)[None]
    return jnp.concatenate([own.ravel(), start + jnp.arange(border, dtype=slots.dtype)])


def factorise(
    layout: Layout, tiles: Tiles, forms: Array, scale: Coefficients, target: Coefficients
) -> Factor:
    """Solve for the tiles' forms plus the prior `sum((scale * v - target)**2)`."""
    ops, q = algebra(layout), len(scale.beta)
    scales, targets = _in_blocks(layout, scale.xi), _in_blocks(layout, target.xi)
    size = scales.shape[1]

    def prior(scale: Array, target: Array, after: int) -> Array:
        return ops.diagonal(jnp.pad(scale, (0, after)), jnp.pad(target, (0, after)))

    if layout.banded:
        position = jnp.asarray(_skipping(size, q + 1, size))

        def step(carry: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Conditional]:
            form, *own = block
            front = ops.merge(form, ops.embed(carry, position), prior(*own, size + q + 1))
            return ops.eliminate(front, size)[::-1]

        # The second half of the last window is a block with no tile of its own.
        forms = jnp.concatenate([forms, jnp.zeros_like(forms[:1])])
        start = jnp.zeros((size + q + 1,) * 2, forms.dtype)
        rest, blocks = sweep(layout, step, start, (forms, scales, targets), tiles.used + 1)
        rest = ops.embed(rest, size + jnp.arange(q + 1))
    else:
        kernels, terms = len(layout.window), layout.basis.terms

        def add(total: Array, tile: tuple[Array, Array]) -> tuple[Array, None]:
            form, source = tile
            kernel = jnp.where(source < tiles.stack.slots.size, source % kernels, kernels + q + 1)
            position = _columns(kernel, terms, kernels * terms, q + 1)
            return ops.compact(ops.merge(total, ops.embed(form, position))), None

        start = prior(scales[0], targets[0], q + 1)
        total, _ = sweep(layout, add, start, (forms, tiles.sources.T), tiles.used)
        block, rest = ops.eliminate(total, size)
        blocks = jax.tree.map(lambda a: a[None], block)

    beta, rest = ops.eliminate(ops.merge(rest, prior(scale.beta, target.beta, 1)), q)
    return Factor(blocks, beta, _log_volume(blocks) + _log_volume(beta), ops.constant(rest))


def substitute(layout: Layout, tiles: Tiles, factor: Factor, normal: Coefficients) -> Coefficients:
    """Turn standard normal values into a draw of the coefficients. Zeros give the mean."""
    beta = factor.beta.spread @ normal.beta - factor.beta.gain[:, 0]
    border = jnp.append(beta, jnp.full(1, -1, beta.dtype))
    noise = _in_blocks(layout, normal.xi)
    linked = noise.shape[1] if layout.banded else 0

    def step(later: Array, block: tuple[Conditional, Array]) -> tuple[Array, Array]:
        law, noise = block
        others = jnp.concatenate([later, border])
        value = (law.gain * others[None]).sum(1) + (law.spread * noise[None]).sum(1)
        return value[:linked], value

    used = tiles.used + 1 if layout.banded else jnp.ones_like(tiles.used)
    start = jnp.zeros(linked, beta.dtype)
    _, xi = sweep(layout, step, start, (factor.blocks, noise), used, reverse=True)
    return Coefficients(xi.reshape(normal.xi.shape), beta)


def _extend(law: Conditional, others: Array) -> Array:
    """The second moments of some unknowns and of those that they depend on."""
    whole = jnp.concatenate([law.gain, jnp.eye(len(others), dtype=others.dtype)])
    return whole @ others @ whole.T + jnp.pad(law.covariance, (0, len(others)))


def second_moments(layout: Layout, tiles: Tiles, factor: Factor) -> Array:
    """E[v v'] for the unknowns of each tile, where v ends in -1: (B, n, n)."""
    border = _extend(factor.beta, jnp.ones((1, 1), factor.squares.dtype))
    size = factor.blocks.spread.shape[-1]
    if not layout.banded:
        whole = _extend(jax.tree.map(lambda a: a[0], factor.blocks), border)

        def window(_: None, slots: Array) -> tuple[None, Array]:
            index = _columns(slots, layout.basis.terms, size, len(border))
            return None, lookup(lookup(whole, index).T, index)

        return sweep(layout, window, None, tiles.stack.slots, tiles.used)[1]

    def step(later: Array, law: Conditional) -> tuple[Array, Array]:
        front = _extend(law, later)
        kept = jnp.asarray(np.r_[:size, 2 * size : len(front)])
        return lookup(lookup(front, kept).T, kept), front

    start = jnp.pad(border, (size, 0))
    return sweep(layout, step, start, factor.blocks, tiles.used + 1, reverse=True)[1][:-1]


def blank_factor(layout: Layout, q: int, dtype: jnp.dtype) -> Factor:
    """Zeros in the shape of a factor."""
    count, size = _in_blocks(layout, jnp.zeros((layout.slots, layout.basis.terms), dtype)).shape
    linked = size if layout.banded else 0
    zeros = lambda *shape: jnp.zeros(shape, dtype)
    blocks = Conditional(zeros(count, size, linked + q + 1), *[zeros(count, size, size)] * 2)
    return Factor(blocks, Conditional(zeros(q, 1), *[zeros(q, q)] * 2), zeros(), zeros())
