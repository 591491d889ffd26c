"""Section 5.1: a curve of smoothness one, beside the competitors and over many replicates."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

import kmpjax as kmp
from experiments.data import Case, from_key, volterra
from experiments.peers import smoothers
from experiments.report import Report
from experiments.studies._shared import (
    Protocol,
    Record,
    as_band,
    draw_fits,
    report_records,
)


@dataclass(frozen=True)
class Config(Protocol):
    n: int
    sigma: float
    points: int
    replicates: int
    competitor_replicates: int
    variants: list[Literal["dic", "average", "adaptive"]]


def run(config: Config, report: Report) -> None:
    case, grid = Case(volterra, config.sigma, config.n), np.linspace(0, 1, config.points)
    truth, rng = volterra(grid), np.random.default_rng(config.seed)
    problems = [(*case.simulate(rng), grid) for _ in range(config.competitor_replicates)]
    rivals = smoothers.fit_all(problems)

    x, y, _ = problems[0]
    bands = {"kmpjax": kmp.fit(x, y, **config.options()).band(grid)}
    draw_fits(
        report, "fit", (x, y), grid, truth, bands | {k: as_band(v[0]) for k, v in rivals.items()}
    )

    variants: dict[str, dict[str, Any]] = {
        "dic": config.options(),
        "average": config.options() | {"select": "average"},
        "adaptive": {
            "prior": "adaptive",
            "domain": (0, 1),
            "seed": config.seed,
            "chains": 1,
            "draws": max(config.draws // 2, 4),
        },
    }
    records = {}
    for name in config.variants:
        study = kmp.study(
            from_key(case.simulate),
            volterra,
            replicates=config.replicates,
            grid=grid,
            checkpoint=report.checkpoint(name),
            **variants[name],
        )
        print(study.summary())
        records[f"kmpjax, {name}"] = Record.of_study(study, "pointwise")
        if name == "dic":
            records["kmpjax, dic, L2 set"] = Record.of_study(study, "l2")
    records |= {name: Record.of_fits(fits, truth) for name, fits in rivals.items()}
    report_records(report, records, grid, truth, focus=(0.30, 0.35))
