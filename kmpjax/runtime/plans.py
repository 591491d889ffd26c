"""Plans: generators that yield lists of jobs and receive their outcomes.

An estimator is a plan. It decides what to run and the driver decides how, so the jobs of many
plans can share one compiled call.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kmpjax.runtime.lanes import fetch
from kmpjax.runtime.trees import cast

T = TypeVar("T")


class Job(NamedTuple):
    """A request to repeat `carry, output = program(*static, data, carry)`, for a pure program."""

    program: Callable[..., tuple[Any, Any]]
    static: tuple[Any, ...]  # hashable
    data: Any
    carry: Any = None
    rounds: int = 1
    resident: bool = False  # leave the outcome on the devices, as `lanes.Lane`s
    quick: bool = False  # whether it costs little beside sampling or optimising
    portable: bool = False  # whether the program takes NumPy arrays too, and so can go uncompiled


class Outcome(NamedTuple):
    """The result of a job: its final carry, and the output of each round."""

    carry: Any
    outputs: list[Any]  # one for each round


Plan = Generator[list[Job], list[Outcome], T]


def together(plans: Sequence[Plan[T]]) -> Plan[list[T]]:
    """Run several plans side by side as one plan, and return the list of their results."""
    results: dict[int, T] = {}
    replies: dict[int, Any] = dict.fromkeys(range(len(plans)))
    while True:
        asked = {}
        for i, reply in replies.items():
            try:
                asked[i] = plans[i].send(reply)
            except StopIteration as end:
                results[i] = end.value
        if not asked:
            return [results[i] for i in range(len(plans))]
        outcomes = iter((yield [job for jobs in asked.values() for job in jobs]))
        replies = {i: [next(outcomes) for _ in jobs] for i, jobs in asked.items()}


def keep(value: T, _: None) -> tuple[T, None]:
    """Return `value` unchanged as the carry. `placed` runs this program to upload a value."""
    return value, None


def placed(value: Any) -> Plan[Any]:
    """Return a value stored on the devices, so that the jobs which share it need not upload it.

    A vectorised run returns a `Lane`. On threads the value stays on the host.
    """
    (outcome,) = yield [Job(keep, (), value, resident=True, quick=True)]
    return outcome.carry


def portable(program: Callable[..., tuple[Any, Any]], static: tuple[Any, ...], *rest: Any) -> Job:
    """Return a quick job whose program takes NumPy or JAX arrays, and so can run uncompiled.

    Such a job is a little algebra in float64, which is worth a device only for many plans at once.
    `rest` holds the job's data, and optionally its carry and its number of rounds.
    """
    return Job(program, static, *rest)._replace(quick=True, portable=True)


def compute(
    program: Callable[..., tuple[T, Any]], static: tuple[Any, ...], data: Any
) -> Plan[tuple[T, Any]]:
    """Run a program once as a portable job, and return its carry and its output.

    The carry stays where the job ran, and the output comes to the host in float64.
    """
    (outcome,) = yield [portable(program, static, data)._replace(resident=True)]
    return outcome.carry, cast(fetch(outcome.outputs[0]), np.float64)


def _with_numpy(job: Job) -> Outcome:
    carry, outputs = job.carry, []
    for _ in range(job.rounds):
        carry, output = job.program(*job.static, job.data, carry)
        outputs.append(output)
    return Outcome(carry, outputs)


def on_host(plan: Plan[T]) -> Plan[T]:
    """Run a plan's portable jobs with NumPy, yield its other jobs, and return its result."""
    try:
        jobs = next(plan)
        while True:
            rest = [job for job in jobs if not job.portable]
            theirs = iter((yield rest) if rest else ())
            try:
                outcomes = [_with_numpy(job) if job.portable else next(theirs) for job in jobs]
            except Exception as error:
                jobs = plan.throw(error)
            else:
                jobs = plan.send(outcomes)
    except StopIteration as end:
        return end.value


def result_of(plan: Plan[T]) -> T:
    """Return the result of a plan whose jobs are all portable, with no need of a driver."""
    try:
        jobs = next(on_host(plan))
    except StopIteration as end:
        return end.value
    raise TypeError(f"{jobs[0].program.__name__} needs a driver.")
