"""A seeded generator of surfaces and of their designs, to tune the prior on."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from experiments.curves import TUNING, Simulated, between

Surface = Callable[[np.ndarray], Any]  # of points on the unit square, (m, 2)


def _curve(rng: Generator) -> Callable[[np.ndarray], np.ndarray]:
    kind, u = (
        TUNING[rng.choice(["line", "bend", "arc", "sigmoid", "decay", "power"])],
        rng.uniform(size=3),
    )
    whole = kind(np.linspace(0, 1, 100), u)
    return lambda x: (kind(x, u) - whole.mean()) / whole.std()


def _field(rng: Generator) -> Surface:
    """A Matern field, from random waves."""
    nu, lengths = (
        rng.choice([0.5, 1, 1.5, 2.5, 5]),
        between(rng.uniform(), 0.1, 0.8) * rng.lognormal(0, 0.3, 2),
    )
    waves = rng.normal(size=(2, 200)) / np.sqrt(rng.gamma(nu, 1 / nu, 200)) / lengths[:, None]
    phases = rng.uniform(0, 2 * np.pi, 200)
    return lambda x: np.cos(x @ waves + phases).sum(1)


def _peaks(rng: Generator) -> Surface:
    count = rng.integers(1, 5)
    centres, widths = (
        rng.uniform(0.1, 0.9, (count, 2)),
        between(rng.uniform(size=(count, 1)), 0.08, 0.4),
    )
    heights = rng.normal(size=count)
    return lambda x: np.exp(-(((x[:, None] - centres) / widths) ** 2).sum(2)) @ heights


def _ridge(rng: Generator) -> Surface:
    curve, share, flipped = _curve(rng), rng.uniform(), rng.integers(2)
    return lambda x: curve(share * x[:, 0] + (1 - share) * abs(flipped - x[:, 1]))


def _two_curves(rng: Generator, interaction: float) -> Surface:
    first, second, size = _curve(rng), _curve(rng), rng.uniform(0.2, 1)
    return lambda x: first(x[:, 0]) + second(x[:, 1]) * (size + interaction * first(x[:, 0]))


KINDS: dict[str, Callable[[Generator], Surface]] = {
    "field": _field,
    "peaks": _peaks,
    "ridge": _ridge,
    "additive": lambda rng: _two_curves(rng, 0),
    "product": lambda rng: _two_curves(rng, rng.uniform(0.2, 1)),
}


def _points(design: str, n: int, rng: Generator) -> np.ndarray:
    if design == "clustered":
        centres = rng.uniform(size=(rng.integers(3, 10), 2))
        return centres[rng.integers(len(centres), size=n)] + rng.normal(0, 0.07, (n, 2))
    correlation = 0 if design == "uniform" else rng.uniform(-0.95, 0.95)
    scores = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], n)
    return {"skewed": np.exp(scores / 2), "correlated": scores}.get(design, special.ndtr(scores))


def for_tuning(number: int) -> Simulated:
    """A surface is judged at fresh points of its design. In half, the noise has heavy tails."""
    rng, kind = np.random.default_rng([4, number]), list(KINDS)[number % len(KINDS)]
    f, design = KINDS[kind](rng), rng.choice(["uniform", "clustered", "correlated", "skewed"])
    n = round(between(rng.uniform(), 60, 1500))
    x, points = np.split(_points(design, n + 200, rng), [n])
    x, points = (((a - x.min(0)) / np.ptp(x, axis=0)).clip(0, 1) for a in (x, points))
    noise = rng.standard_t(3.5, n) / 1.5 if rng.uniform() < 0.5 else rng.normal(size=n)
    ratio = max(between(rng.uniform(), 0.4, 5), 6 / n**0.5)
    return Simulated(kind, design, x, f(x) + f(x).std() / ratio * noise, points, f(points))
