"""A run of many replicates over all processes or on an executor, which a checkpoint can resume."""

import contextlib
import itertools
import pickle
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np

from kmpjax.batch.checkpoint import Checkpoint
from kmpjax.batch.executors import fitted_by
from kmpjax.batch.table import ReplicateSummary
from kmpjax.batch.work import Summaries, Task, Work, fitted_here
from kmpjax.data.arguments import integer
from kmpjax.runtime.progress import Progress


def _from_all_processes(value: Any) -> list[Any]:
    """Return the `value` that each JAX process passed, in the order of the processes."""
    if jax.process_count() == 1:
        return [value]
    from jax.experimental.multihost_utils import process_allgather

    data = np.frombuffer(pickle.dumps(value), np.uint8)
    sizes = process_allgather(np.int32(len(data))).ravel()
    gathered = process_allgather(np.pad(data, (0, sizes.max() - len(data))))
    return [pickle.loads(row[:size].tobytes()) for row, size in zip(gathered, sizes, strict=True)]


class Runner(NamedTuple):
    """The user's options for running a batch, none of which changes its results."""

    chunk: int | None
    progress: Any
    executor: Executor | None

    def _fitted(self, works: Mapping[str, Work], tasks: Sequence[Task]) -> Iterator[Summaries]:
        """Fit some tasks, and yield their summaries, a chunk from each process at a time."""
        chunk = None if self.chunk is None else integer("chunk", self.chunk, 1)
        assigned = tasks[jax.process_index() :: jax.process_count()]
        with Progress(self.progress if jax.process_index() == 0 else False, "replicate") as bar:
            bar.expect(len(tasks))
            if self.executor is None:
                parts = fitted_here(works, assigned, chunk, bar)
            else:
                parts = fitted_by(self.executor, works, assigned, chunk)
            with contextlib.closing(parts):  # type: ignore[type-var]
                while True:
                    shares = _from_all_processes(mine := next(parts, {}))
                    if not (part := {task: s for share in shares for task, s in share.items()}):
                        return
                    bar.done(len(part) - len(mine) * (self.executor is None))
                    yield part

    def resumed(
        self, works: Mapping[str, Work], count: int, checkpoint: Checkpoint | None
    ) -> Summaries:
        """Return the summaries that a checkpoint has of the works' first `count` replicates.

        A checkpoint is refused if the data of any of those have changed.
        """
        if checkpoint is None:
            return {}
        saved = _from_all_processes(checkpoint.read())[0]
        done = {(name, r): row for (name, r), row in saved.items() if r < count}
        now = lambda name, r: works[name].estimator.fingerprint(works[name].source(r))
        checkpoint.check(done, now)
        if not done and jax.process_index() == 0:
            checkpoint.write()  # a path that cannot be written fails now, before any work
        return done

    def run(
        self,
        works: Mapping[str, Work],
        tasks: Sequence[Task],
        done: Summaries,
        checkpoint: Checkpoint | None,
        tried: Summaries | None = None,
    ) -> dict[str, list[ReplicateSummary]]:
        """Fit the tasks that are not `done`, and return each work's summaries in order.

        `tried` has any that have just been fitted, and are not yet in the checkpoint.
        """
        writer = checkpoint if jax.process_index() == 0 else None
        try:
            left = [task for task in tasks if task not in done and task not in (tried or ())]
            for part in itertools.chain([tried] if tried else [], self._fitted(works, left)):
                done |= part
                if writer:
                    writer.add(part)
        finally:
            if writer:
                writer.flush()
        return {name: [done[name, r] for r in range(len(tasks) // len(works))] for name in works}
