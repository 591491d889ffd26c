"""Estimands: the user's functions of a curve on the grid, such as the place of its peak."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from kmpjax.batch.table import Columns
from kmpjax.results import bands

ESTIMATED, TRUE = "estimand/", "true estimand/"  # the prefixes of their columns


class Estimands(NamedTuple):
    """Functions that each take curves, (..., m), and return one number for each curve."""

    functions: Mapping[str, Callable[[np.ndarray], Any]]

    @classmethod
    def of(cls, given: Any) -> "Estimands":
        """Return the estimands in the user's argument, and refuse anything but named functions."""
        given = {} if given is None else given
        if not (isinstance(given, Mapping) and all(map(callable, given.values()))):
            raise TypeError('estimands must be a dictionary of functions, such as {"top": top}.')
        if "beta" in given:
            raise ValueError('"beta" names the coefficients, so an estimand needs another name.')
        return cls({str(name): function for name, function in given.items()})

    def _values(self, name: str, curves: np.ndarray) -> np.ndarray:
        values = np.asarray(self.functions[name](curves.copy()), float)
        if values.shape != curves.shape[:1]:
            raise ValueError(
                f"The estimand {name!r} must return one number for each curve, but for curves of "
                f"shape {curves.shape} it gave {values.shape}. Reduce along the last axis."
            )
        if not np.isfinite(values).all():
            raise FloatingPointError(f"The estimand {name!r} is not finite for some curves.")
        return values

    def of_truth(self, truth: np.ndarray) -> Columns:
        """Return a column for each estimand of the true curve."""
        if self.functions and not len(truth):
            raise ValueError("estimands are functions of curves, so they need truth and grid.")
        copies = np.tile(truth, (2 + (len(truth) == 2), 1))  # never square, so a wrong axis shows
        return {TRUE + name: self._values(name, copies)[0] for name in self.functions}

    def columns(self, curves: Any, level: float, are_draws: bool = True) -> Columns:
        """Return each estimand's mean, sd and interval over some draws of a curve, (S, m).

        If the curves are not draws but one estimate, all but the first figure are NaN.
        """
        columns = {}
        for name in self.functions:
            mean, lower, upper = bands.pointwise(values := self._values(name, curves), level)
            spread = [values.std(ddof=1), lower, upper] if are_draws else [np.nan] * 3
            columns[ESTIMATED + name] = np.array([mean, *spread])
        return columns
