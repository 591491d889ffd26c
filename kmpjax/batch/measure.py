"""What a batch needs to know of the model that it fits to each replicate."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kmpjax._warnings import held
from kmpjax.api import fingerprint
from kmpjax.batch.table import Columns, Notes
from kmpjax.data.columns import Table
from kmpjax.runtime.options import RunOptions
from kmpjax.runtime.plans import Plan


class Names(NamedTuple):
    """What the columns of a result's arrays stand for. The paper's estimators name none."""

    coefficients: Sequence[str] = ()
    terms: Sequence[str] = ()


class Recipe(abc.ABC):
    """An estimator, and what is kept of each of its fits."""

    method: str
    options: RunOptions
    points: int  # in the grid
    axis: np.ndarray | None  # against which a study is drawn

    @abc.abstractmethod
    def data_set(self, simulated: Any) -> Any:
        """One replicate, from what `simulate` returns."""

    @abc.abstractmethod
    def rows(self, data: Any) -> int:
        """The host's memory for a replicate, counted in rows of a curve's data."""

    @abc.abstractmethod
    def tables(self, data: Any) -> list[Table]:
        """Return the parts of a replicate that its fit reads."""

    @abc.abstractmethod
    def plan(self, data: Any, replicate: int, notes: Notes) -> Plan[Columns]:
        """Fit a replicate, and summarise it. Its warnings go into the notes."""

    @abc.abstractmethod
    def settings(self, first: Any, arguments: dict[str, Any]) -> dict[str, Any]:
        """All that a checkpoint belongs to, from the first replicate and a study's arguments."""

    def fingerprint(self, data: Any) -> list[Any]:
        """Return a few values that identify a replicate, even one that cannot be read."""
        try:
            with held():
                return fingerprint.of_replicate(self.tables(data))
        except ValueError:
            return ["unreadable"]

    def truth(self, values: np.ndarray) -> np.ndarray:
        """The true values, as the estimates are given."""
        return values

    def assemble(self, columns: Columns) -> tuple[Columns, Names]:
        """The arrays of a result, from the table of all the replicates."""
        return columns, Names()
