"""The work of one replicate: fitting its data and summarising the fit. A failure stops no other."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from kmpjax._warnings import held
from kmpjax.api.estimator import AnyEstimator
from kmpjax.batch.measure import Measure
from kmpjax.batch.sources import Source, Through
from kmpjax.batch.table import Columns, Notes, ReplicateSummary
from kmpjax.results.bands import KINDS
from kmpjax.runtime import driver
from kmpjax.runtime.plans import Plan, on_host
from kmpjax.runtime.progress import Progress

FAILURES = ValueError, FloatingPointError, np.linalg.LinAlgError
Task = tuple[str, int]  # the name of a work, and the number of a replicate
Summaries = dict[Task, ReplicateSummary]


@dataclass(frozen=True)
class Work:
    """A method, the source of its data sets, and the measure of its fits."""

    estimator: AnyEstimator
    measure: Measure
    source: Source
    rows: int  # of a typical data set, as `BatchEstimator.size` counts them
    fingerprinted: bool = False
    truth: np.ndarray | None = None  # against which each band is judged, in place of being kept

    def for_sending(self, replicates: Sequence[int]) -> "Work":
        """Return a copy for some replicates, which holds no given data but theirs."""
        if isinstance(self.source, Through):  # which simulates its data wherever it is
            return self
        return replace(self, source={r: self.source(r) for r in replicates}.__getitem__)

    def _judged(self, columns: Columns) -> Columns:
        for kind in KINDS if self.truth is not None else ():
            if (band := columns.pop(f"band/{kind}", None)) is not None:
                columns[f"covered/{kind}"] = (band[0] <= self.truth) & (self.truth <= band[1])
                columns[f"width/{kind}"] = band[1] - band[0]
        return columns

    def _measured(self, estimator: AnyEstimator, checked: Any, notes: Notes) -> Plan[Columns]:
        findings = yield from estimator.plan(checked)
        return self._judged((yield from self.measure.columns(checked, findings, notes)))

    def plan(self, data: Any, replicate: int) -> Plan[ReplicateSummary]:
        """Return the summary of a replicate with these data, which holds any failure's message."""
        estimator = self.estimator.for_replicate(replicate)
        notes = Notes(data=estimator.fingerprint(data) if self.fingerprinted else None)
        try:
            with held(notes.warnings):
                self.measure.check(checked := estimator.prepare(data), notes)
            plan = self._measured(estimator, checked, notes)
            columns = yield from plan if estimator.resides(checked) else on_host(plan)
            return ReplicateSummary(columns, None, notes)
        except FAILURES as error:
            return ReplicateSummary({}, str(error) or type(error).__name__, notes)


def fitted_here(
    works: Mapping[str, Work], tasks: Sequence[Task], chunk: int | None, progress: Progress
) -> Iterator[Summaries]:
    """Fit some tasks in this process, and yield their summaries a chunk at a time.

    All the tasks that take one route run together, so those of like shapes share their calls.
    """
    route_of = lambda task: works[task[0]].estimator.route
    for route, group in groupby(sorted(tasks, key=route_of), route_of):
        alike, seconds = list(group), dict[int, float]()
        plans = (works[name].plan(works[name].source(r), r) for name, r in alike)
        rows = max(works[name].rows for name, _ in alike)
        for part in driver.run_many(enumerate(plans), route, chunk, rows, progress, seconds):
            for i, summary in part.items():
                summary.notes.seconds = seconds.pop(i)
            yield {alike[i]: summary for i, summary in part.items()}
