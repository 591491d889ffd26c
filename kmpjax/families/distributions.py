"""The predictive distribution: an equal mixture of a family's distributions, one for each draw."""

from typing import Protocol

import numpy as np

_GAP = 1e-7  # in probability, between a continuous quantile and the one that is asked for
_MOST_STEPS = 80  # doublings of a bracket that does not hold the quantile


class Distribution(Protocol):
    """The methods of a frozen SciPy distribution that every family's distribution has."""

    def cdf(self, y: np.ndarray) -> np.ndarray:
        """Return P(Y <= y), with y broadcast against the distribution's parameters."""

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> np.ndarray:
        """Return random responses of shape `size`, drawn with the generator `random_state`."""


def mixture_quantile(
    distribution: Distribution, probability: float, simulated: np.ndarray, discrete: bool
) -> np.ndarray:
    """Return each row's quantile under the equal mixture of its distributions over the draws.

    `simulated` holds responses from the mixture, (rows, draws), which give a first bracket.
    """
    from scipy.optimize.elementwise import find_root  # slow to import

    excess = lambda at: distribution.cdf(at[:, None]).mean(1) - probability
    low, high = np.quantile(
        simulated, [probability / 3, (2 + probability) / 3], 1, method="nearest"
    )
    low, step = low - discrete, np.maximum(high - low, discrete or 1e-12 * abs(high) + 1e-300)
    for _ in range(_MOST_STEPS):
        left, right = excess(low) >= 0, excess(high) < 0
        if not (left.any() | right.any()):
            break
        low, high, step = low - left * step, high + right * step, 2 * step

    def at_some(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        high[rows] = values  # the search asks only for the rows that it has not finished
        return excess(high)[rows]

    tolerances = {"xatol": 0.99} if discrete else {"fatol": _GAP}
    found = find_root(
        at_some, (low, high.copy()), args=(np.arange(len(low)),), tolerances=tolerances
    )
    return np.floor(np.where(found.f_x == 0, found.x, found.bracket[1])) if discrete else found.x
