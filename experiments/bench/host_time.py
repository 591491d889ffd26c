"""The host's share of a vectorised study: what is left when the device's work takes no time.

A CPU is slow to sample a study of useful size under vmap. So for the paper's methods, its
replicates are copies of a few, whose lanes are sampled once. The host does all its work for each.
"""

import itertools
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import kmpjax as kmp
from experiments.bench.timing import simulate
from experiments.data import GRID, from_key, volterra
from experiments.studies import power
from kmpjax.api.paper import CurveEstimator
from kmpjax.runtime.programs import Program

_DISTINCT, _COPIES = 2, 32
# A replay must make the same calls, so the time that they take must not set the chunk.
_ONE_CHUNK: dict[str, Any] = dict.fromkeys(["replicates", "chunk"], _DISTINCT * _COPIES) | {
    "parallel": "vmap",
    "progress": False,
}
_COSTLY, _WIDTH = ("advance", "descend"), 2
_call, _for_replicate = Program.__call__, CurveEstimator.for_replicate


def _each_lane_once(program: Program, *arguments: Any) -> Any:
    if program.name not in _COSTLY:
        return _call(program, *arguments)
    static, lanes = arguments[: program.statics], jax.device_get(arguments[program.statics :])
    leaves = jax.tree.leaves(lanes)
    keys = [hash(tuple(a[i].tobytes() for a in leaves)) for i in range(len(leaves[0]))]
    _, first, source = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) > len(keys) // 2:
        return _call(program, *arguments)
    groups = np.resize(first, (-(-len(first) // _WIDTH), _WIDTH))
    take = lambda group: jax.tree.map(lambda a: a[group], lanes)
    results = [_call(program, *static, *take(group)) for group in groups]
    return jax.device_put(jax.tree.map(lambda *a: np.concatenate(a)[source], *results))


def curve_study(options: dict[str, Any]) -> None:
    data = itertools.cycle([simulate(1000, seed) for seed in range(_DISTINCT)])
    repeated = lambda self, replicate: _for_replicate(self, replicate % _DISTINCT)
    draw = lambda key: next(data)
    with mock.patch.object(CurveEstimator, "for_replicate", repeated):
        kmp.study(draw, volterra, grid=GRID, **_ONE_CHUNK | options)


def gam_study(**more: Any) -> None:
    """Its replicates are all distinct, since the host reuses what like ones have in common."""
    options: dict[str, Any] = {"grid": power.GRID, "scale": "link"} | power.MODEL | more
    kmp.study(from_key(power.simulate), power.eta, **_ONE_CHUNK | options)


def host_seconds(study: Callable[[], None], repeats: int) -> list[float]:
    """For each replicate. The study runs once, and is timed while its results are replayed."""
    results: dict[Program, list[Any]] = defaultdict(list)

    def record(program: Program, *arguments: Any) -> Any:
        results[program].append(result := _each_lane_once(program, *arguments))
        return result

    def replay(program: Program, *arguments: Any) -> Any:
        return next(tapes[program])

    with mock.patch.object(Program, "__call__", record):
        study()
    times = []
    for _ in range(repeats):
        tapes = {program: iter(each) for program, each in results.items()}
        with mock.patch.object(Program, "__call__", replay):
            start = time.perf_counter()
            study()
            times.append((time.perf_counter() - start) / (_DISTINCT * _COPIES))
    return times
