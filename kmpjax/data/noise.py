"""An estimate of the noise sd from neighbouring rows, which needs no model of the curve."""

import numpy as np


def neighbour_sigma(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
    """Return an estimate of sigma, for sorted x. A rough curve biases it upward, never downward.

    Rows of equal x are compared with their mean, and each mean with the line through its
    neighbours (Gasser, Sroka and Jennen-Steinmetz, 1986).
    """
    starts = np.flatnonzero(np.diff(x, prepend=-np.inf))
    mass = np.add.reduceat(weights, starts)
    means = np.add.reduceat(weights * y, starts) / mass
    within = weights @ (y - np.repeat(means, np.diff(starts, append=len(x)))) ** 2

    gaps = np.diff(x[starts])
    left = gaps[1:] / (gaps[1:] + gaps[:-1])
    miss = left * means[:-2] + (1 - left) * means[2:] - means[1:-1]
    variance = left**2 / mass[:-2] + (1 - left) ** 2 / mass[2:] + 1 / mass[1:-1]
    return float(np.sqrt((within + (miss**2 / variance).sum()) / (len(x) - 2)))
