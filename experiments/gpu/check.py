"""Check the vectorised route against threads on the CPU, and time both: `make gpu-check`.

It uses the accelerator that JAX finds, or else the CPU. It fails if the results differ by more than
their Monte Carlo error. `REPLICATES` sets the size of the studies.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size

import kmpjax as kmp
from experiments.data import GRID, PAPER, PROTOCOL, SUITE, from_key, section_5_1, volterra
from experiments.studies import power

_LIMIT = 4.5  # Monte Carlo errors
_REPLICATES = int(os.environ.get("REPLICATES", 200))


class Figure(NamedTuple):
    name: str
    value: Any
    error: Any


def _means(**quantities: np.ndarray) -> Iterator[Figure]:
    for name, draws in quantities.items():
        error = draws.std((0, 1)) / effective_sample_size(draws) ** 0.5
        yield Figure(f"mean of {name}", draws.mean((0, 1)), error)


def _measures(study: kmp.Study, *more: str) -> Iterator[Figure]:
    for name in ("MSE", "pointwise coverage", "pointwise width", "l2 coverage", *more):
        yield Figure(name, *study.measures[name])
    yield Figure("failures", len(study.errors), 0.1)


def _posterior(parallel: str) -> Iterator[Figure]:
    post = kmp.fit(*section_5_1(), K=10, draws=500, parallel=parallel, **PAPER)
    yield from _means(f=post.curves(GRID), sigma=post.draws["sigma"])


def _study(parallel: str) -> Iterator[Figure]:
    simulate = from_key(SUITE["volterra"].simulate)
    study = kmp.study(
        simulate, volterra, replicates=_REPLICATES, grid=GRID, parallel=parallel, **PROTOCOL
    )
    yield from _measures(study)
    yield Figure("chosen K", study.K.mean(), study.K.std(ddof=1) / _REPLICATES**0.5)


def _gam(parallel: str) -> Iterator[Figure]:
    post = kmp.gam(data=power.simulate(np.random.default_rng(0)), parallel=parallel, **power.MODEL)
    eta = post.curves(power.GRID, scale="link")
    yield from _means(eta=eta, spread=abs(eta - eta.mean((0, 1))))


def _gam_study(parallel: str) -> Iterator[Figure]:
    options: dict[str, Any] = {
        "replicates": _REPLICATES,
        "grid": power.GRID,
        "scale": "link",
    } | power.MODEL
    study = kmp.study(from_key(power.simulate), power.eta, parallel=parallel, **options)
    yield from _measures(study, "power")


def _timed(work: Callable[[str], Iterator[Figure]], parallel: str) -> list[Figure]:
    start = time.perf_counter()
    figures, taken = list(work(parallel)), time.perf_counter() - start
    print(f"{work.__name__[1:]} with {parallel}: {taken:.1f} s, compilation included", flush=True)
    return figures


def main(names: list[str]) -> None:
    warnings.simplefilter("ignore", kmp.ConvergenceWarning)  # the protocol's chains are short
    print(f"{jax.local_device_count()} x {jax.devices()[0].device_kind}, jax {jax.__version__}")
    worst = 0.0
    for work in (_posterior, _study, _gam, _gam_study):
        if names and work.__name__[1:] not in names:
            continue
        vectorised = _timed(work, "vmap")
        with jax.default_device("cpu"):
            threaded = _timed(work, "threads")
        for ours, theirs in zip(vectorised, threaded, strict=True):
            error = np.hypot(ours.error, theirs.error) + 1e-12  # a coverage of one has none
            gap = np.max(abs(ours.value - theirs.value) / error)
            values = " against ".join(f"{np.mean(each.value):.5g}" for each in (ours, theirs))
            print(f"  {ours.name}: {values}, at most {gap:.2f} Monte Carlo errors apart")
            worst = np.maximum(worst, gap)
    if not worst <= _LIMIT:
        sys.exit("The routes DISAGREE.")
    print("The routes agree.")


if __name__ == "__main__":
    main(sys.argv[1:])
