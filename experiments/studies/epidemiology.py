"""Lifetimes, classes, hurdles, lags and areas beside mgcv: error and coverage at the defaults."""

import functools
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

import kmpjax as kmp
from experiments import scoring
from experiments.epidemiology import TRIALS, Trial
from experiments.peers import mgcv
from experiments.report import Report, geometric_mean, paired_ratio, with_error


@dataclass(frozen=True)
class Config:
    seed: int
    algorithms: list[Literal["mcmc", "approximate"]]
    most: int  # designs
    replicates: list[int]  # for each algorithm


def _scores(trial: Trial, algorithm: str, data: pd.DataFrame) -> list[float]:
    """Return our MSE, the peer's, and the coverage of each of the trial's bands."""
    model = kmp.gam(data=data, algorithm=algorithm, progress=False, **trial.arguments)
    judged = list(trial.judged(model, data).values())
    band, truth = judged[0]
    theirs = trial.peer(data).mean.reshape(truth.shape) if mgcv.available() else np.zeros(())
    errors = [np.mean((estimate - truth) ** 2) for estimate in (band.mean, theirs)]
    return errors + [np.mean((b.lower <= true) & (true <= b.upper)) for b, true in judged]


def run(config: Config, report: Report) -> None:
    mean = lambda values: with_error(values.mean(), values.std(ddof=1) / len(values) ** 0.5)
    for algorithm, replicates in zip(config.algorithms, config.replicates, strict=True):
        rows, ratios = [], []
        for number, (name, trial) in enumerate(list(TRIALS.items())[: config.most]):
            simulate = lambda rng, name: TRIALS[name].simulate(rng, TRIALS[name].n)
            methods = {str(algorithm): functools.partial(_scores, trial, algorithm)}
            seed = config.seed * len(TRIALS) + number
            scores = scoring.simulated(simulate, [name], methods, replicates, seed)
            ours, theirs, *coverages = scores[name][algorithm]
            ratios.append(paired_ratio(ours, theirs))
            ratio = with_error(*ratios[-1]) if mgcv.available() else ""
            rows.append([name, ratio, *map(mean, coverages), ""][:4])
            print(*rows[-1], flush=True)
        if mgcv.available():
            rows.append(["all", geometric_mean(ratios), "", ""])
        header = [
            "",
            "MSE over mgcv's",
            "coverage",
            "of the survival curve or the cumulative effect",
        ]
        report.table(algorithm, header, rows)
