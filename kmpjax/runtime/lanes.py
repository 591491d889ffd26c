"""Values that stay on the devices between jobs.

A *stack* is a batched pytree, and a *lane* is one index along its leading axis, which holds one
job's value. The *width* of a stack is its number of lanes.
"""

import functools
import itertools
import weakref
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from kmpjax.data.rows import bucket, padded_size
from kmpjax.runtime import devices
from kmpjax.runtime.programs import compiled
from kmpjax.runtime.trees import choose, lookup

_NUMBERS: dict[Hashable, int] = {}
_next_number = itertools.count().__next__


def numbered(description: Hashable) -> int:
    """Return an integer that stands for a long description, and is far quicker to compare."""
    return _NUMBERS.setdefault(description, _next_number())


def width_for(count: int) -> int:
    """Return `count` rounded up to a multiple of the number of devices.

    The result is one of few widths, so that few programs are compiled.
    """
    sharers = len(devices.in_use())
    return sharers * padded_size(-(-count // sharers))


class Stack:
    """A batched pytree on the devices, whose arrays have a leading axis of `width` lanes."""

    def __init__(self, tree: Any, width: int) -> None:
        self.tree, self.width = tree, width
        leaves, self._structure = jax.tree.flatten(tree)
        shapes = tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves)
        self.kind = numbered((self._structure, shapes))
        self.lanes: weakref.WeakSet[Lane] = weakref.WeakSet()

    @functools.cached_property
    def _host(self) -> list[np.ndarray]:
        return jax.device_get(jax.tree.leaves(self.tree))

    def read(self, index: int) -> Any:
        """Return a host copy of one lane. The first read transfers the whole stack."""
        return jax.tree.unflatten(self._structure, [leaf[index].copy() for leaf in self._host])

    def compact(self) -> "Stack":
        """Move the lanes still in use to a narrower stack and return it, so this one can be freed.

        Return this stack itself if no lane is in use, or if the new one would be no narrower.
        """
        lanes = sorted(self.lanes, key=lambda lane: lane.index)
        if not lanes or (width := width_for(bucket(len(lanes), 4))) >= self.width:
            return self
        narrow = Stack(gather([lanes], width)[0], width)
        for index, lane in enumerate(lanes):
            lane.move(narrow, index)
        return narrow


class Lane:
    """A reference to one job's value in a stack, usable in a later job's data or carry."""

    def __init__(self, stack: Stack, index: int) -> None:
        self.move(stack, index)

    def move(self, stack: Stack, index: int) -> None:
        """Point this reference at lane `index` of `stack`."""
        self.stack, self.index = stack, index
        stack.lanes.add(self)


def fetch(value: Any) -> Any:
    """Return a job's carry or output on the host, copying it from the devices if it is a `Lane`."""
    return value.stack.read(value.index) if isinstance(value, Lane) else value


def kind_of(leaf: Any) -> Hashable:
    """Return a key for an array or a `Lane`. Leaves with equal keys can be stacked together."""
    return leaf.stack.kind if isinstance(leaf, Lane) else (leaf.shape, leaf.dtype.kind)


def _dtype_on_device(leaf: Any) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(leaf.dtype)


def abstract(leaf: Any, width: int) -> Any:
    """Return the shapes, dtypes and sharding that `gather` gives to leaves like `leaf`."""
    sharding = devices.by_lane(devices.in_use())
    shaped = lambda shape, dtype: jax.ShapeDtypeStruct((width, *shape), dtype, sharding=sharding)
    if isinstance(leaf, Lane):
        return jax.tree.map(lambda a: shaped(a.shape[1:], a.dtype), leaf.stack.tree)
    return shaped(leaf.shape, _dtype_on_device(leaf))


def _take_lanes(source: Any, index: Array) -> Any:
    return jax.tree.map(lambda a: lookup(a, index), source)


def _in_place(lanes: Sequence[Lane], width: int) -> Stack | None:
    """Return the stack of this width that already holds the lanes in this order, or None."""
    stack = lanes[0].stack
    ordered = all(lane.stack is stack and lane.index == i for i, lane in enumerate(lanes))
    return stack if ordered and stack.width == width else None


def _spread(tree: Any) -> Any:
    """Return the arrays sharded over the devices.

    With several processes, JAX refuses to shard the arguments of a compiled call itself.
    """
    return jax.device_put(tree, devices.by_lane(devices.in_use()))


def _stacked(leaves: Sequence[Any], width: int) -> Any:
    count, leaves = len(leaves), [*leaves, *[leaves[-1]] * (width - len(leaves))]
    if not isinstance(leaves[0], Lane):
        return np.array(leaves, _dtype_on_device(leaves[0]))

    if whole := _in_place(leaves[:count], width):
        return whole.tree
    places: dict[Stack, list[int]] = defaultdict(list)
    for place, lane in enumerate(leaves):
        places[lane.stack].append(place)
    index, result = np.array([lane.index for lane in leaves], np.int32), None
    take = compiled(_take_lanes, 0, devices.in_use(), across_lanes=True)
    merge = compiled(choose, 0, devices.in_use())
    for stack, wanted in places.items():
        chosen = np.zeros(width, bool)
        chosen[wanted] = True
        # XLA deadlocks on CPUs where many exchanges between devices are queued at once.
        part = jax.block_until_ready(take(stack.tree, _spread(index * chosen)))
        result = part if result is None else merge(_spread(chosen), part, result)
    return result


def gather(columns: Iterable[Sequence[Any]], width: int) -> list[Any]:
    """Return each column of same-shaped arrays or lanes as one stack of `width` on the devices.

    The padding repeats real values, so that every lane is a valid input.
    """
    stacks = [_stacked(column, width) for column in columns]
    on_host = [i for i, stack in enumerate(stacks) if isinstance(stack, np.ndarray)]
    for i, stack in zip(on_host, _spread([stacks[i] for i in on_host]), strict=True):
        stacks[i] = stack
    return stacks
