"""The interface of a measure, which says what a batch keeps of each fit."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kmpjax.batch.estimands import Estimands
from kmpjax.batch.table import Columns, Notes
from kmpjax.runtime.plans import Plan


class Names(NamedTuple):
    """The names of a batch's coefficients and smooth terms, and of its grid's column."""

    coefficients: Sequence[str] = ()
    terms: Sequence[str] = ()
    axis: str = ""


class Measure(abc.ABC):
    """A map from the findings of one fit to the named columns that a batch keeps.

    Only the column "converged" is required. "mean" and "band/<kind>" are curves on the grid.
    """

    points: int  # in the grid, or zero if no curve is measured
    estimands: Estimands
    axis: tuple[str, np.ndarray] | None  # the column against which a study is drawn, and its values

    @abc.abstractmethod
    def check(self, checked: Any, notes: Notes) -> None:
        """Refuse a prepared data set that cannot be measured, before it is fitted.

        This may also record facts about the data set in `notes`.
        """

    @abc.abstractmethod
    def columns(self, checked: Any, findings: Any, notes: Notes) -> Plan[Columns]:
        """Return the columns of one replicate, from its prepared data and its findings.

        If the fit has not converged, this records in `notes` where it is worst.
        """

    @abc.abstractmethod
    def coefficients(self, checked: Any) -> Sequence[str | None]:
        """Return the name of each coefficient of a prepared data set, or None if it has no name."""

    @abc.abstractmethod
    def settings(self) -> dict[str, Any]:
        """Return the measure's settings, such as its grid, as plain values for a checkpoint."""

    def admits_truth(self, shape: tuple[int, ...]) -> bool:
        """Return whether true values of this shape match the estimates on the grid."""
        return shape == (self.points,)

    def truth(self, values: np.ndarray) -> np.ndarray:
        """Return the true curve's `values` on the grid, centred if the estimates are centred."""
        return values

    def assemble(self, columns: Columns) -> tuple[Columns, Names]:
        """Return a result's arrays and their names, from the columns of all the replicates."""
        return columns, Names()
