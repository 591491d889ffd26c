"""Run many plans under `vmap`, a chunk at a time, and pool those that fall behind.

Quick jobs run first, so that plans gather at the costly ones. Of those, the one that most plans
wait for runs next. Once most of a chunk has finished, new plans join, and the rest wait until those
need the same work. So slow plans share their calls across chunks.
"""

import itertools
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

from kmpjax.runtime import devices
from kmpjax.runtime.plans import Outcome, Plan
from kmpjax.runtime.vectorised import FlatJob, Vectoriser

T = TypeVar("T")


class _Group(NamedTuple):
    """What jobs must share in order to run together."""

    signature: int
    rounds: int
    resident: bool
    quick: bool


class _Task(Generic[T]):
    """A plan, with the jobs that it waits for."""

    def __init__(self, number: int, plan: Plan[T]) -> None:
        self.number, self._plan = number, plan
        self.waiting: dict[_Group, dict[int, FlatJob]] = {}
        self.outcomes: Any = None
        self.turns = 0
        self.bytes = 0.0  # of all that its jobs have returned
        self.result: T

    def advance(self) -> int:
        """Go on to the next jobs, and count their rounds. With none, the plan has its `result`."""
        jobs = []
        try:
            while not (jobs := self._plan.send(self.outcomes)):
                self.outcomes = []
        except StopIteration as end:
            self.result = end.value
        self.outcomes, self.turns = [None] * len(jobs), self.turns + 1
        for i, flat in enumerate(map(FlatJob, jobs)):
            group = _Group(flat.signature, flat.job.rounds, flat.job.resident, flat.job.quick)
            self.waiting.setdefault(group, {})[i] = flat
        return sum(job.rounds for job in jobs)


class Pool(Generic[T]):
    """Iterating gives the results by the plans' numbers, a chunk or so at a time.

    At most `chunk` plans are under way. Unless `fixed`, that falls until what they return fits in
    a third of the devices' memory.
    """

    def __init__(
        self,
        plans: Iterable[tuple[int, Plan[T]]],
        chunk: int,
        fixed: bool,
        expect: Callable[[int], None],
        tick: Callable[[int], None],
    ) -> None:
        self._fresh = itertools.starmap(_Task, plans)
        self._chunk, self._fixed, self._expect, self._tick = chunk, fixed, expect, tick
        self._vectoriser, self._budget = Vectoriser(), devices.memory() / 3
        self._running: list[_Task[T]] = []
        self._deferred: deque[_Task[T]] = deque()
        self._finished: dict[int, T] = {}

    def __iter__(self) -> Iterator[dict[int, T]]:
        while True:
            more = self._admit()
            while len(self._running) > (self._chunk // 4 if more else 0):
                self._step()
                more |= bool(self._deferred)
            if self._finished:
                yield self._finished
                self._finished = {}
            if not more:
                return
            self._vectoriser.compact()

    def _admit(self) -> bool:
        """Fill the chunk. Returns whether any plan is left outside it."""
        room = self._chunk - len(self._running)
        self._deferred += itertools.islice(self._fresh, max(room + 1 - len(self._deferred), 0))
        for _ in range(min(room, len(self._deferred))):
            self._running.append(self._deferred.popleft())
        self._resume()
        return bool(self._deferred)

    def _resume(self) -> None:
        for task in self._running:
            if not task.waiting:
                self._expect(task.advance())
            if not task.waiting:
                self._finished[task.number] = task.result
        self._running = [task for task in self._running if task.waiting]

    def _next_group(self) -> _Group:
        # Among quick jobs the laggards' go first, so that they catch up and share later calls.
        for task in sorted(self._running, key=lambda task: task.turns):
            if quick := [group for group in task.waiting if group.quick]:
                return quick[0]
        return Counter(g for task in self._running for g in task.waiting).most_common(1)[0][0]

    def _step(self) -> None:
        group = self._next_group()
        shares = {task: task.waiting[group] for task in self._running if group in task.waiting}
        jobs = [flat for share in shares.values() for flat in share.values()]
        width, footprint = self._vectoriser.size(jobs[0], len(jobs))
        job_bytes = footprint.output * jobs[0].job.rounds
        need = sum(task.bytes + job_bytes * len(share) for task, share in shares.items())
        if need > self._budget and len(shares) > 1 and not self._fixed:
            self._chunk = max(int(len(shares) * 0.75 * self._budget / need), 1)
            self._deferred.extendleft(self._running[: self._chunk - 1 : -1])
            del self._running[self._chunk :]
            return

        outcomes: Iterator[Outcome] = iter(self._vectoriser.run(jobs, width, self._tick))
        for task, share in shares.items():
            task.bytes += job_bytes * len(share)
            for i in task.waiting.pop(group):
                task.outcomes[i] = next(outcomes)
        self._resume()
