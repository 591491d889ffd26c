"""Plans: generators that yield lists of jobs and receive their outcomes.

An estimator is a plan. It decides what to run and the driver decides how, so the jobs of many
plans can share one compiled call.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")


class Job(NamedTuple):
    """Repeat `carry, output = program(*static, data, carry)`. The program is a pure function."""

    program: Callable[..., tuple[Any, Any]]
    static: tuple[Any, ...]  # hashable
    data: Any
    carry: Any = None
    rounds: int = 1
    resident: bool = False  # leave the outcome on the devices, as `lanes.Lane`s
    quick: bool = False  # whether it costs little beside sampling or optimising


class Outcome(NamedTuple):
    carry: Any
    outputs: list[Any]  # one for each round


Plan = Generator[list[Job], list[Outcome], T]


def together(plans: Sequence[Plan[T]]) -> Plan[list[T]]:
    """One plan that takes the steps of several side by side."""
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
