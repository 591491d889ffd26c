"""A curve's partial residuals."""

from typing import NamedTuple

import numpy as np

_BINS = 1024  # several for each cell of the finest grid
_PLAINLY = 0.9  # a median absolute deviation, in sds. A normal distribution's is 0.67.
_FURTHEST = 2.0  # in sds, from the running median


class Partial(NamedTuple):
    """A curve's partial residuals: independent estimates y of it, sorted by x, with precisions."""

    x: np.ndarray
    weights: np.ndarray
    y: np.ndarray

    def robust(self) -> "Partial":
        """Return a copy with less weight where the noise is larger, and lone outliers pulled in.

        Running medians do both, since they preserve a jump.
        """
        from scipy.ndimage import median_filter  # only here, to keep `import kmpjax` quick

        if len(self.y) < 20:
            return self
        sd = np.sqrt(np.convolve(1 / self.weights, [1, 4, 1], "valid"))
        noise = median_filter(abs(np.diff(self.y, 2)) / sd, 15, mode="reflect") / _PLAINLY
        weights = self.weights / np.pad(noise, 1, "edge").clip(1) ** 2
        median, reach = median_filter(self.y, 5, mode="nearest"), _FURTHEST / np.sqrt(weights)
        for end, inward in ((0, 1), (-1, -1)):  # Tukey's rule for the ends
            from_end = self.y[end::inward]
            near, far = np.median(from_end[:3]), median[end + 2 * inward]
            median[[end, end + inward]] = np.median([from_end[0], near, 3 * near - 2 * far]), near
        return Partial(self.x, weights, self.y.clip(median - reach, median + reach))

    def binned(self, bins: int = _BINS) -> "Partial":
        """Return a copy with ties merged, and near neighbours too if there are very many."""
        x, weights, y = self
        starts = np.flatnonzero(np.diff(x, prepend=-np.inf))
        if len(starts) > 2 * bins:
            even = np.searchsorted(x, np.linspace(x[0], x[-1], bins))
            starts = np.union1d(starts[:: len(starts) // bins], even)
        mass = np.add.reduceat(weights, starts)
        mean = lambda values: np.add.reduceat(weights * values, starts) / mass
        # A bin with one x keeps it exactly, or the weights' rounding could move it between windows.
        centres = x[starts] + mean(x - x[starts].repeat(np.diff(starts, append=len(x))))
        return Partial(np.sort(centres).clip(x[0], x[-1]), mass, mean(y))
