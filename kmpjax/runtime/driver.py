"""The driver, which runs plans on threads for a CPU, or vectorised and sharded for accelerators."""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from kmpjax.runtime import clock, devices
from kmpjax.runtime.plans import Job, Outcome, Plan, keep, on_host
from kmpjax.runtime.pool import Pool
from kmpjax.runtime.programs import compiled
from kmpjax.runtime.progress import PlanMeter, Progress, RoundMeter
from kmpjax.runtime.threads import in_threads, one_blas_thread, thread_count

T = TypeVar("T")
_MOST_PLANS = 1024  # the most plans that run at once, per device
_MOST_ROWS = 2**24  # the most rows of data that the host holds for all the running plans


class Route(NamedTuple):
    """The way in which jobs are run: under `vmap` or on threads, and in which precision."""

    vectorised: bool
    dtype: str
    serial: bool = False  # whether plans must take turns in the caller's thread


def _repeat(dtype: str, progress: Progress, job: Job) -> Outcome:
    if job.program is keep:  # on threads nothing stays on a device
        return Outcome(job.data, [None])
    program = compiled(job.program, len(job.static))
    with devices.settings(dtype):
        data, carry, outputs = job.data, job.carry, []
        data = jax.device_put(data) if job.rounds > 1 else data
        for _ in range(job.rounds):
            carry, output = program(*job.static, data, carry)
            outputs.append(jax.tree.map(np.asarray, output))
            progress.done()
        return Outcome(jax.tree.map(np.asarray, carry), outputs)


def run(plan: Plan[T], route: Route, progress: Progress) -> T:
    """Run one plan and return its result. `progress` counts the rounds of the plan's jobs."""
    plan = on_host(plan)
    with one_blas_thread, devices.settings(route.dtype):
        if route.vectorised:
            ((result,),) = map(dict.values, Pool([(0, plan)], 1, True, RoundMeter(progress)))
            return result
        outcomes: Any = None
        while True:
            try:
                jobs = plan.send(outcomes)
            except StopIteration as end:
                return end.value
            progress.expect(sum(job.rounds for job in jobs))
            # With spare threads the last jobs share the cores, so that none stands idle at the end.
            repeat = functools.partial(_repeat, route.dtype, progress)
            alone = sum(job.rounds for job in jobs if job.program is not keep) <= 1
            outcomes = list(map(repeat, jobs) if alone else in_threads(repeat, jobs, per_core=2))


def run_many(
    plans: Iterable[tuple[int, Plan[T]]],
    route: Route,
    chunk: int | None,
    rows: int,
    progress: Progress,
    seconds: dict[int, float] | None = None,
) -> Iterator[dict[int, T]]:
    """Yield dictionaries of the results of numbered plans, a chunk at a time and in any order.

    Each plan has about `rows` rows of data. A chunk holds at most `chunk` plans, or a number chosen
    here if that is None. `progress` counts plans, and `seconds` receives each one's time.
    """
    quiet, plans = Progress(stop=progress.stop), iter(plans)
    seconds = {} if seconds is None else seconds
    if route.vectorised:
        most = max(min(_MOST_PLANS * len(devices.in_use()), _MOST_ROWS // max(rows, 1)), 1)
        pool = iter(Pool(plans, chunk or most, chunk is not None, PlanMeter(progress), seconds))
        while True:
            with one_blas_thread, devices.settings(route.dtype):
                if not (results := next(pool, {})):
                    return
            yield results

    def one(numbered: tuple[int, Plan[T]]) -> T:
        start, result = clock.now(), run(numbered[1], route, quiet)
        seconds[numbered[0]] = clock.now() - start
        progress.done()
        return result

    while part := dict(itertools.islice(plans, chunk or 8 * thread_count())):
        fits = (map if len(part) == 1 or route.serial else in_threads)(one, part.items())
        yield dict(zip(part, fits, strict=True))
