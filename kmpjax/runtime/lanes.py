"""Values that stay on the devices between jobs, each as one lane of a stack."""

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
    """A number that stands for a long description, and is far quicker to compare."""
    return _NUMBERS.setdefault(description, _next_number())


def width_for(count: int) -> int:
    """Round a count of lanes up to one that few programs share and that the devices divide."""
    sharers = len(devices.in_use())
    return sharers * padded_size(-(-count // sharers))


class Stack:
    """A pytree on the devices, whose arrays are led by `width` lanes."""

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
        """One lane on the host, as a copy. The first read brings over the whole stack."""
        return jax.tree.unflatten(self._structure, [leaf[index].copy() for leaf in self._host])

    def compact(self) -> "Stack":
        """Move the lanes that are still wanted to a narrower stack, so that this can be freed."""
        lanes = sorted(self.lanes, key=lambda lane: lane.index)
        if not lanes or (width := width_for(bucket(len(lanes), 4))) >= self.width:
            return self
        narrow = Stack(gather([lanes], width)[0], width)
        for index, lane in enumerate(lanes):
            lane.move(narrow, index)
        return narrow


class Lane:
    """One job's value in a stack. It can stand for any part of a later job's data or carry."""

    def __init__(self, stack: Stack, index: int) -> None:
        self.move(stack, index)

    def move(self, stack: Stack, index: int) -> None:
        self.stack, self.index = stack, index
        stack.lanes.add(self)


def fetch(value: Any) -> Any:
    """A job's carry or output on the host, wherever it was."""
    return value.stack.read(value.index) if isinstance(value, Lane) else value


def kind_of(leaf: Any) -> Hashable:
    """What leaves must share in order to be stacked."""
    return leaf.stack.kind if isinstance(leaf, Lane) else (leaf.shape, leaf.dtype.kind)


def _dtype_on_device(leaf: Any) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(leaf.dtype)


def abstract(leaf: Any, width: int) -> Any:
    """The shapes that `gather` gives for leaves like this one."""
    sharding = devices.by_lane(devices.in_use())
    shaped = lambda shape, dtype: jax.ShapeDtypeStruct((width, *shape), dtype, sharding=sharding)
    if isinstance(leaf, Lane):
        return jax.tree.map(lambda a: shaped(a.shape[1:], a.dtype), leaf.stack.tree)
    return shaped(leaf.shape, _dtype_on_device(leaf))


def _take_lanes(source: Any, index: Array) -> Any:
    return jax.tree.map(lambda a: lookup(a, index), source)


def _in_place(lanes: Sequence[Lane], width: int) -> Stack | None:
    """The stack that holds these lanes in this order already, if there is one."""
    stack = lanes[0].stack
    ordered = all(lane.stack is stack and lane.index == i for i, lane in enumerate(lanes))
    return stack if ordered and stack.width == width else None


def _spread(tree: Any) -> Any:
    """Put arrays on the devices. With several processes, JAX refuses to do that within a call."""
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
    """Stack each column of like arrays or lanes on the devices. Spare lanes hold valid values."""
    stacks = [_stacked(column, width) for column in columns]
    on_host = [i for i, stack in enumerate(stacks) if isinstance(stack, np.ndarray)]
    for i, stack in zip(on_host, _spread([stacks[i] for i in on_host]), strict=True):
        stacks[i] = stack
    return stacks
