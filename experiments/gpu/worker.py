"""Fit one case by one route, in a process of its own, and write its figures to a file.

The check starts it as `python -m experiments.gpu.worker ORDER`, where the order is JSON.
"""

import contextlib
import json
import resource
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import kmpjax as kmp
from experiments.data import from_key
from experiments.gpu.cases import Case, cases
from kmpjax.runtime.programs import Program

_KINDS = "pointwise", "simultaneous"
_COLUMNS = "K", "converged", "mean", "sigma", *(f"width/{kind}" for kind in _KINDS)


class Order(NamedTuple):
    """What a worker is to do."""

    case: str
    small: bool
    parallel: str
    replicates: int
    output: str  # the path of the results, without its suffix
    chunk: int | None = None
    checkpoint: str | None = None
    trace: str | None = None  # the folder for a profiler trace


@contextlib.contextmanager
def _stopwatch() -> Iterator[Counter[str]]:
    """Time the vectorised route's compilations, loads and calls, which never overlap."""
    totals: Any = Counter()

    def timed(method: str, name: str) -> Any:
        function: Callable[..., Any] = getattr(Program, method)

        def run(*arguments: Any) -> Any:
            start, inner = time.perf_counter(), totals["compiling"] + totals["loading"]
            result = jax.block_until_ready(function(*arguments))
            inner = totals["compiling"] + totals["loading"] - inner
            totals[name] += time.perf_counter() - start - inner
            totals[f"count of {name}"] += 1
            return result

        return mock.patch.object(Program, method, run)

    with timed("_compile", "compiling"), timed("_load", "loading"), timed("__call__", "device"):
        yield totals


def _single(case: Case, seed: int, options: dict[str, Any]) -> dict[str, Any]:
    data = case.simulate(np.random.default_rng(seed))
    asked = {name: options[name] for name in ("scale", "exclude") if name in options}
    options = {name: value for name, value in options.items() if name not in asked}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", kmp.ConvergenceWarning)
        fit: Any = kmp.gam(data=data, **options) if asked else kmp.fit(*data, **options)
    bands = {kind: fit.band(case.grid, kind=kind, **asked) for kind in _KINDS}
    return {f"width/{kind}": band.upper - band.lower for kind, band in bands.items()} | {
        "K": 0 if asked else fit.K,
        "mean": bands["pointwise"].mean,
        "converged": not any(each.category is kmp.ConvergenceWarning for each in caught),
    }


def _table(case: Case, order: Order) -> dict[str, np.ndarray]:
    dtype = case.dtype if order.parallel == "vmap" else "float64"
    options: dict[str, Any] = case.options | {"parallel": order.parallel, "dtype": dtype}
    if case.kind == "single":
        rows = [_single(case, seed, options) for seed in range(order.replicates)]
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}
    options |= {"grid": case.grid, "chunk": order.chunk, "checkpoint": order.checkpoint}
    study = kmp.study(from_key(case.simulate), case.truth, replicates=order.replicates, **options)
    table = {name: values for name, values in study._table.items() if name in _COLUMNS}
    return table | {"truth": np.broadcast_to(study.truth, table["mean"].shape)}


def main(order: Order) -> None:
    warnings.simplefilter("ignore", kmp.KMPWarning)  # the check itself judges convergence
    device = jax.local_devices()[0]
    tracing = jax.profiler.trace(order.trace) if order.trace else contextlib.nullcontext()
    with tracing, _stopwatch() as totals:
        start = time.perf_counter()
        table = _table(cases(order.small)[order.case], order)
        seconds = {"total": time.perf_counter() - start}
    if order.parallel == "vmap":
        seconds |= {name: totals[name] for name in ("compiling", "loading", "device")}
        seconds["host"] = 2 * seconds["total"] - sum(seconds.values())
    peaks = [(each.memory_stats() or {}).get("peak_bytes_in_use") for each in jax.local_devices()]
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    figures = {
        "device": device.device_kind,
        "replicates": order.replicates,
        "seconds": seconds,
        "compilations": totals["count of compiling"],
        "peak bytes on a device": max(filter(None, peaks), default=None),
        "peak bytes on the host": resident * (1 if sys.platform == "darwin" else 1024),
    }
    np.savez(f"{order.output}.npz", allow_pickle=False, **table)
    Path(f"{order.output}.json").write_text(json.dumps(figures))


if __name__ == "__main__":
    main(Order(**json.loads(sys.argv[1])))
