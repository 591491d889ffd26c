"""The Gaussian distribution of the coefficients v = (xi, beta), from the tiles' sums of squares.

For p = 1 each tile lets one block of xi be integrated out, so the cost is linear in K. The last
block is integrated out together with beta. For p > 1, and for a small banded system under vmap, all
of xi is in that last block. A *form* is a sum of squares, as the module `algebra` stores it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.model import linalg
from kmpjax.paper.gaussian.algebra import Algebra, Conditional, Gram, Root
from kmpjax.paper.gaussian.loops import each_tile, sweep
from kmpjax.paper.gaussian.tiles import Layout, Tile, Tiles
from kmpjax.runtime.trees import lookup

_FEW_CELLS = 16  # up to this many, one dense factorisation beats a call for each block


class Unknowns(NamedTuple):
    """A value for each polynomial coefficient xi and each linear coefficient beta."""

    xi: Array  # (slots, terms)
    beta: Array  # (q,)


class System(NamedTuple):
    """A penalised sum of squares: each tile's `form`, plus `sum((scale * v - target)**2)`."""

    form: Callable[[Tile], Array]
    scale: Unknowns
    target: Unknowns


class Factor(NamedTuple):
    """The factorised normal equations, which give the Gaussian distribution of xi and beta."""

    blocks: Conditional | None  # for each tile: its first block, given its second and beta
    last: Conditional  # the last block and beta
    log_volume: Array  # half the log determinant of the covariance
    squares: Array  # the minimum of the sum of squares, prior included


def algebra(layout: Layout) -> Algebra:
    """Return the QR algebra if the layout asks for stability, and otherwise the Cholesky one."""
    return Root() if layout.stable else Gram()


def _in_blocks(layout: Layout, xi: Array) -> Array:
    return xi.reshape(layout.slots // layout.block if layout.blockwise else 1, -1)


def _last(layout: Layout, tiles: Tiles, values: Unknowns) -> Array:
    """Return the entries of `values` for the last block of xi, followed by those for beta."""
    index = tiles.used if layout.banded and not layout.branchless else -1
    return jnp.concatenate([_in_blocks(layout, values.xi)[index], values.beta])


def _columns(slots: Array, terms: int, start: int, border: int) -> Array:
    """Return the column indices of the given slots' xi, followed by those of z and y."""
    xi = slots[:, None] * terms + jnp.arange(terms, dtype=slots.dtype)[None]
    return jnp.concatenate([xi.ravel(), start + jnp.arange(border, dtype=slots.dtype)])


def _assemble(layout: Layout, forms: Array, trim: int) -> Array:
    """Return the sum of a banded system's tile forms, less `trim` unknowns at each end of xi."""
    terms, (count, size, _) = layout.basis.terms, forms.shape
    xi_in_tile, xi = layout.side * terms, np.arange(trim, layout.slots * terms - trim)
    place = xi - layout.block * terms * np.arange(count)[:, None]
    place = np.where((place >= 0) & (place < xi_in_tile), place, size)
    positions = np.column_stack([place, np.tile(np.arange(xi_in_tile, size), (count, 1))])
    return algebra(layout).assemble(forms, positions, size - xi_in_tile)


def _log_volume(law: Conditional) -> Array:
    diagonal = jnp.diagonal(law.spread, axis1=-2, axis2=-1)
    return jnp.log(jnp.where(diagonal == 0, 1, diagonal)).sum()  # skipped tiles left zeros


def factorise(layout: Layout, tiles: Tiles, system: System, forms: Array | None = None) -> Factor:
    """Integrate out xi and beta, and return the factorised system.

    For p = 1, `forms` may hold the tiles' sums of squares, if they are already computed.
    """
    form, scale, target = system
    ops, border = algebra(layout), len(scale.beta) + 1
    scales, targets = _in_blocks(layout, scale.xi), _in_blocks(layout, target.xi)
    size = scales.shape[1]

    def prior(scale: Array, target: Array, after: int) -> Array:
        return ops.diagonal(jnp.pad(scale, (0, after)), jnp.pad(target, (0, after)))

    def chain(carry: Array, now: tuple[Any, Array, Array]) -> tuple[Array, Conditional]:
        tile_form = form(now[0]) if forms is None else now[0]
        position = np.r_[:size, np.full(size, len(carry)), size : len(carry)]
        earlier = ops.embed(carry, jnp.asarray(position))
        law, carry = ops.eliminate(ops.merge(tile_form, earlier, prior(*now[1:], len(carry))), size)
        return carry, law

    def placed(form: Array, source: Array) -> Array:
        kernels, terms = len(layout.window), layout.basis.terms
        kernel = jnp.where(source < tiles.stack.slots.size, source % kernels, kernels + border)
        return ops.embed(form, _columns(kernel, terms, kernels * terms, border))

    def add(total: Array, now: tuple[Tile, Array]) -> tuple[Array, None]:
        tile_form = form(now[0]) if layout.one_window else placed(form(now[0]), now[1])
        return ops.compact(ops.merge(total, tile_form)), None

    empty = jnp.zeros((size + border,) * 2, scales.dtype)
    if layout.blockwise:
        by_tile = tiles.stack if forms is None else forms, scales[:-1], targets[:-1]
        rest, blocks = sweep(layout, chain, empty, by_tile, tiles.used)
    elif layout.banded:
        rest, blocks = _assemble(layout, jax.vmap(form)(tiles.stack), 0), None
    else:
        rest, blocks = sweep(layout, add, empty, (tiles.stack, tiles.sources.T), tiles.used)
        rest = placed(rest, tiles.sources[:, 0]) if layout.one_window else rest
    rest = ops.merge(rest, prior(_last(layout, tiles, scale), _last(layout, tiles, target), 1))
    last, rest = ops.eliminate(rest, size + border - 1)
    log_volume = _log_volume(last) + (_log_volume(blocks) if blocks else 0)
    return Factor(blocks, last, log_volume, ops.constant(rest))


def blank_factor(layout: Layout, q: int, dtype: Any) -> Factor:
    """Return a `Factor` of zeros, with the shapes for this layout and q linear coefficients."""
    zeros = lambda *shape: jnp.zeros(shape, dtype)
    count, size = _in_blocks(layout, zeros(layout.slots, layout.basis.terms)).shape
    law = lambda *shape, given: Conditional(zeros(*shape, given), *[zeros(*shape, shape[-1])] * 2)
    blocks = law(count - 1, size, given=size + q + 1) if layout.blockwise else None
    return Factor(blocks, law(size + q, given=1), zeros(), zeros())


def substitute(layout: Layout, tiles: Tiles, factor: Factor, normal: Unknowns) -> Unknowns:
    """Return the draw of xi and beta that standard normal values give. Zeros give the mean."""
    chex.assert_shape(normal.xi, (layout.slots, layout.basis.terms))
    noise = _in_blocks(layout, normal.xi)
    last = factor.last.spread @ _last(layout, tiles, normal) - factor.last.gain[:, 0]
    xi, beta = jnp.split(last, [noise.shape[1]])
    if layout.blockwise:
        border = jnp.append(beta, jnp.full(1, -1, beta.dtype))

        def step(later: Array, now: tuple[Conditional, Array]) -> tuple[Array, Array]:
            law, noise = now
            others = jnp.concatenate([later, border])
            return (law.gain * others[None]).sum(1) + (law.spread * noise[None]).sum(1), later

        first, others = sweep(
            layout, step, xi, (factor.blocks, noise[:-1]), tiles.used, reverse=True
        )
        xi = jnp.concatenate([first[None], others])
    return Unknowns(xi.reshape(normal.xi.shape), beta)


def draw(layout: Layout, tiles: Tiles, system: System, normal: Unknowns) -> Unknowns:
    """Return a draw of xi and beta from standard normal values, discarding the factorisation."""
    forms = None
    if layout.banded and not layout.stable:
        forms = jax.vmap(system.form)(tiles.stack)  # at once, which is faster than tile by tile
        if layout.cells <= _FEW_CELLS or not layout.blockwise:
            return _draw_densely(layout, forms, system, normal)
    return substitute(layout, tiles, factorise(layout, tiles, system, forms), normal)


def _add_tiles(layout: Layout, whole: Array, forms: Array) -> Array:
    """Return `whole` with a banded system's tile forms added in place to its upper triangle.

    On a CPU this is faster than `_assemble`.
    """
    terms = layout.basis.terms
    xi_in_tile, size, lead = layout.side * terms, layout.cells * terms, layout.lead * terms

    def add(whole: Array, part: Array, *corner: int) -> Array:
        old = lax.dynamic_slice(whole, corner, part.shape)
        return lax.dynamic_update_slice(whole, old + part, corner)

    whole = add(whole, forms[:, xi_in_tile:, xi_in_tile:].sum(0), size, size)
    for i, form in enumerate(forms):
        first = i * layout.block * terms - lead
        real, start = slice(max(-first, 0), min(xi_in_tile, size - first)), max(first, 0)
        whole = add(
            add(whole, form[real, real], start, start), form[real, xi_in_tile:], start, size
        )
    return whole


def _draw_densely(layout: Layout, forms: Array, system: System, normal: Unknowns) -> Unknowns:
    """Return a draw of xi and beta from one dense factorisation.

    The draw equals that of elimination by blocks, and takes far fewer calls.
    """
    terms = layout.basis.terms
    size, lead = layout.cells * terms, layout.lead * terms

    def flat(values: Unknowns, last: Array | float = 0.0) -> Array:
        known = jnp.full(1, last, forms.dtype)
        return jnp.concatenate([values.xi.ravel()[lead:-lead], values.beta, known])

    whole = Gram().diagonal(flat(system.scale), flat(system.target))
    # The last entry need only make the matrix positive definite.
    last = np.arange(len(whole)) == len(whole) - 1
    whole += np.outer(last, last) * (forms[:, -1, -1].sum() + 1)
    if layout.branchless:
        whole += _assemble(layout, forms, lead)
    else:
        whole = _add_tiles(layout, whole, forms)
    lower = linalg.cholesky(whole.T)
    v = linalg.solve_triangular(lower, flat(normal, -lower[-1, -1])[None], lower=True)[0]
    return Unknowns(jnp.pad(v[:size], lead).reshape(-1, terms), v[size:-1])


def _extend(law: Conditional, others: Array) -> Array:
    """Return the joint second moments of some unknowns and of those they are conditioned on.

    `law` is the conditional distribution, and `others` holds the second moments of the latter.
    """
    whole = jnp.concatenate([law.gain, jnp.eye(len(others), dtype=others.dtype)])
    return whole @ others @ whole.T + jnp.pad(law.covariance, (0, len(others)))


def map_moments(
    layout: Layout, tiles: Tiles, factor: Factor, function: Callable[[Tile, Array], Array]
) -> Array:
    """Return `function(tile, E[v v'])` for each tile, where v is its unknowns followed by -1."""
    last = _extend(factor.last, jnp.ones((1, 1), factor.squares.dtype))
    border = tiles.stack.z.shape[1] + 1
    size = len(last) - border
    part = lambda moments, index: lookup(lookup(moments, index).T, index)

    def chain(later: Array, now: tuple[Tile, Conditional]) -> tuple[Array, Array]:
        front = _extend(now[1], later)
        return part(front, jnp.asarray(np.r_[:size, 2 * size : len(front)])), function(
            now[0], front
        )

    def seen(slots: Array) -> Array:
        return part(last, _columns(slots, layout.basis.terms, size, border))

    def window(tile: Tile) -> Array:
        return function(tile, seen(tile.slots) if common is None else common)

    common = seen(tiles.stack.slots[0]) if layout.one_window else None
    if layout.blockwise:
        return sweep(layout, chain, last, (tiles.stack, factor.blocks), tiles.used, reverse=True)[1]
    return each_tile(layout, window, tiles.stack, tiles.used)
