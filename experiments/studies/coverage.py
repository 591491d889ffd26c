"""The coverage of the intervals that are hardest to get right, at default settings."""

import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.stats import gmean

import kmpjax as kmp
from experiments import curves, intervals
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
    rows = []
    for name, case in _first(intervals.SMOOTH, config):
        options: dict[str, Any] = {"method": "conjugate", "domain": (0, 1), "draws": 100}
        options |= {"replicates": 2 * config.data_sets, "grid": _GRID, "seed": config.seed}
        ours, least = (
            kmp.study(from_key(case.simulate), case.f, K=K, **options) for K in (None, range(1, 11))
        )
        coverages = [f(s.coverage["pointwise"]) for s in (ours, least) for f in (np.mean, np.min)]
        rows.append([name, *coverages, ours.mse.mean() / least.mse.mean()])
    figures = np.array([row[1:] for row in rows])
    header = ["", "coverage", "at worst", "with least AICc", "at worst", "MSE over that K's"]
    report.table("conjugate", header, [*rows, ["all", *figures.mean(0)[:4], gmean(figures[:, 4])]])


def _band(x: np.ndarray, y: np.ndarray, points: np.ndarray, truth: np.ndarray) -> list[float]:
    """Return whether our band holds the curve, whether a plain one does, and their width ratio."""
    model = kmp.gam("y ~ s(x)", {"x": x, "y": y}, progress=False)
    mean, lower, upper = model.band({"x": points}, kind="simultaneous")
    distances = abs(np.concatenate(model.curves({"x": points})) - mean)
    spread = distances.mean(0)
    reach = spread * np.quantile((distances / spread).max(1), 0.95)
    holds = ((lower <= truth) & (truth <= upper)).all(), (abs(truth - mean) <= reach).all()
    return [*holds, (upper - lower).mean() / (2 * reach.mean())]


def _simultaneous(config: Config, report: Report) -> None:
    found: dict[str, list[list[float]]] = {}
    kinds = _first(intervals.ROUGH, config)
    for number in range(2 * config.data_sets):
        rng, (name, kind) = np.random.default_rng([config.seed, number]), kinds[number % len(kinds)]
        drawn = curves.of_kind(name, kind, rng)
        found.setdefault(name, []).append(_band(drawn.x, drawn.y, drawn.points, drawn.truth))
    found["all of those"] = [figures for each in found.values() for figures in each]
    rng, case = np.random.default_rng(config.seed), SUITE["volterra"]
    for _ in range(config.data_sets):
        x, y = case.simulate(rng)
        points = np.linspace(x.min(), x.max(), 1000)
        found.setdefault("Section 5.1", []).append(_band(x, y, points, case.f(points)))
    rows = [[name, len(each), *map(estimate, np.transpose(each))] for name, each in found.items()]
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
        ours, free = (
            study_of(design, config.data_sets, config.seed, formula=formula)
            for formula in (design.options["formula"], plain)
        )
        coverages = (with_error(*each.measures["pointwise coverage"]) for each in (ours, free))
        rows.append([name, with_error(*paired_ratio(ours.mse, free.mse)), *coverages])
    report.table("shapes", ["", "MSE over that with no shape", "coverage", "with no shape"], rows)


def run(config: Config, report: Report) -> None:
    parts = {f.__name__[1:]: f for f in (_conjugate, _simultaneous, _quantiles, _shapes)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kmp.ExtrapolationWarning)
        for part in config.parts:
            parts[part](config, report)
