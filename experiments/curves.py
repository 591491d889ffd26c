"""Two seeded generators of curves and designs: one to tune the prior on, and one to judge it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import exp, pi, sin
from numpy.random import Generator
from scipy import special

Curve = Callable[[np.ndarray], Any]
Kind = Callable[[np.ndarray, np.ndarray], np.ndarray]  # of x, and of 3 uniform numbers


def between(u: Any, low: float, high: float) -> Any:
    """Log-uniform."""
    return low * (high / low) ** u


# The prior's constants were chosen on sums of these.
TUNING: dict[str, Kind] = {
    "line": lambda x, u: x,
    "bend": lambda x, u: (x - 2 * u[0] + 0.5) ** 2 + (2 * u[1] - 1) * x**3,
    "arc": lambda x, u: sin((2 + 4 * u[0]) * x + 2 * pi * u[1]),
    "sigmoid": lambda x, u: special.expit((x - 0.15 - 0.7 * u[0]) / between(u[1], 0.015, 0.2)),
    "peak": lambda x, u: exp(-(((x - 0.1 - 0.8 * u[0]) / between(u[1], 0.025, 0.35)) ** 2)),
    "decay": lambda x, u: exp(-x * between(u[0], 2, 40)),
    "power": lambda x, u: (x + 1e-4) ** between(u[0], 0.15, 5),
    "wave": lambda x, u: sin(2 * pi * (between(u[0], 1, 7) * x ** (1 + u[2]) + u[1])),
    "kink": lambda x, u: abs(x - 0.15 - 0.7 * u[0]) + (2 * u[1] - 1) * x,
    "jump": lambda x, u: (x > 0.15 + 0.7 * u[0]) + (2 * u[1] - 1) * x,
}


def _bateman(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    slow = between(u[0], 2, 8)
    return exp(-slow * x) - exp(-slow * between(u[1], 2, 15) * x)


def _matern(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    rng, k = np.random.default_rng(int(u[0] * 2**32)), np.arange(1, 200)
    sd = (1 + (k / between(u[1], 1.5, 6)) ** 2) ** -(1 + u[2] / 2)
    return sin(pi * k * x[:, None] / 1.5 + rng.uniform(0, 2 * pi, len(k))) @ (
        sd * rng.normal(size=len(k))
    )


# These played no part in it.
HELD_OUT: dict[str, Kind] = {
    "gompertz": lambda x, u: exp(-between(u[0], 3, 30) * exp(-between(u[1], 4, 15) * x)),
    "hill": lambda x, u: 1 / (1 + (between(u[0], 0.02, 0.4) / (x + 1e-9)) ** (0.8 + 2 * u[1])),
    "bateman": _bateman,
    "logarithm": lambda x, u: np.log(x + between(u[0], 2e-3, 0.3)),
    "planck": lambda x, u: (t := (x + 1e-3) * between(u[0], 6, 30)) ** 3 / np.expm1(t),
    "bathtub": lambda x, u: 1 / (1 + x * between(u[0], 8, 60)) + (0.3 + u[1]) * x ** (3 + 5 * u[2]),
    "bessel": lambda x, u: special.j0(x * between(u[0], 6, 30)),
    "lorentzian": lambda x, u: 1 / (1 + ((x - 0.2 - 0.6 * u[0]) / between(u[1], 0.02, 0.15)) ** 2),
    "ramp": lambda x, u: np.clip((x - 0.1 - 0.4 * u[0]) / (0.1 + 0.3 * u[1]), 0, 1),
    "sawtooth": lambda x, u: (x * (1.5 + 1.5 * u[0]) + u[1]) % 1,
    "harmonics": lambda x, u: (
        sin(t := 2 * pi * (1 + 2 * u[0]) * x) + 0.5 * sin(2 * t + 6 * u[1]) + x
    ),
    "matern": _matern,
}

DESIGNS: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "uniform": lambda rng, n: rng.uniform(size=n),
    "even": lambda rng, n: np.linspace(0, 1, n),
    "skewed": lambda rng, n: rng.beta(rng.uniform(0.5, 1.3), rng.uniform(1.5, 4), n),
    "bell": lambda rng, n: rng.beta(3, 3, n),
    "clustered": lambda rng, n: rng.normal(rng.uniform(size=5)[rng.integers(5, size=n)], 0.08),
    "tied": lambda rng, n: rng.integers(rng.integers(50, 80), size=n) * 1.0,
}


class Simulated(NamedTuple):
    kind: str
    design: str
    x: np.ndarray
    y: np.ndarray
    points: np.ndarray  # half spread evenly, and half as x is
    truth: np.ndarray
    family: str = "gaussian"  # the truth is on its link scale


def _simulate(
    kind: str, f: Curve, rng: Generator, least: int, family: str = "gaussian"
) -> Simulated:
    design, n = rng.choice(list(DESIGNS)), round(between(rng.uniform(), least, 3000))
    x = DESIGNS[design](rng, n)
    x = (x - x.min()) / np.ptp(x)
    x = 1 - x if design == "skewed" and rng.uniform() < 0.25 else x
    # Weak signals are commonest, but none is lost in the noise.
    ratio = max(between(rng.uniform() ** 1.5, 0.3, 10), 6 / n**0.5)
    shares = (np.arange(100) + 0.5) / 100
    points = np.r_[shares, np.quantile(x, shares)]
    if family == "gaussian":
        y = f(x) + f(x).std() / ratio * rng.normal(size=n)
        return Simulated(kind, design, x, y, points, f(points))
    level, size = rng.normal(), between(rng.uniform(), 0.25, 2) / np.ptp(f(points))
    size *= 4 if family == "binomial" else 2
    eta = lambda at: level + size * (f(at) - f(x).mean())
    y = rng.binomial(1, special.expit(eta(x))) if family == "binomial" else rng.poisson(exp(eta(x)))
    return Simulated(kind, design, x, 1.0 * y, points, eta(points), family)


def for_tuning(number: int, family: str = "gaussian") -> Simulated:
    """One kind of curve, with up to two smaller ones added."""
    rng, names = np.random.default_rng([1, number]), list(TUNING)
    chosen = [names[number % len(names)], *rng.choice(names, rng.choice(3, p=[0.55, 0.3, 0.15]))]
    numbers, grid = rng.uniform(size=(len(chosen), 3)), np.linspace(0, 1, 200)
    sizes = np.r_[1, rng.normal(0, 0.5, len(chosen) - 1)]
    sizes /= [TUNING[name](grid, u).std() for name, u in zip(chosen, numbers, strict=True)]
    parts = list(zip(chosen, numbers, sizes, strict=True))
    f = lambda x: sum(a * TUNING[name](x, u) for name, u, a in parts)
    return _simulate(chosen[0], f, rng, 30 if family == "gaussian" else 150, family)


def of_kind(name: str, kind: Kind, rng: Generator, family: str = "gaussian") -> Simulated:
    """Return one data set. n starts at 100, since mgcv's basis of 40 needs more distinct x."""
    u, least = rng.uniform(size=3), 100 if family == "gaussian" else 200
    return _simulate(name, lambda x: kind(x, u), rng, least, family)


def held_out(number: int, family: str = "gaussian") -> Simulated:
    name = list(HELD_OUT)[number % len(HELD_OUT)]
    return of_kind(name, HELD_OUT[name], np.random.default_rng([2, number]), family)
