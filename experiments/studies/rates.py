"""Error against n, beside the rate of Theorems 1, 2, 3 and 5.

The curves are lacunary series, which have the same Holder smoothness at every point.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import kmpjax as kmp
from experiments.data import from_key
from experiments.report import Report, with_error


@dataclass(frozen=True)
class Config:
    seed: int
    smoothness: list[float]
    sizes: list[int]
    sigma: float
    replicates: int
    draws: int


def curve(x: np.ndarray, alpha: float) -> np.ndarray:
    terms = (2.0 ** (-j * alpha) * np.cos(2.0**j * np.pi * x + j) for j in range(14))
    return sum(terms, np.zeros_like(x))


def _experiment(config: Config, report: Report, alpha: float, linear: bool) -> kmp.Experiment:
    def simulate(rng: np.random.Generator, n: int) -> Any:
        x, z = rng.uniform(size=n), rng.uniform(-1, 1, (n, 2))
        y = curve(x, alpha) + config.sigma * rng.normal(size=n)
        return (x, y + z @ [1, -1], z) if linear else (x, y)

    posterior = {"chains": 1, "draws": config.draws}  # it is not told the smoothness
    methods = {
        "posterior (Theorem 1)": posterior,
        "sieve (Theorem 2)": {"method": "sieve", "smoothness": alpha, "starts": 4},
        "conjugate (Theorem 5)": {"method": "conjugate", "smoothness": alpha, "draws": 50},
    }
    return kmp.experiment(
        from_key(simulate),
        lambda grid: curve(grid, alpha),
        grid=np.linspace(0, 1, 1000),
        replicates=config.replicates,
        conditions={"n": config.sizes},
        methods={"partial linear (Theorem 3)": posterior} if linear else methods,
        checkpoint=report.checkpoint(f"{'partial' if linear else 'plain'}-{alpha}"),
        domain=(0, 1),
        seed=config.seed,
    )


def run(config: Config, report: Report) -> None:
    axes, logs, rows = report.axes(len(config.smoothness)), np.log(config.sizes), []
    contrast = (logs - logs.mean()) / (logs.var() * len(logs))
    for alpha, ax in zip(config.smoothness, axes, strict=True):
        theory = -2 * alpha / (2 * alpha + 1)
        frames = (_experiment(config, report, alpha, linear).to_frame() for linear in (False, True))
        for name, mse in pd.concat(frames).query("measure == 'MSE'").groupby("method", sort=False):
            means, errors = mse["value"].to_numpy(), mse["error"].to_numpy()
            spread = float(np.linalg.norm(contrast * errors / means))
            slope = with_error(contrast @ np.log(means), spread)
            rows.append([alpha, name, theory, slope, with_error(means[-1], errors[-1])])
            ax.loglog(config.sizes, means, marker="o", label=name)
        minimax = means[0] * np.exp(theory * (logs - logs[0]))
        ax.loglog(config.sizes, minimax, "k:", label="minimax slope")
        ax.set(title=f"smoothness {alpha:g}", xlabel="n", ylabel="MSE")
    axes[0].legend(frameon=False, fontsize=8)
    report.figure("rates", axes[0])
    header = ["smoothness", "method", "minimax slope", "slope", f"MSE at n = {config.sizes[-1]}"]
    report.table("rates", header, rows)
