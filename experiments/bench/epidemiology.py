"""Survival, classes, hurdles, lags and areas: beside mgcv, and as the data grow."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import kmpjax as kmp
from experiments.bench.timing import UNCACHED, Row, WatchedFit, in_new_process
from experiments.epidemiology import TRIALS, Trial, classes, mapped
from experiments.peers import mgcv

_TIMED = "survival", "three classes", "hurdle", "decaying lag", "lag surface", "areas"


def _trial(name: str, side: int = 0) -> Trial:
    """Return a design by its name, or a square map with one row for each area."""
    return mapped(side, 0.4, 0.15, 4, rank=128) if side else TRIALS[name]


def _seconds(trial: Trial, data: Any, fit: Any = kmp.gam, **options: Any) -> float:
    start = time.perf_counter()
    fit(data=data, progress=False, **trial.arguments, **options)
    return time.perf_counter() - start


def epidemiology() -> Iterator[Row]:
    for name in _TIMED:
        trial, fit, times = TRIALS[name], WatchedFit(kmp.gam), []
        for seed in (0, 0, 1, 2):  # the first compiles
            data = trial.simulate(np.random.default_rng(seed), 1000)
            ours = _seconds(trial, data, fit), _seconds(trial, data, algorithm="approximate")
            times.append([*ours, trial.peer(data).seconds if mgcv.available() else np.nan])
        sampled, approximated, theirs = np.transpose(times[1:])
        peer = theirs if mgcv.available() else None
        yield Row(f"{name} at n = 1000, {fit} / mgcv", sampled, peer, "<= 8")
        yield Row("the same, approximate", approximated, peer, "<= 1.5")


def compiled_seconds(name: str, n: int, side: int = 0) -> float:
    """Return the time of an approximate fit, after the same fit has compiled its programs."""
    trial = _trial(name, side)
    data = trial.simulate(np.random.default_rng(0), n)
    return [_seconds(trial, data, algorithm="approximate") for _ in range(2)][1]


def epidemiology_large() -> Iterator[Row]:
    for work, name, n, side in (
        ("3025 areas", "", 3025, 55),
        ("21 lags as a surface over 5000 days", "lag surface", 5000, 0),
    ):
        trial, (ours, peak) = _trial(name, side), in_new_process(compiled_seconds, name, n, side)
        data = trial.simulate(np.random.default_rng(0), n)
        theirs = trial.peer(data).seconds if mgcv.available() else None
        yield Row(f"{work}, approximate / mgcv", ours, theirs, "<= 1")
        yield Row("its peak memory / 2 GiB", peak, 2.0, "<= 1", "GiB")


def epidemiology_growth() -> Iterator[Row]:
    sizes: dict[str, list[tuple]] = {
        f"{name} at n = 20,000 / at 2000": [(name, 20_000), (name, 2000)] for name in _TIMED
    }
    maps: dict[str, list[tuple]] = {
        "19,881 areas / 2025": [("", side**2, side) for side in (141, 45)]
    }
    for work, pair in {**sizes, **maps}.items():
        many, few = (in_new_process(compiled_seconds, *size) for size in pair)
        yield Row(f"{work}, approximate", many[0], few[0], "<= 12")
        yield Row("its peak memory", many[1], few[1], "<= 12", "GiB")


def classes_seconds(count: int, algorithm: str) -> tuple[float, str]:
    """Return the time of a first fit of one curve for each class, and its diagnostics."""
    trial = classes(lambda d: [np.sin(2 * np.pi * (d.a + k / count)) for k in range(count)], count)
    data, start = trial.simulate(np.random.default_rng(0), 1000), time.perf_counter()
    model = kmp.gam("y ~ s(a)", data, "categorical", algorithm=algorithm, progress=False)
    return time.perf_counter() - start, str(model.diagnostics)


def many_classes() -> Iterator[Row]:
    for algorithm in "mcmc", "approximate":
        ((many, report), peak), ((few, _), _) = (
            in_new_process(classes_seconds, count, algorithm, **UNCACHED) for count in (30, 10)
        )
        yield Row(f"30 classes, {algorithm}, in {peak:.1f} GiB, {report} / 10", many, few, "")


CASES = epidemiology, epidemiology_large, epidemiology_growth, many_classes
