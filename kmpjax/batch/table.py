"""The summaries of many replicates, as arrays that are led by the replicate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kmpjax.model.arrays import Leaf

Columns = dict[str, Leaf]


class ReplicateSummary(NamedTuple):
    """One replicate's figures. One that failed has none, and says why."""

    columns: Columns
    error: str | None = None


class SummaryTable(NamedTuple):
    """Where a replicate lacks a figure, as a failure lacks all, it has NaN or else zero."""

    columns: Columns
    errors: dict[int, str]  # by row

    @classmethod
    def of(cls, summaries: Sequence[ReplicateSummary]) -> "SummaryTable":
        first: Columns = {}
        for summary in summaries:
            first |= {name: a for name, a in summary.columns.items() if name not in first}
        blank = {
            name: np.full_like(a, np.nan if np.asarray(a).dtype.kind == "f" else 0)
            for name, a in first.items()
        }
        errors = {}
        for i, (columns, error) in enumerate(summaries):
            if error is not None:
                errors[i] = error
            elif any(np.shape(a) != blank[name].shape for name, a in columns.items()):
                errors[i] = "Its z codes to another number of columns than the first replicate's."
        rows = [blank | ({} if i in errors else row.columns) for i, row in enumerate(summaries)]
        return cls({name: np.array([row[name] for row in rows]) for name in blank}, errors)

    def row(self, i: int) -> ReplicateSummary:
        if i in self.errors:
            return ReplicateSummary({}, self.errors[i])
        return ReplicateSummary({name: values[i] for name, values in self.columns.items()})
