"""Variable selection with p far above n, beside the lasso and a random forest."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import ndtr
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LassoCV

import kmpjax as kmp
from experiments import scoring
from experiments.report import Report, estimate


class Scenario(NamedTuple):
    f: Callable[..., np.ndarray]  # of the active columns
    size: int
    correlation: float = 0.0  # between neighbouring columns, on the normal scale


def _three(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    return np.cos(2 * np.pi * a) + 2 * b + np.sin(5 * c)


# The cosine has no linear trend, and the interaction has no main effect.
SCENARIOS = {
    "two": Scenario(lambda a, b: np.cos(2 * np.pi * a) + 2 * b, 2),
    "three": Scenario(_three, 3),
    "noise": Scenario(lambda: np.zeros(1), 0),
    "correlated": Scenario(_three, 3, 0.8),
    "interaction": Scenario(lambda a, b: 10 * (a - 0.5) * (b - 0.5), 2),
}


@dataclass(frozen=True)
class Config:
    seed: int
    n: int
    p: int
    sigma: float
    scenarios: list[Literal["two", "three", "noise", "correlated", "interaction"]]
    replicates: int


def _top(scores: np.ndarray, size: int) -> np.ndarray:
    """The competitors are told how many columns are active. The lasso may still choose none."""
    return np.argsort(-scores)[:size] if size else np.flatnonzero(scores)


METHODS: dict[str, Callable[[np.ndarray, np.ndarray, int], np.ndarray]] = {
    "kmpjax": lambda x, y, _: kmp.select_variables(x, y).active,
    "lasso": lambda x, y, size: _top(np.abs(LassoCV(eps=0.02).fit(x, y).coef_), size),
    "forest": lambda x, y, size: _top(
        RandomForestRegressor(max_features=1 / 3, min_samples_leaf=5, n_jobs=-1, random_state=0)
        .fit(x, y)
        .feature_importances_,
        size,
    ),
}


def _simulate(config: Config, rng: np.random.Generator, name: str) -> tuple[Any, Any, set[int]]:
    scenario = SCENARIOS[name]
    normal, rho = rng.normal(size=(config.p, config.n)), scenario.correlation
    for j in range(1, config.p):
        normal[j] = rho * normal[j - 1] + np.sqrt(1 - rho**2) * normal[j]
    x, active = ndtr(normal), rng.choice(config.p, scenario.size, replace=False)
    return x.T, scenario.f(*x[active]) + config.sigma * rng.normal(size=config.n), set(active)


def _score(method: str, data: tuple[Any, Any, set[int]]) -> tuple[bool, float]:
    """Return whether a method finds the true subset, and its time."""
    (x, y, active), start = data, time.perf_counter()
    return set(METHODS[method](x, y, len(active))) == active, time.perf_counter() - start


def run(config: Config, report: Report) -> None:
    methods = {name: functools.partial(_score, name) for name in METHODS}
    simulate = functools.partial(_simulate, config)
    found = scoring.simulated(simulate, config.scenarios, methods, config.replicates, config.seed)
    rows = [
        [name, method, len(right), estimate(right), np.median(seconds)]
        for name, scores in found.items()
        for method, (right, seconds) in scores.items()
        if (name, method) != ("noise", "forest")  # importances cannot say that no column matters
    ]
    header = ["scenario", "method", "replicates", "true subset found", "seconds"]
    report.table("recovery", header, rows)
