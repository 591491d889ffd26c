"""The compiled form of a pure function, for one lane or for many."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from kmpjax.runtime.devices import LANES, Devices, mesh


class Program:
    """A jitted function whose first `statics` arguments are static. Every compiled call is one.

    Given devices, it maps over a leading axis of lanes. Each device runs its own lanes, and never
    waits for another.
    """

    def __init__(self, function: Callable[..., Any], statics: int, devices: Devices) -> None:
        def traced(*arguments: Any) -> Any:
            bound: Callable[..., Any] = functools.partial(function, *arguments[:statics])
            if devices:
                bound = jax.vmap(bound)
            if len(devices) > 1:
                bound = jax.shard_map(
                    bound, mesh=mesh(devices), in_specs=LANES, out_specs=LANES, check_vma=False
                )
            # The default precision of a float32 product is TF32 on a GPU and bfloat16 on a TPU.
            with jax.default_matmul_precision("highest"):
                return bound(*arguments[statics:])

        self.name = traced.__name__ = traced.__qualname__ = function.__name__
        self.statics, self.vectorised = statics, bool(devices)
        self.jitted = jax.jit(traced, static_argnums=range(statics))

    def __call__(self, *arguments: Any) -> Any:
        return self.jitted(*arguments)


@functools.cache
def compiled(function: Callable[..., Any], statics: int, devices: Devices = ()) -> Program:
    return Program(function, statics, devices)
