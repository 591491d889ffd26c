"""The predictive distribution: an equal mixture of a family's distributions, one for each draw."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from kmpjax.families.observations import Arguments, Observations
from kmpjax.results.bands import Band

_GAP = 1e-7  # in probability, between a continuous quantile and the one that is asked for
_MOST_STEPS = 60  # in widening a bracket that does not hold the quantile


class Distribution(Protocol):
    """The methods of a frozen SciPy distribution that every family's distribution has."""

    def cdf(self, y: np.ndarray) -> np.ndarray:
        """Return P(Y <= y), with y broadcast against the distribution's parameters."""

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> np.ndarray:
        """Return random responses of shape `size`, drawn with the generator `random_state`."""


def just_below(y: np.ndarray) -> np.ndarray:
    """Return values at which a cdf is P(Y < y), and which no device rounds to zero."""
    return np.minimum(np.nextafter(y, -np.inf), y - 1e-300)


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
    # The steps grow ever faster, since a bracket has no width if all its responses lie on an atom.
    for done in range(_MOST_STEPS):
        left, right = excess(low) >= 0, excess(high) < 0
        if not (left.any() | right.any()):
            break
        low, high = low - left * step, high + right * step
        step = np.where(left | right, 2.0 ** (done + 1), 1) * step

    def at_some(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        high[rows] = values  # the search asks only for the rows that it has not finished
        return excess(high)[rows]

    tolerances = {"xatol": 0.99} if discrete else {"fatol": _GAP}
    found = find_root(
        at_some, (low, high.copy()), args=(np.arange(len(low)),), tolerances=tolerances
    )
    return np.floor(np.where(found.f_x == 0, found.x, found.bracket[1])) if discrete else found.x


class _Ramped(NamedTuple):
    """A distribution with its atoms at 0 and at `top` spread outward, so that it has no jump."""

    inner: Distribution
    top: float
    scale: np.ndarray

    def cdf(self, y: np.ndarray) -> np.ndarray:
        inside = self.inner.cdf(y.clip(0, np.nextafter(self.top, 0)))
        below, above = np.exp(y.clip(None, 0) / self.scale), -np.expm1(-(y - self.top).clip(0))
        return inside * below + (1 - inside) * above


def interval_with_atoms(
    family: Any, rows: Observations, arguments: Arguments, level: float, top: float
) -> Band:
    """Return `family.interval` for a response that is continuous between atoms at 0 and `top`."""
    frozen, mean = family.distribution(rows, *arguments), family.mean(*arguments).mean(1)
    simulated = frozen.rvs(size=arguments[0].shape, random_state=np.random.default_rng(0))
    ramped: Any = _Ramped(frozen, top, mean[:, None] + 1e-300)
    ends = (mixture_quantile(ramped, (1 + side * level) / 2, simulated, False) for side in (-1, 1))
    return Band(mean, *(end.clip(0, top) for end in ends))
