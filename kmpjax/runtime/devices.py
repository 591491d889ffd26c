"""The devices on which programs run, and the JAX settings under which they run."""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

Devices = tuple[Any, ...]
LANES = PartitionSpec("lanes")
_CPU_MEMORY = 2**32  # a CPU reports no limit


_first_process = functools.cache(os.getpid)


def _check_process() -> None:
    if _first_process() != os.getpid():
        raise RuntimeError(
            "This process was forked from one that had run kmpjax, and JAX would hang in it. Use "
            'multiprocessing.get_context("spawn"), or fit_many, which uses every core.'
        )


@contextlib.contextmanager
def settings(dtype: Any) -> Iterator[None]:
    """Apply the JAX settings that the programs are written for, in this thread and block alone.

    NaN checks are off, because a rejected proposal may hold NaN and results are checked on the
    host.
    """
    _check_process()
    with (
        jax.enable_x64(np.dtype(dtype) == np.float64),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.transfer_guard("allow"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def in_use() -> Devices:
    """Return the device that `jax.default_device` names, or else all this process's devices."""
    _check_process()
    chosen = jax.default_device.value
    if isinstance(chosen, str):
        return (jax.local_devices(backend=chosen)[0],)
    return tuple(jax.local_devices()) if chosen is None else (chosen,)


def platform() -> str:
    """Return the platform of the devices in use, such as "cpu", "gpu" or "tpu"."""
    return in_use()[0].platform


def memory() -> int:
    """Return the memory, in bytes, of the smallest device in use.

    The devices' memories do not add up, since a gather between them copies its whole source to
    each.
    """
    return min((device.memory_stats() or {}).get("bytes_limit", _CPU_MEMORY) for device in in_use())


@functools.cache
def mesh(devices: Devices) -> Mesh:
    """Return a mesh of the devices with one axis, along which a batch is sharded."""
    return Mesh(np.array(devices), tuple(LANES))


@functools.cache
def by_lane(devices: Devices) -> Sharding:
    """Return the sharding that spreads an array's leading axis over the devices."""
    if len(devices) == 1:
        return jax.sharding.make_single_device_sharding(devices[0])
    return NamedSharding(mesh(devices), LANES)
