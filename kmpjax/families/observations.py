"""The response of an additive model, and the units in which an algorithm sees it."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from kmpjax.model.arrays import Leaf

Arguments = Sequence[np.ndarray]  # a family's parameters on their link scales, as (rows, draws)


class Observations(NamedTuple):
    """The response and the columns beside it.

    Each array has an entry for each row, and broadcasts against the predictor.
    """

    y: Leaf
    weights: Leaf
    trials: Leaf
    censored: Leaf = 0.0  # 1 where the response lies above y, -1 where it lies below, or else 0
    beside: tuple[Leaf, ...] = ()  # any further columns that the formula's left side names

    def take(self, index: Any) -> "Observations":
        """Return the observations with this index applied to every array."""
        return jax.tree.map(lambda column: column[index], self)


class Rescaling(NamedTuple):
    """The map from an algorithm's units to the user's, which is `centre + factor * value`."""

    centre: float = 0.0
    factor: float = 1.0


class Standardised(NamedTuple):
    """The response in an algorithm's units."""

    rows: Observations
    offset: np.ndarray  # of the mean's predictor
    rescalings: list[Rescaling]  # for each argument


class Predictive(NamedTuple):
    """The rows and the arguments that define the distribution of m responses under S draws."""

    rows: Observations  # each (m, 1)
    arguments: list[np.ndarray]


class Timeline(NamedTuple):
    """The intervals of time within which a hazard is constant. Each includes its right end."""

    column: str  # of the time, which terms may read
    cuts: np.ndarray  # from the origin to the last time
    baseline: tuple[str, ...]  # the names of the terms that make the baseline hazard
    spells: Callable[[Observations], tuple[Any, Any]]  # gives rows' starts, and which are events

    @property
    def nodes(self) -> np.ndarray:
        """The time at which the terms are read in each interval."""
        return (self.cuts[1:] + self.cuts[:-1]) / 2

    def interval(self, time: np.ndarray) -> np.ndarray:
        """Return the number of the interval that holds each time."""
        return np.searchsorted(self.cuts[1:-1], time)

    def exposures(self, start: Any, stop: Any) -> list[np.ndarray]:
        """Return the time at risk in each interval. The first and the last have no outer end."""
        edges = np.r_[-np.inf, self.cuts[1:-1], np.inf]
        spans = itertools.pairwise(edges)
        return [np.maximum(np.minimum(stop, b) - np.maximum(start, a), 0) for a, b in spans]
