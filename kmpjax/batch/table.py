"""The summaries of many replicates, as arrays whose first axis is the replicate."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from kmpjax._warnings import Held
from kmpjax.model.arrays import Leaf

Columns = dict[str, Leaf]
DIAGNOSTICS = "rhat", "ess", "error"  # the columns that say how far a fit can be trusted


@dataclass
class Notes:
    """The facts about a replicate that are not among its columns."""

    warnings: Held = field(default_factory=dict)
    data: list[Any] | None = None  # its fingerprint, if there is a checkpoint
    z: list[str] | None = None  # the names of the coefficients of a linear part
    worst: str | None = None  # the parameter or the term that mixes worst, if it did not converge
    seconds: float = 0.0  # of its fit. Under vmap that is its share of the calls.


class ReplicateSummary(NamedTuple):
    """The columns of one replicate. A replicate that failed has no columns, and has an error."""

    columns: Columns
    error: str | None
    notes: Notes


class SummaryTable(NamedTuple):
    """The stacked columns of many replicates.

    Where a replicate lacks a column, as a failed one lacks all, it has NaN for floats or else zero.
    """

    columns: Columns
    errors: dict[int, str]  # by row
    notes: list[Notes]

    @classmethod
    def of(cls, summaries: Sequence[ReplicateSummary]) -> "SummaryTable":
        """Return the table of some summaries. One whose z is coded differently counts as failed."""
        first: Columns = {}
        for summary in summaries:
            first |= {name: a for name, a in summary.columns.items() if name not in first}
        blank = {
            name: np.full_like(a, np.nan if np.asarray(a).dtype.kind == "f" else 0)
            for name, a in first.items()
        }
        errors, notes = {}, [summary.notes for summary in summaries]
        names = next((s.notes.z for s in summaries if s.columns), None)
        for i, (columns, error, _) in enumerate(summaries):
            if error is not None:
                errors[i] = error
            elif any(np.shape(a) != blank[name].shape for name, a in columns.items()):
                errors[i] = "Its z codes to another number of columns than the first replicate's."
            elif names and notes[i].z not in (None, names):
                errors[i] = f"Its z codes to {notes[i].z}, and the first replicate's to {names}."
        rows = [blank | ({} if i in errors else row.columns) for i, row in enumerate(summaries)]
        return cls({name: np.array([row[name] for row in rows]) for name in blank}, errors, notes)

    @property
    def unconverged(self) -> dict[int, str]:
        """The parameter or the term that mixes worst, by row that did not converge."""
        return {i: n.worst for i, n in enumerate(self.notes) if n.worst and i not in self.errors}

    def row(self, i: int) -> ReplicateSummary:
        """Return the summary in row i."""
        columns = {} if i in self.errors else {name: a[i] for name, a in self.columns.items()}
        return ReplicateSummary(columns, self.errors.get(i), self.notes[i])
