"""`gam("y ~ s(x)")` beside mgcv's adaptive smoother, on generated curves and on the suite."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

import kmpjax as kmp
from experiments import curves, scoring
from experiments.curves import Simulated
from experiments.data import SUITE
from experiments.peers import mgcv
from experiments.report import Report, estimate, with_error

# Its basis can be no larger than the count of distinct x.
_PEERS = {
    "gaussian": mgcv.ADAPTIVE.replace("k=40", "k=min(40, length(unique(data$x)) - 5)"),
    "binomial": 'gam(y ~ s(x, k=20), data=data, family=binomial, method="REML")',
}


@dataclass(frozen=True)
class Config:
    seed: int
    parts: list[Literal["held_out", "tuning", "suite", "bump", "binary"]]
    most: int  # kinds of curve, from each part
    replicates: int  # of each kind


def _bands(drawn: Simulated) -> tuple[kmp.Band, kmp.Band]:
    """Pointwise and simultaneous, from short chains, whose Monte Carlo error counts against us."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kmp.ConvergenceWarning)
        data = {"x": drawn.x, "y": drawn.y}
        post = kmp.gam(
            "y ~ s(x)", data, drawn.family, chains=2, warmup=60, draws=120, progress=False
        )
    band = functools.partial(post.band, {"x": drawn.points}, scale="link")
    return band(), band(kind="simultaneous")


def _covered(band: kmp.Band, drawn: Simulated) -> float:
    return float(np.mean((band.lower <= drawn.truth) & (drawn.truth <= band.upper)))


def _from_suite(name: str, rng: np.random.Generator, points: np.ndarray) -> Simulated:
    x, y = SUITE[name].simulate(rng)
    points = points[(x.min() <= points) & (points <= x.max())]
    return Simulated(name, "uniform", x, y, points, SUITE[name].f(points))


def _log_mse(estimate: np.ndarray, drawn: Simulated) -> float:
    return np.log(np.mean((estimate - drawn.truth) ** 2))


def _ours(drawn: Simulated) -> tuple[float, float, bool]:
    band, wide = _bands(drawn)
    return _log_mse(band.mean, drawn), _covered(band, drawn), _covered(wide, drawn) == 1


def _theirs(drawn: Simulated) -> list[float]:
    (fit,) = mgcv.fit(_PEERS[drawn.family], [(drawn.x, drawn.y, drawn.points)])
    return [_log_mse(fit.mean, drawn)]


def _compare(report: Report, part: str, each: list[Simulated]) -> None:
    """Every data set has its own curve and noise, so the ratios' mean is geometric."""
    found = scoring.given(
        each, {"kmpjax": _ours, **({"mgcv": _theirs} if mgcv.available() else {})}
    )
    logs, covered, whole = np.transpose(found["kmpjax"])
    logs = logs - np.ravel(found.get("mgcv", 0))

    def row(name: str, chosen: Any) -> list[Any]:
        its = logs[chosen]
        ratio = with_error(*np.exp(its.mean()) * np.array([1, its.std() / len(its) ** 0.5]))
        return [
            name,
            len(its),
            covered[chosen].mean(),
            whole[chosen].mean(),
            ratio if mgcv.available() else "",
        ]

    kinds, even = (
        np.array([d.kind for d in each]),
        np.isin([d.design for d in each], ["uniform", "even"]),
    )
    groups = {kind: kinds == kind for kind in kinds} | {
        "even x": even,
        "uneven x": ~even,
        "all": even | ~even,
    }
    rows = [row(name, chosen) for name, chosen in groups.items() if chosen.any()]
    report.table(part, ["", "data sets", "coverage", "whole", "MSE over mgcv's"], rows)


def _bump(config: Config, report: Report) -> None:
    """The sharp feature of Section 5.1."""

    def scores(drawn: Simulated) -> list[float]:
        (_, lower, upper), wide = _bands(drawn)
        near, width = abs(drawn.points - 0.325) < 0.025, upper - lower
        covered = (lower <= drawn.truth) & (drawn.truth <= upper)
        shares = covered[near], width[near], covered, width, _covered(wide, drawn) == 1
        return list(map(np.mean, shares))

    simulate = lambda rng, name: _from_suite(name, rng, (np.arange(1000) + 0.5) / 1000)
    count = 2 * config.replicates
    found = scoring.simulated(simulate, ["volterra"], {"kmpjax": scores}, count, config.seed)
    header = [
        "coverage on [0.30, 0.35]",
        "mean width there",
        "coverage on [0, 1]",
        "mean width there",
        "whole",
    ]
    report.table("bump", header, [list(map(estimate, found["volterra"]["kmpjax"]))])


def run(config: Config, report: Report) -> None:
    generators: dict[str, tuple[Callable[[int], Simulated], dict[str, Any]]] = {
        "held_out": (curves.held_out, curves.HELD_OUT),
        "binary": (functools.partial(curves.held_out, family="binomial"), curves.HELD_OUT),
        "tuning": (curves.for_tuning, curves.TUNING),
    }
    first, rng = config.seed * config.replicates, np.random.default_rng(config.seed)
    for part in config.parts:
        if part == "bump":
            _bump(config, report)
        elif part == "suite":
            names, points = (
                list(SUITE)[: config.most] * config.replicates,
                (np.arange(400) + 0.5) / 400,
            )
            _compare(report, part, [_from_suite(name, rng, points) for name in names])
        else:
            generate, kinds = generators[part]
            numbers = np.arange(first, first + config.replicates)[:, None] * len(kinds) + range(
                len(kinds)
            )
            _compare(report, part, list(map(generate, numbers[:, : config.most].ravel().tolist())))
