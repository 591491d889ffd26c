"""The coverage of the intervals that are hardest to get right, at default settings."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.stats import gmean

import kmpjax as kmp
from experiments import curves, intervals, scoring
from experiments.data import SUITE, from_key
from experiments.report import Report, estimate, paired_ratio, with_error

_GRID = np.linspace(0.02, 0.98, 49)


@dataclass(frozen=True)
class Config:
    seed: int
    parts: list[Literal["conjugate", "simultaneous", "quantiles", "shapes"]]
    most: int  # designs, from each part
    replicates: int  # for a coefficient
    data_sets: int  # for a band, or twice that where fits are cheap or of many kinds


def _first(designs: dict[str, Any], config: Config) -> list[tuple[str, Any]]:
    return list(designs.items())[: config.most]


def _conjugate(config: Config, report: Report) -> None:
    """Compare the default with the K of least AICc, which a given range of K selects."""
    cases, rows = dict(_first(intervals.SMOOTH, config)), []
    result = kmp.experiment(
        from_key(lambda rng, name: cases[name].simulate(rng)),
        lambda grid, name: cases[name].f(grid),
        grid=_GRID,
        replicates=2 * config.data_sets,
        conditions={"name": list(cases)},
        methods={"default": {}, "least AICc": {"K": range(1, 11)}},
        method="conjugate",
        domain=(0, 1),
        draws=100,
        seed=config.seed,
    )
    for name in cases:
        ours, least = (result[method, {"name": name}] for method in result.methods)
        coverages = [f(s.coverage["pointwise"]) for s in (ours, least) for f in (np.mean, np.min)]
        rows.append([name, *coverages, ours.mse.mean() / least.mse.mean()])
    figures = np.array([row[1:] for row in rows])
    header = ["", "coverage", "at worst", "with least AICc", "at worst", "MSE over that K's"]
    report.table("conjugate", header, [*rows, ["all", *figures.mean(0)[:4], gmean(figures[:, 4])]])


def _band(data: tuple[np.ndarray, ...]) -> list[float]:
    """Return whether our band holds the curve, whether a plain one does, and their width ratio."""
    x, y, points, truth = data
    model = kmp.gam("y ~ s(x)", {"x": x, "y": y}, progress=False)
    mean, lower, upper = model.band({"x": points}, kind="simultaneous")
    distances = abs(np.concatenate(model.curves({"x": points})) - mean)
    spread = distances.mean(0)
    reach = spread * np.quantile((distances / spread).max(1), 0.95)
    holds = ((lower <= truth) & (truth <= upper)).all(), (abs(truth - mean) <= reach).all()
    return [*holds, (upper - lower).mean() / (2 * reach.mean())]


def _simultaneous(config: Config, report: Report) -> None:
    def rough(rng: np.random.Generator, name: str) -> tuple[np.ndarray, ...]:
        drawn = curves.of_kind(name, intervals.ROUGH[name], rng)
        return drawn.x, drawn.y, drawn.points, drawn.truth

    def volterra(rng: np.random.Generator, _: str) -> tuple[np.ndarray, ...]:
        x, y = SUITE["volterra"].simulate(rng)
        points = np.linspace(x.min(), x.max(), 1000)
        return x, y, points, SUITE["volterra"].f(points)

    def scores(simulate: Any, cases: list[str], count: int) -> dict[str, np.ndarray]:
        found = scoring.simulated(simulate, cases, {"kmpjax": _band}, count, config.seed)
        return {name: each["kmpjax"] for name, each in found.items()}

    kinds = list(intervals.ROUGH)[: config.most]
    found = scores(rough, kinds, -(-2 * config.data_sets // len(kinds)))
    found["all of those"] = np.hstack(list(found.values()))
    found |= scores(volterra, ["Section 5.1"], config.data_sets)
    rows = [[name, each.shape[1], *map(estimate, each)] for name, each in found.items()]
    header = ["", "data sets", "holds the curve", "with no room for bias", "width over that band's"]
    report.table("simultaneous", header, rows)


def study_of(design: intervals.Design, replicates: int, seed: int = 0, **changes: Any) -> kmp.Study:
    options: dict[str, Any] = {"grid": design.grid, "beta": design.beta, "seed": seed}
    options |= design.options | changes
    return kmp.study(
        from_key(design.simulate), lambda _: design.truth, replicates=replicates, **options
    )


def _quantiles(config: Config, report: Report) -> None:
    rows = []
    for name, design in _first(intervals.QUANTILES, config):
        count = config.replicates if design.beta else config.data_sets
        measures = study_of(design, count, config.seed).measures
        beta = with_error(*np.ravel(measures["beta coverage"])) if design.beta else ""
        rows.append([name, count, with_error(*measures["pointwise coverage"]), beta])
    report.table("quantiles", ["", "data sets", "coverage of the band", "of the slope"], rows)


def _shapes(config: Config, report: Report) -> None:
    rows = []
    for name, design in _first(intervals.SHAPES, config):
        plain = design.options["formula"].replace(', shape="increasing"', "")
        result = kmp.experiment(
            from_key(design.simulate),
            lambda _, truth=design.truth: truth,
            grid=design.grid,
            replicates=config.data_sets,
            methods={"shaped": {}, "free": {"formula": plain}},
            seed=config.seed,
            **design.options,
        )
        ours, free = result["shaped"], result["free"]
        coverages = (with_error(*each.measures["pointwise coverage"]) for each in (ours, free))
        rows.append([name, with_error(*paired_ratio(ours.mse, free.mse)), *coverages])
    report.table("shapes", ["", "MSE over that with no shape", "coverage", "with no shape"], rows)


def run(config: Config, report: Report) -> None:
    parts = {f.__name__[1:]: f for f in (_conjugate, _simultaneous, _quantiles, _shapes)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kmp.ExtrapolationWarning)
        for part in config.parts:
            parts[part](config, report)
