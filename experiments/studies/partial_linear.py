"""Section 5.3: the partial linear model on simulated data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import kmpjax as kmp
from experiments.data import damped, from_key
from experiments.peers import smoothers
from experiments.report import Report, with_error
from experiments.studies._shared import Protocol, draw_fits, report_bands

BETA = np.array([1.0338, 0.1346, 0.2854, 0.6675, 0.6732, 0.5293, -0.5073, -3.3942])


@dataclass(frozen=True)
class Config(Protocol):
    n: int
    points: int
    replicates: int


def _on_residuals(method: Callable[..., kmp.Band]) -> Callable[[Any, np.ndarray], kmp.Band]:
    """As in the paper, a competitor smooths what least squares on z leaves."""

    def partial(data: Any, grid: np.ndarray) -> kmp.Band:
        x, y, z = data
        return method((x, y - z @ np.linalg.lstsq(z, y)[0]), grid)

    return partial


def run(config: Config, report: Report) -> None:
    def simulate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, z = rng.uniform(size=config.n), rng.uniform(-1, 1, (config.n, 8))
        return x, z @ BETA + damped(x) + rng.normal(size=config.n), z

    grid, options = np.linspace(0, 1, config.points), config.options(coef_bound=100)
    rivals = {name: _on_residuals(method) for name, method in smoothers.competitors().items()}
    result = kmp.experiment(
        from_key(simulate),
        damped,
        grid=grid,
        replicates=config.replicates,
        methods={"kmpjax": options} | rivals,
        beta=BETA,
        checkpoint=report.checkpoint("experiment"),
        seed=config.seed,
    )
    print(result.summary())
    names = ["bias", "sd", "posterior sd", "coverage"]
    columns = [map(with_error, *result["kmpjax"].measures[f"beta {name}"]) for name in names]
    report.table("beta", ["beta", *names], list(zip(range(1, 9), *columns, strict=True)))
    report_bands(report, {name: (result[name], "pointwise") for name in result.methods}, grid)

    x, y, z = data = result.data({}, 0)
    post = kmp.fit(x, y, z, **options)
    _, mean, _, lower, upper = post.coefficients()
    rows = list(zip(range(1, 9), BETA, mean, lower, upper, np.linalg.lstsq(z, y)[0], strict=True))
    report.table("table2", ["beta", "truth", "mean", "2.5%", "97.5%", "least squares"], rows)
    bands = {"kmpjax": post.band(grid)} | {name: f(data, grid) for name, f in rivals.items()}
    labels = "x", "y less the linear terms"
    draw_fits(report, "fit", (x, y - z @ mean), grid, damped(grid), bands, labels)
