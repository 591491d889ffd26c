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


def gam_studies() -> Iterator[Row]:
    """Of the model of the experiment `power`."""
    frames, theirs = [power.simulate(np.random.default_rng(seed)) for seed in range(16)], None
    if mgcv.available():
        model = additive.Model(tuple(additive.term("curve", name) for name in "abc"), "poisson")
        fits = mgcv.fit_frames(model.mgcv(), [(pd.DataFrame(f),) * 2 for f in frames])
        theirs = [fit.seconds for fit in fits[1:]]
    options: dict[str, Any] = {"grid": power.GRID, "progress": False} | power.MODEL
    times = seconds(lambda seed: kmp.fit_many(frames, seed=seed, **options), 3)
    yield Row("a replicate on threads / mgcv", np.divide(times, len(frames)), theirs, "<= 2.5")
    yield Row("host time for one under vmap / mgcv", host_seconds(gam_study, 3), theirs, "<= 0.06")


CASES = [gam_studies]
