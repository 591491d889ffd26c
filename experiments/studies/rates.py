"""Error against n, beside the rate of Theorems 1, 2, 3 and 5.

The curves are lacunary series, which have the same Holder smoothness at every point.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

import kmpjax as kmp
from experiments.data import from_key
from experiments.report import Report, estimate, with_error


@dataclass(frozen=True)
class Config:
    seed: int
    smoothness: list[float]
    sizes: list[int]
    sigma: float
    replicates: int
    draws: int


def curve(alpha: float, x: np.ndarray) -> np.ndarray:
    terms = (2.0 ** (-j * alpha) * np.cos(2.0**j * np.pi * x + j) for j in range(14))
    return sum(terms, np.zeros_like(x))


def _simulate(alpha: float, n: int, sigma: float, linear: bool, rng: np.random.Generator) -> Any:
    x, z = rng.uniform(size=n), rng.uniform(-1, 1, (n, 2))
    y = curve(alpha, x) + sigma * rng.normal(size=n)
    return (x, y + z @ [1, -1], z) if linear else (x, y)


def run(config: Config, report: Report) -> None:
    grid, axes, rows = np.linspace(0, 1, 1000), report.axes(len(config.smoothness)), []
    for alpha, ax in zip(config.smoothness, axes, strict=True):
        posterior = {"chains": 1, "draws": config.draws}  # it is not told the smoothness
        methods: dict[str, dict[str, Any]] = {
            "posterior (Theorem 1)": posterior,
            "sieve (Theorem 2)": {"method": "sieve", "smoothness": alpha, "starts": 4},
            "partial linear (Theorem 3)": posterior,
            "conjugate (Theorem 5)": {"method": "conjugate", "smoothness": alpha, "draws": 50},
        }
        theory, logs = -2 * alpha / (2 * alpha + 1), np.log(config.sizes)
        for name, options in methods.items():
            errors = []
            for n in config.sizes:
                simulate = functools.partial(_simulate, alpha, n, config.sigma, "linear" in name)
                saved = report.checkpoint(f"{name.split()[0]}-{alpha}-{n}")
                study = kmp.study(
                    from_key(simulate),
                    functools.partial(curve, alpha),
                    replicates=config.replicates,
                    grid=grid,
                    domain=(0, 1),
                    seed=config.seed,
                    checkpoint=saved,
                    **options,
                )
                errors.append(study.mse[study.ok])
            means = np.array([e.mean() for e in errors])
            relative = np.array([e.std(ddof=1) / math.sqrt(len(e)) for e in errors]) / means
            contrast = (logs - logs.mean()) / (logs.var() * len(logs))
            slope = with_error(contrast @ np.log(means), float(np.linalg.norm(contrast * relative)))
            rows.append([alpha, name, theory, slope, estimate(errors[-1])])
            ax.loglog(config.sizes, means, marker="o", label=name)
        ax.loglog(
            config.sizes, means[0] * np.exp(theory * (logs - logs[0])), "k:", label="minimax slope"
        )
        ax.set(title=f"smoothness {alpha:g}", xlabel="n", ylabel="MSE")
    axes[0].legend(frameon=False, fontsize=8)
    report.figure("rates", axes[0])
    report.table(
        "rates",
        ["smoothness", "method", "minimax slope", "slope", f"MSE at n = {config.sizes[-1]}"],
        rows,
    )
