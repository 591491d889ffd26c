"""Fitting replicates over all processes, and summarising them. One failure stops no other fit."""

import itertools
import pickle
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from kmpjax._warnings import held
from kmpjax.api.estimator import AnyEstimator
from kmpjax.batch.measure import Measure
from kmpjax.batch.sources import Source
from kmpjax.batch.table import Columns, Notes, ReplicateSummary
from kmpjax.data.arguments import integer
from kmpjax.runtime import driver
from kmpjax.runtime.plans import Plan, on_host
from kmpjax.runtime.progress import Progress


def from_all_processes(value: Any) -> list[Any]:
    """Return the `value` that each JAX process passed, in the order of the processes."""
    if jax.process_count() == 1:
        return [value]
    from jax.experimental.multihost_utils import process_allgather

    data = np.frombuffer(pickle.dumps(value), np.uint8)
    sizes = process_allgather(np.int32(len(data))).ravel()
    gathered = process_allgather(np.pad(data, (0, sizes.max() - len(data))))
    return [pickle.loads(row[:size].tobytes()) for row, size in zip(gathered, sizes, strict=True)]


class Work(NamedTuple):
    """The work for each replicate: its source of data, its estimator, and its measure."""

    estimator: AnyEstimator
    measure: Measure
    source: Source
    fingerprinted: bool = False

    def _measured(self, estimator: AnyEstimator, checked: Any) -> Plan[Columns]:
        findings = yield from estimator.plan(checked)
        return (yield from self.measure.columns(checked, findings))

    def _plan(self, data: Any, replicate: int) -> Plan[ReplicateSummary]:
        estimator = self.estimator.for_replicate(replicate)
        notes = Notes(data=estimator.fingerprint(data) if self.fingerprinted else None)
        try:
            with held(notes.warnings):
                self.measure.check(checked := estimator.prepare(data), notes)
            plan = self._measured(estimator, checked)
            columns = yield from plan if estimator.resides(checked) else on_host(plan)
            return ReplicateSummary(columns, None, notes)
        except (ValueError, FloatingPointError, np.linalg.LinAlgError) as error:
            return ReplicateSummary({}, str(error) or type(error).__name__, notes)

    def run(
        self, replicates: Sequence[int], chunk: Any, progress: Any
    ) -> Iterator[dict[int, ReplicateSummary]]:
        """Fit some replicates, and yield their summaries, a chunk from each process at a time."""
        chunk = None if chunk is None else integer("chunk", chunk, 1)
        assigned = replicates[jax.process_index() :: jax.process_count()]
        given = map(self.source, assigned)
        first = list(itertools.islice(given, 1))
        rows = self.estimator.size(first[0]) if first else 1
        plans = zip(assigned, map(self._plan, itertools.chain(first, given), assigned), strict=True)
        with Progress(progress if jax.process_index() == 0 else False, "replicate") as bar:
            bar.expect(len(replicates))
            parts = driver.run_many(plans, self.estimator.options.route, chunk, rows, bar)
            while True:
                mine = next(parts, {})
                shares = from_all_processes(mine)
                if not (part := {r: summary for share in shares for r, summary in share.items()}):
                    return
                bar.done(len(part) - len(mine))
                yield part
