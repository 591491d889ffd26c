"""Section 5.1: a curve of smoothness one, beside the competitors and over many replicates."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

import kmpjax as kmp
from experiments.data import Case, from_key, volterra
from experiments.peers import smoothers
from experiments.report import Report
from experiments.studies._shared import Protocol, draw_fits, report_bands


@dataclass(frozen=True)
class Config(Protocol):
    n: int
    sigma: float
    points: int
    replicates: int
    variants: list[Literal["dic", "average", "adaptive"]]


def run(config: Config, report: Report) -> None:
    grid, rivals = np.linspace(0, 1, config.points), smoothers.competitors()
    adaptive = {"prior": "adaptive", "domain": (0, 1), "chains": 1}
    variants: dict[str, dict[str, Any]] = {
        "dic": config.options(),
        "average": config.options() | {"select": "average"},
        "adaptive": adaptive | {"draws": max(config.draws // 2, 4)},
    }
    result = kmp.experiment(
        from_key(Case(volterra, config.sigma, config.n).simulate),
        volterra,
        grid=grid,
        replicates=config.replicates,
        methods={f"kmpjax, {name}": variants[name] for name in config.variants} | rivals,
        checkpoint=report.checkpoint("experiment"),
        seed=config.seed,
    )
    print(result.summary())
    rows = {name: (result[name], "pointwise") for name in result.methods}
    if "dic" in config.variants:
        rows["kmpjax, dic, L2 set"] = result["kmpjax, dic"], "l2"
    report_bands(report, rows, grid, focus=(0.30, 0.35))

    data = result.data({}, 0)
    bands = {name: method(data, grid) for name, method in rivals.items()}
    ours = kmp.fit(*data, **config.options()).band(grid)
    draw_fits(report, "fit", data, grid, volterra(grid), {"kmpjax": ours} | bands)
