"""`fit_index` and `sieve_index`: beside mgcv's adaptive fit of one curve, and as the data grow."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import kmpjax as kmp
from experiments.bench.timing import Row, WatchedFit, beside, in_new_process
from experiments.indexes import DESIGNS
from experiments.peers import mgcv


def _data(seed: int, n: int = 1000, p: int = 10) -> Any:
    return DESIGNS["wave"]._replace(n=n, p=p).simulate(np.random.default_rng(seed))[:2]


def index() -> Iterator[Row]:
    fit = WatchedFit(kmp.fit_index)
    times = beside(mgcv.ADAPTIVE, lambda seed: fit(*_data(seed), progress=False))
    yield Row(f"fit_index at n = 1000 and p = 10, {fit} / mgcv adaptive", *times, "<= 6")
    times = beside(mgcv.ADAPTIVE, lambda seed: kmp.sieve_index(*_data(seed), progress=False))
    yield Row("sieve_index on the same / mgcv adaptive", *times, "<= 1")


def compiled_seconds(name: str, n: int, p: int) -> float:
    """Return the time of a fit, after the same fit has compiled its programs."""
    for _ in range(2):
        start = time.perf_counter()
        getattr(kmp, name)(*_data(0, n, p), progress=False)
    return time.perf_counter() - start


def index_growth() -> Iterator[Row]:
    for name in ("fit_index", "sieve_index"):
        base, *grown = (
            in_new_process(compiled_seconds, name, *size)
            for size in ((1000, 10), (10_000, 10), (1000, 100))
        )
        for what, (seconds, peak) in zip(("rows", "columns"), grown, strict=True):
            yield Row(f"{name} at ten times the {what} / as above", seconds, base[0], "<= 12")
            yield Row("its peak memory", peak, base[1], "<= 12", "GiB")


CASES = index, index_growth
