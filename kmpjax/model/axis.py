"""A change of axis: the monotone map from a covariate to the unit interval of its curve."""

from typing import NamedTuple

import numpy as np


class Axis(NamedTuple):
    """Equal steps along the axis are shortest, in x, near `origin`.

    `origin` and `scale` are shares of the way from `low` to `high`.
    """

    low: float
    high: float
    kind: str = "linear"  # or "periodic"; "log", from one end; or "asinh", from within
    origin: float = 0.0
    scale: float = 1.0

    def _bent(self, share: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The map before it is scaled to the unit interval, with two derivatives."""
        s = (share - self.origin) / self.scale
        if self.kind == "log":
            sign, grown = 1 - 2 * self.origin, 1 + abs(s)
            return sign * np.log(grown), 1 / grown, -sign / grown**2
        if self.kind == "asinh":
            return np.arcsinh(s), (1 + s**2) ** -0.5, -s * (1 + s**2) ** -1.5
        return s, np.ones_like(s), np.zeros_like(s)

    def __call__(self, x: np.ndarray, order: int = 0) -> np.ndarray:
        """The place on the axis of x within [low, high], or its first or second derivative."""
        span = self.high - self.low
        share = (x - self.low) / span
        start, end = self._bent(np.array([0.0, 1.0]))[0]
        value = self._bent(share % 1 if self.kind == "periodic" else share)[order]
        return (value / (span * self.scale) ** order - start * (order == 0)) / (end - start)

    def share(self, t: np.ndarray) -> np.ndarray:
        """How far from `low` to `high` a place on a bent axis lies."""
        start, end = self._bent(np.array([0.0, 1.0]))[0]
        bent = start + t * (end - start)
        unbent = np.sign(bent) * np.expm1(abs(bent)) if self.kind == "log" else np.sinh(bent)
        return self.origin + self.scale * unbent

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The closest points that the axis covers."""
        return x if self.kind == "periodic" else x.clip(self.low, self.high)
