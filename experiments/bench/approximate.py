"""`gam` with `algorithm="approximate"`, beside mgcv and gamrs with k = 20 and REML."""

import compileall
import functools
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import kmpjax as kmp
from experiments import additive, contests
from experiments.bench.additive_studies import replicate_seconds
from experiments.bench.host_time import gam_study, host_seconds
from experiments.bench.timing import UNCACHED, Row, in_new_process, seconds
from experiments.peers import mgcv, with_gamrs

APPROXIMATE: dict[str, Any] = {"algorithm": "approximate"}
_BINARY = additive.FAMILY_DESIGNS["three curves"].under("binomial")


def _process_seconds(*command: str) -> float:
    start = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, env=os.environ | UNCACHED)
    return time.perf_counter() - start


def approximate_first() -> Iterator[Row]:
    """Time whole processes, which load the library and then fit and summarise the ten models."""
    compileall.compile_dir(kmp.__path__[0], quiet=1)  # as pip does for an installed package
    ours, theirs, pairs, lines = [], [], [], ["library(mgcv)"]
    with tempfile.TemporaryDirectory() as folder:
        for i, real in enumerate(additive.TEN_MODELS):
            (frame := real.read()).to_csv(path := Path(folder, f"{i}.csv"))
            pairs.append((frame.to_dict("list"), real.model.arguments | APPROXIMATE))
            lines += [f'data <- read.csv("{path}", colClasses=c(rad="factor"))']
            lines += [f"print(summary({real.model.mgcv()}))"]
        (models := Path(folder, "models")).write_bytes(pickle.dumps(pairs))
        (script := Path(folder, "ten.R")).write_text("\n".join(lines))
        for _ in range(3):
            ours.append(
                _process_seconds(sys.executable, "-m", f"{__package__}.first_fits", str(models))
            )
            theirs += [_process_seconds("Rscript", str(script))] if mgcv.available() else []
    yield Row(
        "ten models in a new process, from an empty cache / mgcv", ours, theirs or None, "<= 2.5"
    )


def approximate_ten() -> Iterator[Row]:
    pairs = [(real.model, real.read()) for real in additive.TEN_MODELS]

    def ten(seed: int) -> None:
        for model, data in pairs:
            kmp.gam(data=data, seed=seed, **model.arguments | APPROXIMATE).summary()

    ten(0)
    ours, theirs = [], []
    for seed in range(5):  # in turn, so that a slow spell of the machine falls on both
        start = time.perf_counter()
        ten(seed)
        ours.append(time.perf_counter() - start)
        if mgcv.available():
            fits = (mgcv.fit_frames(model.mgcv(), [(data, data)] * 2)[1] for model, data in pairs)
            theirs.append(sum(fit.seconds for fit in fits))
    yield Row("ten models once compiled / mgcv", ours, theirs or None, "<= 1")
    fastest = with_gamrs.seconds(pairs)
    yield Row("the same / gamrs", ours, fastest and sum(fastest), "")


def approximate_studies() -> Iterator[Row]:
    ours, theirs, problems = replicate_seconds(**APPROXIMATE)
    yield Row("a replicate on threads / mgcv", ours, theirs, "<= 0.6")
    yield Row("the same / gamrs", ours, with_gamrs.seconds(problems), "")
    host = host_seconds(functools.partial(gam_study, **APPROXIMATE), 3)
    yield Row("host time for one under vmap / mgcv", host, theirs, "<= 0.12")


def _binary(n: int) -> pd.DataFrame:
    return _BINARY._replace(n=n).simulate(np.random.default_rng(0)).data


def _times(data: pd.DataFrame, **arguments: Any) -> list[float]:
    return seconds(lambda seed: kmp.gam(data=data, seed=seed, **arguments | APPROXIMATE), 3)


def binary_seconds(n: int) -> list[float]:
    return _times(_binary(n), **_BINARY.model.arguments)


def approximate_large() -> Iterator[Row]:
    (ours, peak), data, theirs = in_new_process(binary_seconds, 10**5), _binary(10**5), None
    if mgcv.available():
        fits = mgcv.fit_frames(_BINARY.model.mgcv(large=True), [(data, data[:200])] * 4)
        theirs = [fit.seconds for fit in fits[1:]]
    yield Row("three curves and a binary y at n = 100,000 / mgcv bam", ours, theirs, "<= 1.5")
    yield Row("the same / gamrs", ours, with_gamrs.seconds([(_BINARY.model, data)], "bam"), "")
    yield Row("its peak memory / 1 GiB", peak, 1.0, "<= 1", "GiB")
    yield Row("the same model at n = 1e6 / at 100,000", binary_seconds(10**6), ours, "<= 12")


def approximate_levels() -> Iterator[Row]:
    for effects, formula in (
        ("slopes", "y ~ s(a) + t + (t | g)"),
        ("curves", "y ~ s(t) + (s(t) | g)"),
    ):
        simulators = (contests.grouped(effects, n=10 * L, levels=L) for L in (1000, 100))
        many, few = (_times(f(np.random.default_rng(0)), formula=formula) for f in simulators)
        yield Row(f"random {effects} for 1000 levels / for 100", many, few, "<= 12")


CASES = [
    approximate_first,
    approximate_ten,
    approximate_studies,
    approximate_large,
    approximate_levels,
]
