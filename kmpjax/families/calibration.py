"""The part of a family that makes a loss behave like a log likelihood."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from kmpjax.families.observations import Observations

# From values and their weights, to a quick fit of the mean's terms and its degrees of freedom.
QuickFit = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, float]]


class Sandwich(NamedTuple):
    """What each row adds to the error of an estimate that minimises a loss."""

    curvature: np.ndarray  # of the loss
    variance: np.ndarray  # of its slope
    bias: np.ndarray  # the slope of the loss that is meant, less that of the smoothed one
    informative: float  # the effective number of rows on which the curvature rests


class Calibration:
    """A true likelihood needs no calibration, so this base changes nothing."""

    def first(self, rows: Observations, fit: QuickFit) -> Any:
        """Return the rows that `log_likelihood` gets, after a first look at the data by `fit`."""
        return rows

    def again(self, rows: Any, eta: Callable[[], np.ndarray], fit: QuickFit) -> Any:
        """Return better calibrated rows than these, or None. `eta` returns their pilot fit."""
        return None

    def first_fit(self, rows: Any) -> np.ndarray | None:
        """Return an eta near the best one for calibrated rows, or None if a constant will do."""
        return None

    def sandwich(self, rows: Any, etas: Iterable[np.ndarray]) -> Sandwich:
        """Return the rows' terms, averaged over some draws. Only a loss is asked."""
        raise NotImplementedError
