"""The law of a new response: an equal mixture of a family's laws, one for each draw."""

from typing import Protocol

import numpy as np

_GAP = 2e-4  # in probability, across a continuous law's last bracket. A secant step squares it.
_MOST_STEPS = 80  # doublings or halvings, which is more than a float's 53 bits need


class Law(Protocol):
    """Some of the methods of a frozen SciPy distribution."""

    def cdf(self, y: np.ndarray) -> np.ndarray: ...

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> np.ndarray: ...


def mixture_quantile(
    law: Law, probability: float, simulated: np.ndarray, discrete: bool
) -> np.ndarray:
    """The least value at which each row's mixture reaches a probability, by bisection."""
    excess = lambda at: law.cdf(at[:, None]).mean(1) - probability
    low, high = np.quantile(
        simulated, [probability / 3, (2 + probability) / 3], 1, method="nearest"
    )
    low, step = low - discrete, np.maximum(high - low, discrete or 1e-12 * abs(high) + 1e-300)
    below, above = excess(low), excess(high)
    for _ in range(_MOST_STEPS):
        left = below >= 0
        right = above < 0
        if not (left.any() | right.any()):
            break
        low, high, step = low - left * step, high + right * step, 2 * step
        below, above = excess(low), excess(high)
    for _ in range(_MOST_STEPS):
        if (high - low <= 1 if discrete else above - below <= _GAP).all():
            break
        middle = np.ceil((low + high) / 2) if discrete else (low + high) / 2
        value = excess(middle)
        reached = value >= 0
        low, below = np.where(reached, (low, below), (middle, value))
        high, above = np.where(reached, (middle, value), (high, above))
    return high if discrete else low - below * (high - low) / np.maximum(above - below, 1e-300)
