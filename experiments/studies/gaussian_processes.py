"""Section 5.2: error and time beside three rescaled Gaussian processes."""

import time
from dataclasses import dataclass

import numpy as np

import kmpjax as kmp
from experiments.data import Case, volterra
from experiments.peers import gp
from experiments.peers.mgcv import Fit
from experiments.report import Report, estimate
from experiments.studies._shared import Protocol, as_band, draw_fits

PAPER = {  # Table 1: the MSE and the seconds
    "kmpjax": (3.447e-4, 562),
    "squared exponential": (1.266e-3, 198806),
    "Matern 3/2": (5.736e-4, 24219),
    "Matern 5/2": (6.918e-4, 20300),
}


@dataclass(frozen=True)
class Config(Protocol):
    n: int
    sigma: float
    replicates: int


def run(config: Config, report: Report) -> None:
    grid, rng = np.linspace(0, 1, 1000), np.random.default_rng(config.seed)
    data = [Case(volterra, config.sigma, config.n).simulate(rng) for _ in range(config.replicates)]

    def fit(name: str, x: np.ndarray, y: np.ndarray) -> kmp.Band:
        if name == "kmpjax":
            return kmp.fit(x, y, **config.options()).band(grid)
        return as_band(Fit(*gp.rescaled(name, x, y, grid, config.draws), 0.0))

    rows, shown = [], {}
    for name, (mse, seconds) in PAPER.items():
        errors, times = [], []
        for x, y in data:
            start = time.perf_counter()
            shown[name] = fit(name, x, y)
            times.append(time.perf_counter() - start)
            errors.append(np.mean((shown[name].mean - volterra(grid)) ** 2))
        rows.append([name, mse, estimate(errors), seconds, min(times)])  # the first also compiles
    report.table("table1", ["method", "paper's MSE", "MSE", "paper's seconds", "seconds"], rows)
    draw_fits(report, "fits", data[-1], grid, volterra(grid), shown)
