"""The coverage of a Poisson model with three curves, and its power to find the weakest."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import kmpjax as kmp
from experiments.data import from_key
from experiments.report import Report, with_error

_WEAK = 0.15
_SHARES = (np.arange(60) + 0.5) / 60
GRID = {"a": _SHARES, "b": np.roll(_SHARES, 20), "c": np.roll(_SHARES[::-1], 10)}
MODEL: dict[str, Any] = {"formula": "y ~ s(a) + s(b) + s(c)", "family": "poisson"}


@dataclass(frozen=True)
class Config:
    seed: int
    replicates: int
    n: int
    weak: float  # the amplitude of the third curve


def eta(data: Any, weak: float = _WEAK) -> np.ndarray:
    strong = 0.8 * np.sin(np.pi * data["a"]) + np.exp(2 * data["b"]) / 6 - 0.5
    return strong + weak * np.sin(2 * np.pi * data["c"])


def simulate(rng: np.random.Generator, n: int = 500, weak: float = _WEAK) -> dict[str, np.ndarray]:
    data = dict(zip("abc", rng.uniform(size=(3, n)), strict=True))
    return data | {"y": rng.poisson(np.exp(eta(data, weak)))}


def run(config: Config, report: Report) -> None:
    result = kmp.study(
        from_key(lambda rng: simulate(rng, config.n, config.weak)),
        lambda grid: eta(grid, config.weak),
        replicates=config.replicates,
        grid=GRID,
        scale="link",
        seed=config.seed,
        checkpoint=report.folder / "checkpoint",
        **MODEL,
    )
    measures = result.measures
    rows = [[name, with_error(*measures[name])] for name in measures if name != "power"]
    power = zip(result.terms, *measures["power"], strict=True)
    rows += [[f"power for {term}", with_error(*figures)] for term, *figures in power]
    report.table("power", ["", "value"], [*rows, ["converged", result.converged.mean()]])
