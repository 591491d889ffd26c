"""Functions that a worker process can import."""

import os
import signal
from pathlib import Path

import numpy as np
from scipy import stats

import kmpjax as kmp

GRID = np.linspace(0.1, 0.9, 5)
CONJUGATE = {"method": "conjugate", "K": 2, "draws": 200, "domain": (0, 1)}


def truth(grid, slope=1.0):
    return slope * grid


def simulate(key, n=30, sigma=0.3, slope=1.0):
    x = np.linspace(0, 1, n)
    return x, truth(x, slope) + sigma * kmp.numpy_rng(key).normal(size=n)


def line(data, grid):
    """Least squares, with its exact interval."""
    (x, y), n = data, len(data[0])
    coefficients, squares, *_ = np.polyfit(x, y, 1, full=True)
    leverage = 1 / n + (grid - x.mean()) ** 2 / (n * x.var())
    mean, reach = (
        np.polyval(coefficients, grid),
        stats.t.ppf(0.975, n - 2) * np.sqrt(squares / (n - 2) * leverage),
    )
    return mean, mean - reach, mean + reach


def flat(data, grid):
    return np.full(len(grid), data[1].mean())


def fatal_once(data, grid, fuse):
    """The process that makes the eighth call, of all processes together, is killed."""
    with Path(fuse).open("a") as file:
        file.write(".")
    if Path(fuse).stat().st_size == 8:
        os.kill(os.getpid(), signal.SIGKILL)
    return line(data, grid)


def run(simulate=simulate, **options):
    usual = {"grid": GRID, "replicates": 6, "conditions": {"n": [20, 40]}}
    return kmp.experiment(
        simulate, truth, **usual | {"methods": {"line": line, "ours": CONJUGATE}} | options
    )


def assert_same(a, b, tolerance=0.0):
    a, b = (each.to_frame("replicates").drop(columns="seconds") for each in (a, b))
    assert a.select_dtypes(exclude=float).equals(b.select_dtypes(exclude=float))
    np.testing.assert_allclose(a.select_dtypes(float), b.select_dtypes(float), tolerance, tolerance)
