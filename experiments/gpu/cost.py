"""What the vectorised route would ask of an H100: `make gpu-cost`. No GPU is needed.

Each case runs on the CPU. Every program that it calls is then compiled by XLA's GPU back end, and
its kernels are counted. These are counts, and never times. `REPLICATES` sets a chunk's size.
"""

import contextlib
import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import kmpjax as kmp
from experiments.data import GRID, PROTOCOL, section_5_1
from experiments.gpu.cases import cases
from experiments.gpu.hlo import Module
from experiments.studies import power
from kmpjax.runtime import devices
from kmpjax.runtime.programs import Program

_REPLICATES = int(os.environ.get("REPLICATES", 4))
# Left to itself, a chunk would narrow to suit the CPU's speed.
_ONE_CHUNK: dict[str, Any] = {"parallel": "vmap", "chunk": _REPLICATES}
_COUNTS = (
    "launches",
    "syncs",
    "serial calls",
    "calls",
    "sampling programs",
    "bytes",
    "bytes at the peak",
)
_LAUNCH, _SYNC, _BANDWIDTH = 4e-6, 20e-6, 3.35e12  # assumed: seconds, seconds, bytes a second

# NVIDIA's figures for the H100 SXM, under XLA's names.
_DEVICE = {
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "clock_rate_ghz": 1.98,
    "core_count": 132,
    "cuda_compute_capability": "{major: 9}",
    "device_memory_size": 80 * 10**9,
    "fpus_per_core": 128,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": int(_BANDWIDTH),
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "threads_per_warp": 32,
    "driver_version": '"13.0.0"',
    "runtime_version": '"12.9.0"',
    "compile_time_toolkit_version": '"12.9.0"',
}


def _h100() -> jax.sharding.Sharding:
    device = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    versions = "runtime_version {major: 12 minor: 9} dnn_version_info {major: 9 minor: 10}"
    config = f'platform_name: "CUDA" {versions} gpu_device_info {{{device}}}'
    found = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=config)
    return jax.sharding.make_single_device_sharding(found.devices[0])


class Call(NamedTuple):
    program: Program
    static: tuple[Any, ...]
    structure: Any
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    x64: bool


@contextlib.contextmanager
def _recorded(target: jax.sharding.Sharding) -> Iterator[Counter[Call]]:
    calls: Counter[Call] = Counter()
    run = Program.__call__

    def record(program: Program, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments[program.statics :])
        types = map(jax.typeof, leaves)
        shapes = tuple(jax.ShapeDtypeStruct(t.shape, t.dtype, sharding=target) for t in types)
        static = arguments[: program.statics]
        calls[Call(program, static, structure, shapes, jax.enable_x64.value)] += 1
        return run(program, *arguments)

    memory = mock.patch.object(devices, "memory", return_value=_DEVICE["device_memory_size"])
    with mock.patch.object(Program, "__call__", record), memory:
        yield calls


def _total(calls: Counter[Call]) -> Counter[str]:
    total: Counter[str] = Counter()
    for call, count in calls.items():
        with jax.enable_x64(call.x64):
            arguments = jax.tree.unflatten(call.structure, call.shapes)
            binary: Any = call.program.jitted.lower(*call.static, *arguments).compile()
        total += Counter({name: count * n for name, n in Module(binary.as_text()).cost().items()})
        used = binary.memory_analysis()
        peak = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
        total["bytes at the peak"] = max(total["bytes at the peak"], peak)
        total["sampling programs"] += call.program.name.startswith(("advance", "stage"))
        total["calls"] += count  # the host waits for each
    return total


def fit() -> None:
    kmp.fit(*section_5_1(), parallel="vmap")


def protocol() -> None:
    """Replicates of one data set have the same shapes, and so the same counts, as fresh ones."""
    x, y = section_5_1()
    kmp.fit_many(x, np.stack([y] * _REPLICATES), grid=GRID, **_ONE_CHUNK | PROTOCOL)


def gam(dtype: str = "float64") -> None:
    data = power.simulate(np.random.default_rng(0))
    kmp.gam(data=data, parallel="vmap", dtype=dtype, **power.MODEL)


def gam_float32() -> None:
    gam("float32")


def gam_groups() -> None:
    """One curve and random intercepts."""
    data = cases(small=False)["gam"].simulate(np.random.default_rng(0))
    kmp.gam("y ~ s(a) + (1 | site)", data, "poisson", parallel="vmap")


def gam_eight() -> None:
    """With five more curves, of no effect."""
    rng = np.random.default_rng(0)
    data = power.simulate(rng) | dict(zip("defgh", rng.uniform(size=(5, 500)), strict=True))
    formula = "y ~ " + " + ".join(f"s({name})" for name in "abcdefgh")
    kmp.gam(formula, data, "poisson", parallel="vmap")


def gam_study(**options: Any) -> None:
    frames = [power.simulate(np.random.default_rng(seed)) for seed in range(_REPLICATES)]
    kmp.fit_many(frames, grid=power.GRID, **_ONE_CHUNK | power.MODEL | options)


def approximate_study() -> None:
    gam_study(algorithm="approximate")


def approximate_float32() -> None:
    gam_study(algorithm="approximate", dtype="float32")


def main(names: list[str]) -> None:
    every: tuple[Callable[..., None], ...] = (
        protocol,
        fit,
        gam,
        gam_float32,
        gam_groups,
        gam_eight,
        gam_study,
    )
    every += approximate_study, approximate_float32
    works: dict[str, Callable[..., None]] = {work.__name__: work for work in every}
    if unknown := [name for name in names if name not in works]:
        sys.exit(f"There is no case {unknown[0]!r}. They are {list(works)}.")
    jax.config.update("jax_platforms", "cpu")
    warnings.simplefilter("ignore", kmp.ConvergenceWarning)
    target = _h100()
    for name in names or works:
        with _recorded(target) as calls:
            works[name]()
        total = _total(calls)
        print(f"{name}: " + ", ".join(f"{total[key]:,} {key}" for key in _COUNTS))
        if name in ("protocol", "gam_study", "approximate_study"):
            waiting = _LAUNCH * total["launches"] + _SYNC * (total["syncs"] + total["calls"])
            moving = total["bytes"] / _REPLICATES * 1000 / _BANDWIDTH
            print(
                f"  {_REPLICATES} replicates. An estimate for 1000, and no measurement: "
                f"{waiting:.1f} s of launches and {moving:.0f} s of memory traffic.",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
