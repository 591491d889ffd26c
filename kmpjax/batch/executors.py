"""Fitting replicates on the workers of a `concurrent.futures.Executor`."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from typing import Any

from kmpjax.batch.work import Summaries, Task, Work, fitted_here
from kmpjax.runtime import devices
from kmpjax.runtime.progress import Progress
from kmpjax.runtime.threads import serially

# Replicates are sent in this many shares, so that the workers end together. A share holds at most
# so many on threads, so that a lost worker costs little, or under vmap, which needs wide calls.
_SHARES, _MOST, _MOST_VECTORISED = 128, 16, 256


def _receive(_: Any) -> None:
    devices.in_use()  # which refuses a forked process


def check_sendable(executor: Any, named: Mapping[str, Any]) -> None:
    """Refuse an executor that is none, or that cannot send one of these values to a worker."""
    if not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a concurrent.futures.Executor, such as Dask's client.get_executor(), "
            f"not a {type(executor).__name__}."
        )
    executor.submit(_receive, None).result()
    for name, value in named.items():
        try:
            executor.submit(functools.partial(_receive, value)).result()
        except Exception as error:
            raise TypeError(
                f"The executor cannot send {name} to a worker: {error}. Define it at the top of a "
                "module that the workers can import, or use an executor that takes lambdas, such "
                "as Dask's or loky's."
            ) from error


def _fit_share(works: Mapping[str, Work], tasks: Sequence[Task]) -> Summaries:
    with serially():  # an executor has a worker for each core that it may use
        parts = fitted_here(works, tasks, None, Progress())
        return {task: summary for part in parts for task, summary in part.items()}


def fitted_by(
    executor: Executor, works: Mapping[str, Work], tasks: Sequence[Task], chunk: int | None
) -> Iterator[Summaries]:
    """Fit some tasks on an executor, and yield their summaries as each share is finished."""
    vectorised = any(work.estimator.route.vectorised for work in works.values())
    size = chunk or (_MOST_VECTORISED if vectorised else min(len(tasks) // _SHARES + 1, _MOST))
    pending = set()
    try:
        for share in (tasks[i : i + size] for i in range(0, len(tasks), size)):
            needed = {
                name: works[name].for_sending([r for n, r in share if n == name])
                for name in dict(share)
            }
            # Dask would look for its own tasks among any arguments.
            pending.add(executor.submit(functools.partial(_fit_share, needed, share)))
        for future in as_completed(pending):
            pending.remove(future)
            yield future.result()
    finally:
        for future in pending:
            future.cancel()
