"""Studies of `gam`: a replicate's time on threads, and the host's share of it under vmap."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import kmpjax as kmp
from experiments import additive
from experiments.bench.host_time import gam_study, host_seconds
from experiments.bench.timing import Row, seconds
from experiments.peers import mgcv
from experiments.studies import power


def replicate_seconds(**more: Any) -> tuple[np.ndarray, list[float] | None, list[Any]]:
    """Return our times for a replicate of the experiment `power`, mgcv's, and its problems."""
    frames, theirs = [power.simulate(np.random.default_rng(seed)) for seed in range(16)], None
    model = additive.Model(tuple(additive.term("curve", name) for name in "abc"), "poisson")
    if mgcv.available():
        fits = mgcv.fit_frames(model.mgcv(), [(pd.DataFrame(f),) * 2 for f in frames])
        theirs = [fit.seconds for fit in fits[1:]]
    options: dict[str, Any] = {"grid": power.GRID, "progress": False} | power.MODEL | more
    times = seconds(lambda seed: kmp.fit_many(frames, seed=seed, **options), 3)
    return np.divide(times, len(frames)), theirs, [(model, pd.DataFrame(f)) for f in frames]


def gam_studies() -> Iterator[Row]:
    ours, theirs, _ = replicate_seconds()
    yield Row("a replicate on threads / mgcv", ours, theirs, "<= 2.5")
    yield Row("host time for one under vmap / mgcv", host_seconds(gam_study, 3), theirs, "<= 0.06")


CASES = [gam_studies]
