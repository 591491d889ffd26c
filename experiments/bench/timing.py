"""What the benchmarks share: their data, their clocks, and the rows of their table."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import kmpjax as kmp
from experiments.data import GRID, SUITE, section_5_1
from experiments.peers import mgcv

X, Y = section_5_1()
SEEDS = 9
UNCACHED = {"KMPJAX_CACHE": "off", "JAX_ENABLE_COMPILATION_CACHE": "false"}


Samples = Sequence[float] | np.ndarray | float


class Row(NamedTuple):
    """Each side is a figure for each seed, or a single one."""

    work: str
    ours: Samples
    peer: Samples | None  # None where mgcv is missing
    target: str
    unit: str = "s"

    def __str__(self) -> str:
        def cell(values: Samples) -> str:
            low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
            return f"{median:.3g} {self.unit}" + f" ({low:.3g} to {high:.3g})" * bool(high > low)

        versus = "skipped | "
        if self.peer is not None:
            versus = f"{cell(self.peer)} | {np.median(self.ours) / np.median(self.peer):.3g}"
        return f"| {self.work} | {cell(self.ours)} | {versus} | {self.target} |"


def in_turn(works: list[Callable[[int], Any]], repeats: int) -> np.ndarray:
    """Times over several seeds, after a run that compiles: (works, repeats).

    The works take turns, so that a slow spell of the machine falls on them all.
    """
    times = np.empty((len(works), 1 + repeats))
    for run in range(1 + repeats):
        for i, work in enumerate(works):
            start = time.perf_counter()
            work(max(run - 1, 0))
            times[i, run] = time.perf_counter() - start
    return times[:, 1:]


def seconds(work: Callable[[int], Any], repeats: int = SEEDS) -> list[float]:
    return in_turn([work], repeats)[0].tolist()


def peer(
    call: str, x: np.ndarray = X, y: np.ndarray = Y, repeats: int = SEEDS
) -> list[float] | None:
    """mgcv's times, after a run that loads its code."""
    if not mgcv.available():
        return None
    return [fit.seconds for fit in mgcv.fit(call, [(x, y, GRID)] * (1 + repeats))[1:]]


def beside(call: str, work: Callable[[int], Any]) -> tuple[list[float], list[float] | None]:
    """Our times and mgcv's, three at a time, so that a slow spell falls on both."""
    work(0)
    ours: list[float] = []
    theirs: list[float] = []
    for seed in range(SEEDS):
        start = time.perf_counter()
        work(seed)
        ours.append(time.perf_counter() - start)
        theirs += (seed % 3 == 1 and peer(call, repeats=3)) or []
    return ours, theirs or None


def fitting(
    estimator: Callable[..., Any], x: np.ndarray = X, y: np.ndarray = Y, **options: Any
) -> Callable[[int], Any]:
    return lambda seed: estimator(x, y, seed=seed, progress=False, **options).predict(GRID)


def simulate(n: int, seed: Any = 0) -> tuple[np.ndarray, np.ndarray]:
    return SUITE["volterra"]._replace(n=n).simulate(np.random.default_rng(seed))


def in_new_process(
    function: Callable[..., Any], *arguments: Any, **environment: str
) -> tuple[Any, float]:
    """The value of a call, and its process's peak memory in GiB."""
    call = f"from {function.__module__} import {function.__name__} as f; answer(f(*{arguments!r}))"
    code = f"from experiments.bench.timing import answer; {call}"
    output = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", code], env=os.environ | environment
    )
    value, peak = json.loads(output.splitlines()[-1])
    return value, peak


def answer(value: Any) -> None:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**30 if sys.platform == "darwin" else 2**20
    )
    if (status := Path("/proc/self/status")).exists():  # the figure above starts from the parent's
        peak = int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**20
    print(json.dumps([value, peak]))


class WatchedFit:
    """A fit that remembers how well its chains have mixed."""

    def __init__(self, fit: Callable[..., Any] = kmp.fit) -> None:
        self._fit = fit
        self.rhat, self.ess = 0.0, np.inf

    def __call__(self, *data: Any, **options: Any) -> Any:
        post = self._fit(*data, **options)
        self.rhat = max(self.rhat, post.diagnostics.rhat)
        self.ess = min(self.ess, post.diagnostics.ess)
        return post

    def __str__(self) -> str:
        return f"R-hat <= {self.rhat:.4f}, ESS >= {self.ess:.0f}"
