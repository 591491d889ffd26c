"""Designs on which intervals are hard to get right, each with its truth.

The kinds of curve here played no part in tuning any constant.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import exp, pi, sin
from numpy.random import Generator
from scipy.special import erf, ndtri

from experiments.curves import HELD_OUT, Kind, between
from experiments.data import Case

Columns = dict[str, Any]

# Curves with kinks, cusps and steep rises, but no jump
ROUGH: dict[str, Kind] = {
    "ramp": HELD_OUT["ramp"],
    "arches": lambda x, u: abs(sin(pi * (1.2 + u[0]) * x + 3 * u[1])),
    "laplace": lambda x, u: exp(-abs(x - 0.2 - 0.6 * u[0]) / between(u[1], 0.05, 0.3)),
    "onset": lambda x, u: np.sqrt((x - 0.2 - 0.5 * u[0]).clip(0)),
    "cube root": lambda x, u: np.cbrt(x - 0.2 - 0.6 * u[0]),
    "switch": lambda x, u: erf((x - 0.2 - 0.6 * u[0]) / between(u[1], 0.015, 0.06)) + sin(3 * x),
    "hinge": lambda x, u: np.maximum(sin(4 * x), 0.2 + 0.6 * u[0] + (u[1] - 0.5) * x),
    "dip": lambda x, u: np.log(0.01 + 0.05 * u[1] + abs(x - 0.2 - 0.6 * u[0])),
}

# For the conjugate model. Only the two with peaks helped to choose its default.
SMOOTH = {
    "peak": Case(lambda x: 0.3 * sin(2 * pi * x) + exp(-(((x - 0.4) / 0.12) ** 2)), 0.2, 100),
    "gompertz": Case(lambda x: exp(-12 * exp(-8 * x)), 0.1, 200),
    "bateman": Case(lambda x: exp(-3 * x) - exp(-15 * x), 0.1, 300),
    "beats": Case(lambda x: sin(7 * x) + 0.5 * sin(13 * x + 1), 0.4, 250),
    "logarithm": Case(lambda x: np.log(x + 0.1), 0.3, 150),
    "two peaks": Case(lambda x: exp(-60 * (x - 0.3) ** 2) + exp(-120 * (x - 0.75) ** 2), 0.25, 500),
    "cubic": Case(lambda x: 8 * (x - 0.2) * (x - 0.5) * (x - 0.95), 0.3, 80),
}


class Design(NamedTuple):
    """A model of `gam`, with the truth on a grid and of some coefficients."""

    simulate: Callable[[Generator], Columns]
    options: dict[str, Any]
    grid: Columns
    truth: np.ndarray
    beta: dict[str, float] | None = None


_LINE = np.linspace(0.05, 0.95, 19)


def _atom(rng: Generator, zeros: float) -> Columns:
    g = np.arange(400) % 2
    return {"g": g, "y": (1 + g) * rng.exponential(size=400) * (rng.uniform(size=400) > zeros)}


def _atom_curve(rng: Generator) -> Columns:
    x = rng.uniform(size=600)
    return {"x": x, "y": rng.exponential(size=600) * (rng.uniform(size=600) < 0.2 + 0.5 * x)}


def _fan(rng: Generator) -> Columns:
    x = rng.uniform(-1, 1, 400)
    return {"x": x, "y": x + (0.1 + 2 * abs(x)) * rng.normal(size=400)}


def _counted(rng: Generator) -> Columns:
    x = rng.integers(5, size=2000)
    rows, w = np.unique(np.c_[x, (x + rng.gumbel(size=2000)).round(2)], axis=0, return_counts=True)
    return {"x": rows[:, 0], "y": rows[:, 1], "w": w}


def _sampled(rng: Generator) -> Columns:
    x = rng.uniform(size=400)
    return {"x": x, "y": x + rng.normal(size=400), "w": exp(rng.normal(2 * x, 0.5))}


def _clusters(rng: Generator) -> Columns:
    x, g = rng.uniform(size=600), np.arange(600) // 20
    noise = (0.5 + x) * rng.normal(size=600)
    return {"x": x, "g": g, "y": x + rng.normal(size=30)[g] + noise}


def _quantile(formula: str, quantile: float, **more: Any) -> dict[str, Any]:
    return {"formula": formula, "family": "quantile", "quantile": quantile} | more


QUANTILES = {
    "80% zeros": Design(
        lambda rng: _atom(rng, 0.8),
        _quantile("y ~ g", 0.9),
        {"g": [0, 1]},
        np.log(2) * np.array([1, 2]),
        {"g": np.log(2)},
    ),
    "zeros along a curve": Design(
        _atom_curve, _quantile("y ~ s(x)", 0.9), {"x": _LINE}, np.log(2 + 5 * _LINE)
    ),
    "uneven noise": Design(
        _fan, _quantile("y ~ x", 0.5), {"x": 2 * _LINE - 1}, 2 * _LINE - 1, {"x": 1}
    ),
    "counts": Design(
        _counted,
        _quantile("y ~ x", 0.75, weights="w"),
        {"x": np.arange(5)},
        np.arange(5) - np.log(-np.log(0.75)),
        {"x": 1},
    ),
    "sampling weights": Design(
        _sampled, _quantile("y ~ x", 0.25, weights="w"), {"x": _LINE}, _LINE + ndtri(0.25), {"x": 1}
    ),
    "groups": Design(
        _clusters,
        _quantile("y ~ x + (1 | g)", 0.8, exclude="random"),
        {"x": _LINE},
        _LINE + (0.5 + _LINE) * ndtri(0.8),
        {"x": 1 + ndtri(0.8)},
    ),
}


def _twins(rng: Generator) -> Columns:
    t = rng.uniform(size=300)
    z = t + 0.02 * rng.normal(size=300)
    return {"t": t, "z": z, "y": t**3 + z + 0.3 * rng.normal(size=300)}


def _subjects(rng: Generator, bend: float) -> Columns:
    t, g = np.tile(np.linspace(0, 1, 12), 20), np.arange(240) // 12
    level, slope, wave = rng.normal(size=(3, 20))[:, g]
    own = level + 2 * slope * t + bend * wave * sin(2 * pi * t)
    return {"t": t, "g": g, "y": t**3 + own + 0.1 * rng.normal(size=240)}


def _increasing(simulate: Callable[[Generator], Columns], beside: str) -> Design:
    formula = f'y ~ s(t, K=21, shape="increasing") + {beside}'
    return Design(simulate, {"formula": formula, "term": "s(t)"}, {"t": _LINE}, _LINE**3)


SHAPES = {
    "a correlated column": _increasing(_twins, "z"),
    "random slopes": _increasing(lambda rng: _subjects(rng, 0), "(1 + t | g)"),
    "random curves": _increasing(lambda rng: _subjects(rng, 0.5), "(s(t, K=4) | g)"),
}
