"""Section 5.3: the partial linear model on simulated data."""

from dataclasses import dataclass

import numpy as np

import kmpjax as kmp
from experiments.data import damped, from_key
from experiments.peers import smoothers
from experiments.report import Report, with_error
from experiments.studies._shared import (
    Protocol,
    Record,
    as_band,
    draw_fits,
    report_records,
)

BETA = np.array([1.0338, 0.1346, 0.2854, 0.6675, 0.6732, 0.5293, -0.5073, -3.3942])


@dataclass(frozen=True)
class Config(Protocol):
    n: int
    points: int
    replicates: int
    competitor_replicates: int


def run(config: Config, report: Report) -> None:
    def simulate(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, z = rng.uniform(size=config.n), rng.uniform(-1, 1, (config.n, 8))
        return x, z @ BETA + damped(x) + rng.normal(size=config.n), z

    grid, rng = np.linspace(0, 1, config.points), np.random.default_rng(config.seed)
    truth, options = damped(grid), config.options(coef_bound=100)
    data = [simulate(rng) for _ in range(config.competitor_replicates)]
    # As in the paper, the competitors smooth what least squares on z leaves.
    ordinary = [np.linalg.lstsq(z, y)[0] for _, y, z in data]
    rivals = smoothers.fit_all(
        [(x, y - z @ b, grid) for (x, y, z), b in zip(data, ordinary, strict=True)]
    )

    x, y, z = data[0]
    post = kmp.fit(x, y, z, **options)
    _, mean, _, lower, upper = post.coefficients()
    rows = list(zip(range(1, 9), BETA, mean, lower, upper, ordinary[0], strict=True))
    report.table("table2", ["beta", "truth", "mean", "2.5%", "97.5%", "least squares"], rows)
    bands = {"kmpjax": post.band(grid)} | {name: as_band(fits[0]) for name, fits in rivals.items()}
    draw_fits(
        report, "fit", (x, y - z @ mean), grid, truth, bands, ("x", "y less the linear terms")
    )

    study = kmp.study(
        from_key(simulate),
        damped,
        replicates=config.replicates,
        grid=grid,
        beta=BETA,
        checkpoint=report.checkpoint("study"),
        **options,
    )
    print(study.summary())
    names = ["bias", "sd", "posterior sd", "coverage"]
    columns = [map(with_error, *study.measures[f"beta {name}"]) for name in names]
    report.table("beta", ["beta", *names], list(zip(range(1, 9), *columns, strict=True)))
    records = {"kmpjax": Record.of_study(study, "pointwise")}
    report_records(
        report, records | {k: Record.of_fits(v, truth) for k, v in rivals.items()}, grid, truth
    )
