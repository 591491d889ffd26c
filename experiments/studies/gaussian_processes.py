"""Section 5.2: error and time beside three rescaled Gaussian processes."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

import kmpjax as kmp
from experiments.data import Case, from_key, volterra
from experiments.peers import gp
from experiments.peers.mgcv import normal_band
from experiments.report import Report, with_error
from experiments.studies._shared import Protocol, draw_fits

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
    def fit(name: str, data: Any, grid: np.ndarray) -> kmp.Band:
        if name == "kmpjax":  # as a function, so that it too has the machine to itself
            return kmp.fit(*data, **config.options()).band(grid)
        return normal_band(*gp.rescaled(name, data[0], data[1], grid, config.draws))

    grid, methods = np.linspace(0, 1, 1000), {name: functools.partial(fit, name) for name in PAPER}
    result = kmp.experiment(
        from_key(Case(volterra, config.sigma, config.n).simulate),
        volterra,
        grid=grid,
        replicates=config.replicates,
        methods=methods,
        seed=config.seed,
    )
    least = result.to_frame("replicates").groupby("method").seconds.min()  # the first compiles
    rows = [
        [name, mse, with_error(*result[name].measures["MSE"]), seconds, least[name]]
        for name, (mse, seconds) in PAPER.items()
    ]
    report.table("table1", ["method", "paper's MSE", "MSE", "paper's seconds", "seconds"], rows)
    data = result.data({}, 0)
    bands = {name: method(data, grid) for name, method in methods.items()}
    draw_fits(report, "fits", data, grid, volterra(grid), bands)
