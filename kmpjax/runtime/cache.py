"""Cache compiled programs on disk, so that a later process neither traces nor compiles them.

JAX's persistent cache needs a global setting and still traces, so executables are cached here, in
JAX's own serialised form.
"""

import dataclasses
import functools
import hashlib
import inspect
import os
import pickle
import platform
import sys
import zlib
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled
from jaxlib import lapack
from platformdirs import user_cache_path

from kmpjax.runtime import store
from kmpjax.runtime.devices import Devices

_LIBRARIES = ("jax", "jaxlib", "numpy", "numpyro", "optax", "scipy")
_CPU_FIELDS = ("model name", "flags", "Features", "CPU implementer", "CPU part")
_SETTINGS = set(jax.config.values)  # read now, as libraries imported later add their own settings


def folder() -> Path | None:
    """Return the cache's folder, or None if caching is off or the user has set up JAX's cache."""
    chosen, settings = os.environ.get("KMPJAX_CACHE", "").strip(), jax.config.values
    theirs = settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]
    if theirs or chosen.lower() == "off":
        return None
    return Path(os.path.expanduser(chosen)) if chosen else user_cache_path("kmpjax", False)


class _Foreign(Exception):
    """A program depends on code from outside the package, which may change unseen."""


def _describe(value: Any) -> Any:
    """Return a static argument as plain values, which mean the same in every process."""
    if value is None or isinstance(value, str | int | float | np.generic):
        return value
    if isinstance(value, tuple):
        return type(value).__name__, *map(_describe, value)
    named = value if inspect.isfunction(value) or inspect.isclass(value) else type(value)
    if str(named.__module__).partition(".")[0] != "kmpjax" or "<" in named.__qualname__:
        raise _Foreign
    if named is value:
        return named.__module__, named.__qualname__
    # The fields identify a value only where a dataclass compares by them. A subclass that has its
    # own equality inherits the fields, and may hold anything beside them.
    compares = next(kind for kind in type(value).__mro__ if "__eq__" in vars(kind))
    if not getattr(vars(compares).get("__dataclass_params__"), "eq", False):
        raise _Foreign
    fields = (getattr(value, field.name) for field in dataclasses.fields(value) if field.compare)
    return named.__module__, named.__qualname__, *map(_describe, fields)


def _source() -> str | None:
    digest, paths = hashlib.sha256(), sorted(Path(__file__).parents[1].rglob("*.py"))
    try:
        for path in paths:
            digest.update(path.read_bytes())
    except OSError:
        return None
    return digest.hexdigest() if paths else None


_SOURCE = _source()  # read at import, since the files may be upgraded under a running process


def _processor() -> list[str]:
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:  # with no list of CPU features, identify the machine by its name
        return [platform.processor(), platform.node()]
    return [line for line in first.splitlines() if line.startswith(_CPU_FIELDS)]


@functools.cache
def _installation() -> tuple[Any, ...]:
    versions = [metadata.version(library) for library in _LIBRARIES]
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return _SOURCE, sys.version, versions, flags, platform.machine(), _processor()


def name_of(static: tuple[Any, ...], shapes: str, devices: Devices) -> str | None:
    """Return a program's cache key, a hash of all it depends on, or None if that is unknown."""
    hardware = [(d.id, d.device_kind, d.client.platform_version) for d in devices]
    settings = [item for item in sorted(jax.config.values.items()) if item[0] in _SETTINGS]
    try:
        everything = _describe(static), shapes, _installation(), hardware, settings
    except (_Foreign, metadata.PackageNotFoundError):
        return None
    return _SOURCE and hashlib.sha256(repr(everything).encode()).hexdigest()


def load(place: Path, name: str, devices: Devices) -> tuple[Compiled, tuple[float, ...]] | None:
    """Return a cached program and the figures that were saved with it, or None on a miss."""
    if (contents := store.read(place, name)) is None:
        return None
    # Lowering is what usually binds LAPACK, and a call before that would crash the process.
    lapack.prepare_lapack_call("potrf_ffi", np.dtype("float32"))
    (code, inputs, outputs), figures = pickle.loads(zlib.decompress(contents))
    load = serialize_executable.deserialize_and_load
    return load(code, inputs, outputs, devices[0].client, devices), figures


def save(place: Path, name: str, executable: Compiled, figures: tuple[float, ...]) -> None:
    """Write a compiled program, and some figures about it, to the cache folder `place`."""
    contents = pickle.dumps((serialize_executable.serialize(executable), figures))
    store.write(place, name, zlib.compress(contents, 1))
