"""Variable selection with p far above n, beside the lasso and a random forest."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtr
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LassoCV

import kmpjax as kmp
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
    competitor_replicates: int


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


def _simulate(
    config: Config, scenario: Scenario, replicate: int
) -> tuple[np.ndarray, np.ndarray, set[int]]:
    rng = np.random.default_rng([config.seed, replicate])
    normal, rho = rng.normal(size=(config.p, config.n)), scenario.correlation
    for j in range(1, config.p):
        normal[j] = rho * normal[j - 1] + np.sqrt(1 - rho**2) * normal[j]
    x, active = ndtr(normal), rng.choice(config.p, scenario.size, replace=False)
    return x.T, scenario.f(*x[active]) + config.sigma * rng.normal(size=config.n), set(active)


def run(config: Config, report: Report) -> None:
    rows = []
    for name in config.scenarios:
        for method, choose in METHODS.items():
            if method == "forest" and name == "noise":
                continue  # importances rank columns, and cannot say that none matters
            right, seconds = [], []
            count = config.replicates if method == "kmpjax" else config.competitor_replicates
            for replicate in range(count):
                x, y, active = _simulate(config, SCENARIOS[name], replicate)
                start = time.perf_counter()
                right.append(set(choose(x, y, len(active))) == active)
                seconds.append(time.perf_counter() - start)
            rows.append([name, method, len(right), estimate(right), np.median(seconds)])
    report.table(
        "recovery", ["scenario", "method", "replicates", "true subset found", "seconds"], rows
    )
