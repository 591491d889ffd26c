"""The competitors of Sections 5.1, 5.3 and 5.4, each giving a mean and a pointwise sd."""

from collections.abc import Callable
from typing import Any

import numpy as np

import kmpjax as kmp
from experiments.peers import gp, mgcv


def smoother_matrix(x: np.ndarray, new: np.ndarray, bandwidth: float) -> np.ndarray:
    """The local linear smoother with a Gaussian kernel: (m, n)."""
    offset = x - new[:, None]
    squares = (offset / bandwidth) ** 2
    kernel = np.exp(-(squares - squares.min(1, keepdims=True)) / 2)
    moment = kernel * offset
    second = (moment * offset).sum(1, keepdims=True) + 1e-12 * bandwidth**2
    weights = kernel * second - moment * moment.sum(1, keepdims=True)
    return weights / weights.sum(1, keepdims=True)


def local_linear(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the bandwidth of least leave-one-out error.

    This is statsmodels' `KernelReg`, which gives no standard errors.
    """

    def error(bandwidth: float) -> tuple[float, float, float]:
        matrix = smoother_matrix(x, x, bandwidth)
        residual, leverage = y - matrix @ y, matrix.diagonal()
        variance = residual @ residual / (len(x) - 2 * leverage.sum() + (matrix**2).sum())
        return ((residual / np.maximum(1 - leverage, 1e-9)) ** 2).sum(), bandwidth, variance

    _, bandwidth, variance = min(map(error, np.ptp(x) * np.geomspace(0.004, 0.3, 16)))
    matrix = smoother_matrix(x, new, bandwidth)
    return matrix @ y, np.sqrt(variance * (matrix**2).sum(1))


def competitors() -> dict[str, Callable[[Any, np.ndarray], kmp.Band]]:
    """Return the methods of an experiment, which take the pair (x, y) and a grid."""
    found = {
        "local linear": lambda data, grid: mgcv.normal_band(*local_linear(data[0], data[1], grid)),
        "kriging": lambda data, grid: mgcv.normal_band(*gp.kriging(data[0], data[1], grid)),
    }
    if mgcv.available():
        found["mgcv"] = lambda data, grid: mgcv.fit(mgcv.ADAPTIVE, [(*data, grid)])[0].band
    return found
