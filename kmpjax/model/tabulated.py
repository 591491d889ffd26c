"""Univariate distributions as tables of quantiles, so that one compiled program serves them all."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri_exp

from kmpjax.model.arrays import Leaf

_REACH, _KNOTS = 25.0, 2049  # in normal scores. Between knots, a normal log density is off by 1e-4.
SCORES = np.linspace(-_REACH, _REACH, _KNOTS)
GRID = np.linspace(-60, 60, 12001)  # the first points searched for mass, on a link's scale


class Tabulated(NamedTuple):
    """A distribution on the unbounded scale of a link, tabulated at fixed normal scores."""

    values: Leaf  # the quantiles at `SCORES`
    log_densities: Leaf  # at those quantiles, up to a constant

    @classmethod
    def of(cls, log_density: Callable[[np.ndarray], np.ndarray], hints: np.ndarray) -> "Tabulated":
        """Return the table of the distribution with a given log density, up to a constant.

        `hints` are some points where the distribution has mass, or where its support ends.
        """
        values = np.resize(hints, _KNOTS)
        for _ in range(4):
            grid = np.sort(np.r_[GRID, hints, values, (values[1:] + values[:-1]) / 2])
            heights = log_density(grid)
            grid, first = np.unique(grid[np.isfinite(heights)], return_index=True)
            heights = heights[np.isfinite(heights)][first]
            if len(grid) < 3:
                raise ValueError("it has no mass where that parameter can lie")
            masses = np.logaddexp(heights[1:], heights[:-1]) + np.log(np.diff(grid))
            masses -= np.logaddexp.reduce(masses)
            below = np.r_[-1e4, np.logaddexp.accumulate(masses)]
            above = np.r_[np.logaddexp.accumulate(masses[::-1])[::-1], -1e4]
            scores = np.sign(above - below) * ndtri_exp(np.minimum(below, above).clip(-1e4))
            values = np.interp(SCORES, scores, grid)
        return cls(values, np.interp(values, grid, heights))

    def log_density(self, value: Array) -> Array:
        """Return the interpolated log density up to a constant, or -inf outside the table."""
        place = (self.values[1:-1] < value).sum()
        (low, high), (first, second) = (jnp.asarray(a)[place + np.arange(2)] for a in self)
        inside = first + (second - first) * (value - low) / jnp.maximum(high - low, 1e-12)
        return jnp.where((low <= value) & (value <= high), inside, -jnp.inf)


def quantile(values: Array, score: Array) -> Array:
    """Return the quantile at a standard normal score, interpolated from a table's `values`."""
    place = (score.clip(-_REACH, _REACH) + _REACH) * ((_KNOTS - 1) / (2 * _REACH))
    below = jnp.minimum(place.astype(jnp.int32), _KNOTS - 2)
    return values[below] + (place - below) * (values[below + 1] - values[below])
