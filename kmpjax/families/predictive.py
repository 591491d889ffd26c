"""The law of a new response: an equal mixture of the family's laws, one for each draw."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtri

from kmpjax.families.base import Law, Likelihood, Observations
from kmpjax.results import bands
from kmpjax.results.bands import Band

_HALVINGS = 14  # of a continuous law's bracket. A secant step then ends far within sampling error.
_MOST_STEPS = 80


def _quantile(law: Law, probability: float, simulated: np.ndarray, discrete: bool) -> np.ndarray:
    """The least value at which each row's mixture reaches a probability, by bisection."""
    excess = lambda at: law.cdf(at[:, None]).mean(1) - probability
    low, high = np.quantile(
        simulated, [probability / 3, (2 + probability) / 3], 1, method="nearest"
    )
    low, step = low - discrete, np.maximum(high - low, discrete or 1e-12 * abs(high) + 1e-300)
    below, above = excess(low), excess(high)
    for _ in range(_MOST_STEPS):
        if not ((left := below >= 0).any() | (right := above < 0).any()):
            break
        low, high, step = low - left * step, high + right * step, 2 * step
        below, above = excess(low), excess(high)
    for _ in range(_MOST_STEPS if discrete else _HALVINGS):
        if discrete and (high - low <= 1).all():
            break
        middle = np.ceil((low + high) / 2) if discrete else (low + high) / 2
        reached = (value := excess(middle)) >= 0
        low, below = np.where(reached, (low, below), (middle, value))
        high, above = np.where(reached, (middle, value), (high, above))
    return high if discrete else low - below * (high - low) / np.maximum(above - below, 1e-300)


class Predictive(NamedTuple):
    """For m rows and S draws."""

    family: Likelihood
    rows: Observations  # each (m, 1)
    arguments: list[np.ndarray]

    @property
    def _law(self) -> Law:
        return self.family.law(self.rows, *self.arguments)

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        return np.asarray(self._law.rvs(size=self.arguments[0].shape, random_state=rng), float)

    def log_densities(self) -> np.ndarray:
        """Under each draw: (m, S)."""
        with np.errstate(divide="ignore"):
            return self.family.log_density(self.rows, *self.arguments)

    def log_density(self) -> np.ndarray:
        return logsumexp(each := self.log_densities(), axis=1) - np.log(each.shape[1])

    def interval(self, level: float) -> Band:
        """The mean, and a central interval. For counts it holds at least `level`."""
        means = self.rows.trials * self.family.mean(*self.arguments)
        if self.family.quadratic:
            sd = np.exp(self.arguments[1]) / np.sqrt(self.rows.weights)
            return bands.predictive(means, np.broadcast_to(sd, means.shape), level)
        law, simulated = self._law, self.simulate(np.random.default_rng(0))
        ends = (
            _quantile(law, (1 + side * level) / 2, simulated, self.family.discrete)
            for side in (-1, 1)
        )
        return Band(means.mean(1), *ends)

    def quantile_residuals(self, rng: np.random.Generator) -> np.ndarray:
        """Dunn and Smyth's, which are standard normal under the model: (m,)."""
        if self.family.quadratic and self.arguments[0].shape[1] == 1:  # this keeps the far tails
            eta, log_sigma = self.arguments
            return ((self.rows.y - eta) * np.sqrt(self.rows.weights) / np.exp(log_sigma))[:, 0]
        share = (law := self._law).cdf(self.rows.y).mean(1)
        if self.family.discrete:
            share += rng.uniform(size=len(share)) * (law.cdf(self.rows.y - 1).mean(1) - share)
        return ndtri(share.clip(1e-15, 1 - 1e-15))
