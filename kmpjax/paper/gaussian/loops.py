"""Loops over tiles, which skip the padding on a CPU and have a fixed length under vmap."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kmpjax.paper.gaussian.tiles import Layout, Tiles
from kmpjax.runtime.trees import entry, lookup, put

Tree = TypeVar("Tree")


def sweep(
    layout: Layout,
    step: Callable[[Tree, Any], tuple[Tree, Any]],
    carry: Tree,
    xs: Any,
    used: Array,
    reverse: bool = False,
) -> tuple[Tree, Any]:
    """Return the last carry and the stacked outputs of `step` over `xs`, as `lax.scan` does.

    Only the first `used` entries of `xs` may matter. The rest are skipped, except under vmap.
    """
    if layout.branchless:
        return lax.scan(step, carry, xs, reverse=reverse)

    traced = jax.jit(step)  # so that finding the shapes does not trace the step a second time

    def body(count: Array, state: tuple[Tree, Any]) -> tuple[Tree, Any]:
        i = used - 1 - count if reverse else count
        carry, y = traced(state[0], entry(xs, i))
        return carry, put(state[1], i, y)

    length = len(jax.tree.leaves(xs)[0])
    shapes = traced.eval_shape(carry, entry(xs, 0))[1]
    empty = jax.tree.map(lambda y: jnp.zeros((length, *y.shape), y.dtype), shapes)
    return lax.fori_loop(jnp.zeros_like(used), used, body, (carry, empty))


def each_tile(layout: Layout, function: Callable[[Any], Array], xs: Any, used: Array) -> Array:
    """Return the stacked values of `function` for tiles that do not depend on each other.

    Under vmap with p = 1, all the tiles are computed at once.
    """
    if layout.branchless and layout.banded:
        return jax.vmap(function)(xs)
    return sweep(layout, lambda _, x: (None, function(x)), None, xs, used)[1]


def fold(tiles: Tiles, values: Array) -> Array:
    """Return for each slot the sum of `values` over its windows: (B, M, ...) -> (slots, ...).

    This is the transpose of `values[slots]`, written as a gather: scatter-adds are slow on GPUs.
    """
    flat = values.reshape(-1, *values.shape[2:])
    return lookup(jnp.concatenate([flat, jnp.zeros_like(flat[:1])]), tiles.sources).sum(1)
