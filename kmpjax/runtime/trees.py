"""Array operations on whole pytrees."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")
_AT_ONCE = 16  # entries on a device. More would take more memory, and fewer more launches.


def cast(tree: Tree, dtype: Any) -> Tree:
    """Return a tree with its leaves as NumPy arrays, and its floats converted to `dtype`."""

    def one(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(one, tree)


def stack(trees: Iterable[Tree]) -> Tree:
    """Return matching trees of NumPy or JAX arrays, stacked along a new first axis."""
    return jax.tree.map(lambda *leaves: leaves[0].__array_namespace__().stack(leaves), *trees)


def for_each(function: Callable[[Any], Any], tree: Any) -> Any:
    """Return the stacked results of a function on each entry along the first axis of a tree."""
    leaves, structure = jax.tree.flatten(tree)
    if isinstance(leaves[0], Array):
        return lax.map(function, tree, batch_size=_AT_ONCE)
    return stack(
        function(jax.tree.unflatten(structure, each)) for each in zip(*leaves, strict=True)
    )


def choose(condition: Array, new: Tree, old: Tree) -> Tree:
    """Return `jnp.where(condition, a, b)` for each leaf a of `new` and its match b in `old`."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def entry(tree: Tree, i: Array | int) -> Tree:
    """Return the tree of `a[i]` for every leaf a. The index must be in range and not negative."""
    pick = lambda a: lax.dynamic_index_in_dim(a, i, 0, False, allow_negative_indices=False)
    return jax.tree.map(pick, tree)


def put(tree: Tree, i: Array, value: Tree) -> Tree:
    """Return the tree of `a.at[i].set(b)`, for each leaf a of `tree` and its match b in `value`.

    The index must be in range and not negative.
    """
    one = lambda a, b: lax.dynamic_update_index_in_dim(a, b, i, 0, allow_negative_indices=False)
    return jax.tree.map(one, tree, value)


def lookup(values: Array, index: ArrayLike) -> Array:
    """Return `values[index]`, unchecked. The indices must be in range and not negative."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def join(trees: Iterable[Tree], axis: int = 0) -> Tree:
    """Return matching trees of NumPy or JAX arrays, concatenated along `axis`."""
    concatenate = lambda *leaves: leaves[0].__array_namespace__().concat(leaves, axis=axis)
    return jax.tree.map(concatenate, *trees)


def replaced(values: tuple[Any, ...], i: int, value: Any) -> tuple[Any, ...]:
    """Return a copy of a tuple with `value` at index i."""
    return *values[:i], value, *values[i + 1 :]
