"""The compiled form of a pure function, for a single input or vectorised over a batch."""

import functools
import gc
import itertools
import math
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.stages import Compiled

from kmpjax.runtime import cache, clock, progress
from kmpjax.runtime.devices import LANES, Devices, by_lane, in_use, mesh, platform

_CPU_OPTIONS = {
    # Measured on the samplers: this compiles faster,
    "xla_cpu_parallel_codegen_split_count": 2,
    # and this runs a tenth faster where there is AVX-512.
    "xla_cpu_prefer_vector_width": 512,
    # Where YNNPACK takes reductions too, jax 0.10.2 gets some wrong past row 16,384. Its products
    # are right, and a fifth faster.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# Later versions have only the new emitters, which compile slower.
if jax.__version_info__ < (0, 11):
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False
# XLA's optimisation level on a CPU, which a program may lower. Level 1 compiles in three quarters
# of the time. It slows some samplers by 40% in jax 0.10.2, and none in 0.12.1.
MOST_OPTIMISATION = 3 if jax.__version_info__ < (0, 12) else 1
_JAX_LEVELS = {"O0": 0, "O1": 1, "O2": 2}
_LOADS = itertools.count()
_BRIEF: set[Callable[..., Any]] = set()


def brief(function: Callable[..., Any]) -> Any:
    """Mark a function as running too briefly to repay XLA's optimisation, and return it."""
    _BRIEF.add(function)
    return function


def _share_of_mappings() -> float:
    """Return the fraction in use of the memory mappings that Linux allows a process."""
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        return used / int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return 0.0


def _make_room() -> None:
    """Drop the compiled programs held in memory if the process is short of memory mappings.

    A sampler takes hundreds of mappings on a CPU, and XLA crashes if they run out.
    """
    if next(_LOADS) % 8 == 0 and _share_of_mappings() > 0.75:  # counting them is slow
        compiled.cache_clear()  # programs that are in use live on until their job ends
        gc.collect()


def _sharded(function: Callable[..., Any], devices: Devices, *arguments: Any) -> Any:
    """Return the result of a batched function, with each device computing its share of the batch.

    An empty array that enters `shard_map` crashes jaxlib 0.11.2. So such arguments are made anew on
    each device, and an inner `jit` keeps the function's constants from becoming arguments.
    """
    leaves, structure = jax.tree.flatten(arguments)
    blank = lambda a: jnp.zeros((len(a) // len(devices), *a.shape[1:]), a.dtype)

    @jax.jit
    def on_share(*given: Any) -> Any:
        rest = iter(given)
        return function(
            *jax.tree.unflatten(structure, [next(rest) if a.size else blank(a) for a in leaves])
        )

    specs: dict[str, Any] = {"in_specs": LANES, "out_specs": LANES, "check_vma": False}
    return jax.shard_map(on_share, mesh=mesh(devices), **specs)(*(a for a in leaves if a.size))


class Footprint(NamedTuple):
    """The bytes that a program takes on each of its devices."""

    working: float  # while it runs
    output: float  # in its result

    @classmethod
    def of(cls, executable: Compiled, devices: int) -> "Footprint":
        """Return an executable's footprint, as the compiler reports it.

        If the compiler has no figures, the sizes of the arguments and the result are counted.
        """
        figures: Any = executable.memory_analysis()
        if figures is not None:
            output = figures.output_size_in_bytes
            return cls(figures.temp_size_in_bytes + figures.argument_size_in_bytes + output, output)
        arguments, output = (
            sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(arrays)) / devices
            for arrays in (executable.args_info, executable.out_info)
        )
        return cls(arguments + output, output)


class _Slot:
    """The executable for one signature. One thread loads or compiles it, while the others wait."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.executable: Compiled | None = None
        self.footprint = Footprint(0, 0)
        self.entry: tuple[Path, str] | None = None
        self.untried = False  # it came from the disk, and has not yet run


class Program:
    """A jitted function whose first `statics` arguments are static.

    Every compiled call of the library goes through this class. With no `devices`, the program runs
    on the first device in use. Given devices, its arrays have a leading batch axis of lanes, which
    is sharded over them. The function is then vmapped and sees one lane, so that no device waits
    for another. If `across_lanes` is true, it sees the whole batch.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        statics: int,
        devices: Devices,
        across_lanes: bool = False,
    ) -> None:
        self._function, self._devices = function, devices
        self.name, self.statics = function.__name__, statics
        self.vectorised = bool(devices) and not across_lanes
        self._slots: dict[Hashable, _Slot] = {}
        self._at_level = functools.cache(self._jit)

    @property
    def jitted(self) -> Any:
        """The function under `jax.jit` at the highest optimisation level, for any arguments."""
        return self._at_level(MOST_OPTIMISATION)

    def _level(self, arguments: tuple[Any, ...]) -> int:
        """Return XLA's optimisation level on a CPU for a call with these arguments.

        A `brief` function gets level 0. Otherwise the first static argument may lower the level by
        its attribute `optimisation`, and the user may lower it by JAX's setting.
        """
        asked = getattr(arguments[0], "optimisation", MOST_OPTIMISATION)
        allowed = _JAX_LEVELS.get(jax.config.values["jax_optimization_level"], MOST_OPTIMISATION)
        return 0 if self._function in _BRIEF else min(asked, allowed, MOST_OPTIMISATION)

    def _jit(self, level: int) -> Any:
        sharded = len(self._devices) > 1

        def traced(*arguments: Any) -> Any:
            bound = functools.partial(self._function, *arguments[: self.statics])
            mapped: Callable[..., Any] = jax.vmap(bound) if self.vectorised else bound
            if self.vectorised and sharded:
                mapped = functools.partial(_sharded, mapped, self._devices)
            # The default precision of a float32 product is TF32 on a GPU and bfloat16 on a TPU.
            with jax.default_matmul_precision("highest"):
                return mapped(*arguments[self.statics :])

        traced.__name__ = traced.__qualname__ = self.name
        wanted = _CPU_OPTIONS | {"xla_backend_optimization_level": level}
        if sharded:  # or else simulated devices that all take an FFT wait for each other's threads
            wanted["xla_cpu_multi_thread_eigen"] = False
        options = wanted if platform() == "cpu" else {}
        placement: dict[str, Any] = {}
        if sharded:  # left to choose, XLA replicates an empty result, which the next call refuses
            placement = dict.fromkeys(["in_shardings", "out_shardings"], by_lane(self._devices))
        return jax.jit(
            traced, static_argnums=range(self.statics), compiler_options=options, **placement
        )

    def _shapes(self, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(arguments[self.statics :])
        canonical = jax.dtypes.canonicalize_dtype
        return structure, *((leaf.shape, canonical(leaf.dtype)) for leaf in leaves)

    def _slot(self, arguments: tuple[Any, ...]) -> _Slot:
        settings = jax.enable_x64.value, jax.threefry_partitionable.value, self._place
        signature = (
            arguments[: self.statics],
            self._shapes(arguments),
            settings,
            self._level(arguments),
        )
        return self._slots.get(signature) or self._slots.setdefault(signature, _Slot())

    @property
    def _place(self) -> Devices:
        return self._devices or in_use()[:1]

    def _entry(self, arguments: tuple[Any, ...]) -> tuple[Path, str] | None:
        """Return the cache folder and key of this call's executable, or None if it is uncached."""
        if (folder := cache.folder()) is None:
            return None
        static = self._function, self.vectorised, self._level(arguments), *arguments[: self.statics]
        name = cache.name_of(static, repr(self._shapes(arguments)), self._place)
        return (folder, name) if name else None

    def _compile(self, slot: _Slot, arguments: tuple[Any, ...]) -> Compiled:
        with progress.compiling():
            lowered = self._at_level(self._level(arguments)).lower(*arguments)
            slot.executable, slot.untried = lowered.compile(), False
        slot.footprint = Footprint.of(slot.executable, len(self._place))
        if slot.entry:  # with the footprint, which a loaded program may not know
            cache.save(*slot.entry, slot.executable, tuple(slot.footprint))
        return slot.executable

    def _load(self, slot: _Slot, arguments: tuple[Any, ...]) -> Compiled | None:
        slot.entry = self._entry(arguments)
        if slot.entry and (loaded := cache.load(*slot.entry, self._place)):
            slot.executable, slot.footprint, slot.untried = loaded[0], Footprint(*loaded[1]), True
        return slot.executable

    def _fill(self, slot: _Slot, arguments: tuple[Any, ...]) -> Compiled:
        with slot.lock:
            if slot.executable is not None:
                return slot.executable
            with clock.paused():
                _make_room()
                return self._load(slot, arguments) or self._compile(slot, arguments)

    def footprint(self, *arguments: Any) -> Footprint:
        """Compile the program for arguments of these shapes, and return the memory it takes."""
        self._fill(slot := self._slot(arguments), arguments)
        return slot.footprint

    def _try(self, slot: _Slot, loaded: Compiled, arguments: tuple[Any, ...]) -> Any:
        """Return the result of a program loaded from the cache, compiling it anew if it fails.

        An entry can load and yet lack its code, as does one made from JAX's own cache.
        """
        try:
            result = jax.block_until_ready(loaded(*arguments[self.statics :]))
        except jax.errors.JaxRuntimeError:
            with slot.lock:
                if slot.executable is loaded:
                    self._compile(slot, arguments)
            return self(*arguments)
        slot.untried = False
        return result

    def __call__(self, *arguments: Any) -> Any:
        if getattr(jax.config, "jax_disable_jit", False):
            return self.jitted(*arguments)
        slot = self._slot(arguments)
        executable = self._fill(slot, arguments)
        if slot.untried or executable is not slot.executable:
            return self._try(slot, executable, arguments)
        if slot.entry:
            return executable(*arguments[self.statics :])
        # `jit` finds the executable in JAX's memory.
        return self._at_level(self._level(arguments))(*arguments)


@functools.cache
def compiled(
    function: Callable[..., Any], statics: int, devices: Devices = (), across_lanes: bool = False
) -> Program:
    """Return the `Program` for a function. Calls with equal arguments share one cached instance."""
    return Program(function, statics, devices, across_lanes)
