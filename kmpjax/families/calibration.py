"""The part of a family that makes a loss behave like a log likelihood."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from kmpjax.families.observations import Observations

# Maps values and their weights to a quick fit by the mean's terms, and its degrees of freedom.
QuickFit = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, float]]


class Sandwich(NamedTuple):
    """Each row's contribution to the sandwich covariance, and the bias, of a loss's minimiser."""

    curvature: np.ndarray  # of the loss
    variance: np.ndarray  # of its slope
    bias: np.ndarray  # the slope of the exact loss, less that of the smoothed one
    informative: float  # the effective number of rows on which the curvature rests


class Calibration:
    """The scaling of a loss. A true likelihood needs none, so this base class changes nothing."""

    def first(self, rows: Observations, fit: QuickFit) -> Any:
        """Return the rows that `log_likelihood` takes, calibrated by quick fits with `fit`."""
        return rows

    def again(self, rows: Any, eta: Callable[[], np.ndarray], fit: QuickFit) -> Any:
        """Return the rows calibrated again, or None if they need no change.

        Calling `eta` returns the pilot's linear predictor for these rows. `fit` makes quick fits.
        """
        return None

    def first_fit(self, rows: Any) -> np.ndarray | None:
        """Return an eta from which to fit the calibrated rows, or None if a constant will do."""
        return None

    def sandwich(self, rows: Any, etas: Iterable[np.ndarray]) -> Sandwich:
        """Return each row's terms of the sandwich, averaged over some draws of eta.

        This is called only for a family that is a loss.
        """
        raise NotImplementedError
