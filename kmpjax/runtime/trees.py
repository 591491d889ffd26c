"""Array operations on whole pytrees."""

from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def cast(tree: Tree, dtype: Any) -> Tree:
    """A tree of NumPy arrays, with its floats in `dtype`."""

    def one(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(one, tree)


def stack(trees: Iterable[Tree]) -> Tree:
    """Stack like trees of NumPy or JAX arrays along a new first axis."""
    return jax.tree.map(lambda *leaves: leaves[0].__array_namespace__().stack(leaves), *trees)


def choose(condition: Array, new: Tree, old: Tree) -> Tree:
    """`jnp.where` for whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def entry(tree: Tree, i: Array | int) -> Tree:
    """`a[i]` for every leaf, with an index known to be in range."""
    pick = lambda a: lax.dynamic_index_in_dim(a, i, 0, False, allow_negative_indices=False)
    return jax.tree.map(pick, tree)


def put(tree: Tree, i: Array, value: Tree) -> Tree:
    """`a.at[i].set(value)` for every leaf, with an index known to be in range."""
    one = lambda a, b: lax.dynamic_update_index_in_dim(a, b, i, 0, allow_negative_indices=False)
    return jax.tree.map(one, tree, value)


def lookup(values: Array, index: ArrayLike) -> Array:
    """`values[index]`, for indices known to be in range."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def join(trees: Iterable[Tree], axis: int = 0) -> Tree:
    """Concatenate like trees of NumPy or JAX arrays."""
    concatenate = lambda *leaves: leaves[0].__array_namespace__().concat(leaves, axis=axis)
    return jax.tree.map(concatenate, *trees)


def replaced(values: tuple[Any, ...], i: int, value: Any) -> tuple[Any, ...]:
    """A tuple with another value in place i."""
    return *values[:i], value, *values[i + 1 :]
