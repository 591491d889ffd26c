"""A curve's partial residuals."""

from typing import NamedTuple

import numpy as np

_BINS = 1024


class Partial(NamedTuple):
    """Independent estimates of a curve, in order of x, with their precisions."""

    x: np.ndarray
    weights: np.ndarray
    y: np.ndarray

    def binned(self, bins: int = _BINS) -> "Partial":
        """With ties merged, and near neighbours too if there are very many."""
        x, weights, y = self
        starts = np.flatnonzero(np.diff(x, prepend=-np.inf))
        if len(starts) > 2 * bins:
            even = np.searchsorted(x, np.linspace(x[0], x[-1], bins))
            starts = np.union1d(starts[:: len(starts) // bins], even)
        mass = np.add.reduceat(weights, starts)
        mean = lambda values: np.add.reduceat(weights * values, starts) / mass
        return Partial(np.sort(x[0] + mean(x - x[0])).clip(x[0], x[-1]), mass, mean(y))
