"""The monotone transform that maps a covariate to the unit interval, where its curve is fitted."""

from typing import NamedTuple

import numpy as np


class Axis(NamedTuple):
    """A monotone map of a covariate x from [low, high] to the unit interval.

    The "log" and "asinh" kinds stretch x most near `origin`, and so resolve finer detail there.
    `origin` and `scale` are fractions of the way from `low` to `high`.
    """

    low: float
    high: float
    kind: str = "linear"  # or "periodic"; "log", with origin at an end; or "asinh", inside
    origin: float = 0.0
    scale: float = 1.0

    def _bent(self, share: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the transform before it is scaled to [0, 1], and its first two derivatives."""
        s = (share - self.origin) / self.scale
        if self.kind == "log":
            sign, grown = 1 - 2 * self.origin, 1 + abs(s)
            return sign * np.log(grown), 1 / grown, -sign / grown**2
        if self.kind == "asinh":
            return np.arcsinh(s), (1 + s**2) ** -0.5, -s * (1 + s**2) ** -1.5
        return s, np.ones_like(s), np.zeros_like(s)

    def __call__(self, x: np.ndarray, order: int = 0) -> np.ndarray:
        """Return the map at x in [low, high], or its derivative of order 1 or 2."""
        span = self.high - self.low
        share = (x - self.low) / span
        start, end = self._bent(np.array([0.0, 1.0]))[0]
        value = self._bent(share % 1 if self.kind == "periodic" else share)[order]
        return (value / (span * self.scale) ** order - start * (order == 0)) / (end - start)

    def share(self, t: np.ndarray) -> np.ndarray:
        """Return the inverse of a log or asinh map, as a fraction of the way from low to high."""
        start, end = self._bent(np.array([0.0, 1.0]))[0]
        bent = start + t * (end - start)
        unbent = np.sign(bent) * np.expm1(abs(bent)) if self.kind == "log" else np.sinh(bent)
        return self.origin + self.scale * unbent

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """Return x clipped to [low, high], or unchanged if the axis is periodic."""
        return x if self.kind == "periodic" else x.clip(self.low, self.high)
