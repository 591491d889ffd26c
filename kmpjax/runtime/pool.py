"""Run many plans under `vmap`, a chunk at a time, and batch the slow ones together.

Quick jobs run first, so that the plans line up at their costly jobs. The costly job that most plans
wait for runs next. Once most of a chunk has finished, new plans join, and the unfinished ones wait
until the new ones need the same work. So slow plans share their calls across chunks.
"""

import itertools
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

from kmpjax.runtime import clock, devices, pace
from kmpjax.runtime.plans import Outcome, Plan
from kmpjax.runtime.progress import Meter
from kmpjax.runtime.vectorised import FlatJob, Vectoriser

T = TypeVar("T")
_MOST_HELD = 10.0  # seconds of work in finished plans, past which they are handed over early


class _Group(NamedTuple):
    """The properties that jobs must share in order to run in one compiled call."""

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
        self.bytes = 0.0  # the size of all that its jobs have returned
        self.seconds = 0.0  # its time on the host, and its share of the calls' time
        self.result: T

    def advance(self) -> None:
        """Advance the plan to its next jobs, or set `result` if it has finished."""
        jobs, start = [], clock.now()
        try:
            while not (jobs := self._plan.send(self.outcomes)):
                self.outcomes = []
        except StopIteration as end:
            self.result = end.value
        self.outcomes, self.turns = [None] * len(jobs), self.turns + 1
        for i, flat in enumerate(map(FlatJob, jobs)):
            group = _Group(flat.signature, flat.job.rounds, flat.job.resident, flat.job.quick)
            self.waiting.setdefault(group, {})[i] = flat
        self.seconds += clock.now() - start


class Pool(Generic[T]):
    """An iterable that runs numbered plans, and yields dictionaries of their results by number.

    At most `chunk` plans run at once. Unless `fixed`, that number falls until their jobs' outputs
    fit in a third of a device's memory, and until they finish within about a minute.
    `seconds` receives each finished plan's share of the time.
    """

    def __init__(
        self,
        plans: Iterable[tuple[int, Plan[T]]],
        chunk: int,
        fixed: bool,
        meter: Meter,
        seconds: dict[int, float] | None = None,
    ) -> None:
        self._fresh = itertools.starmap(_Task, plans)
        self._chunk = self._most = chunk
        self._seconds = {} if seconds is None else seconds
        self._fixed, self._meter, self._filled = fixed, meter, 0
        self._vectoriser, self._budget = Vectoriser(), devices.memory() / 3
        self._pace = pace.Pace(len(devices.in_use()))
        self._running: list[_Task[T]] = []
        self._deferred: deque[_Task[T]] = deque()
        self._finished: list[_Task[T]] = []

    def __iter__(self) -> Iterator[dict[int, T]]:
        while True:
            self._admit()
            while len(self._running) > (self._chunk // 4 if self._deferred else 0):
                if sum(task.seconds for task in self._finished) > _MOST_HELD:
                    yield self._hand_over()
                self._step()
            if self._finished:
                yield self._hand_over()
            if not self._deferred:
                return
            self._vectoriser.compact()

    def _hand_over(self) -> dict[int, T]:
        finished, self._finished = self._finished, []
        self._seconds |= {task.number: task.seconds for task in finished}
        return {task.number: task.result for task in finished}

    def _any_left(self) -> bool:
        """Return whether a plan has yet to join the chunk. If so, one heads `_deferred`."""
        self._deferred += itertools.islice(self._fresh, not self._deferred)
        return bool(self._deferred)

    def _admit(self) -> None:
        """Fill the chunk with plans, and shrink the chunk if preparing their data is slow."""
        start, admitted = clock.now(), 0
        while self._any_left() and len(self._running) < self._chunk:
            task, admitted = self._deferred.popleft(), admitted + 1
            self._running += [task] * self._resume(task)
            if (seconds := clock.now() - start) > pace.LONGEST / 2 and not self._fixed:
                self._narrow(self._pace.fitting(admitted, seconds))
        self._filled = len(self._running)

    def _resume(self, task: _Task[T]) -> bool:
        """Advance a plan that has all its outcomes, and return whether it is still under way."""
        if not task.waiting:
            task.advance()
            for group, share in task.waiting.items():
                self._meter.expect(task.number, group.rounds * len(share), group.quick)
        if not task.waiting:
            self._finished.append(task)
            self._meter.finish(task.number)
        return bool(task.waiting)

    def _narrow(self, chunk: int) -> None:
        """Lower the size of the chunk, and defer the plans that no longer fit in it."""
        self._chunk = min(chunk, self._chunk)
        self._deferred.extendleft(self._running[: self._chunk - 1 : -1])
        del self._running[self._chunk :]
        self._filled = len(self._running)
        self._vectoriser.forget_widths()

    def _next_group(self) -> _Group:
        # The quick jobs of lagging plans go first, so that those catch up and share later calls.
        for task in sorted(self._running, key=lambda task: task.turns):
            if quick := [group for group in task.waiting if group.quick]:
                return quick[0]
        return Counter(g for task in self._running for g in task.waiting).most_common(1)[0][0]

    def _step(self) -> None:
        group = self._next_group()
        shares = {task: task.waiting[group] for task in self._running if group in task.waiting}
        jobs = [flat for share in shares.values() for flat in share.values()]
        width, footprint = self._vectoriser.size(jobs[0], len(jobs))
        job_bytes = footprint.output * group.rounds
        need = sum(task.bytes + job_bytes * len(share) for task, share in shares.items())
        if need > self._budget and len(shares) > 1 and not self._fixed:
            self._most = max(int(len(shares) * 0.75 * self._budget / need), 1)
            self._narrow(self._most)
            return

        outcomes, better = self._run(group, shares, jobs, width)
        if outcomes:
            each = iter(outcomes)
            for task, share in shares.items():
                task.bytes += job_bytes * len(share)
                for i in task.waiting.pop(group):
                    task.outcomes[i] = next(each)
            self._running = list(filter(self._resume, self._running))
        if better and better < self._chunk:
            self._narrow(better)
        elif better:
            self._chunk = better
            self._admit()

    def _run(
        self, group: _Group, shares: dict[_Task[T], Any], jobs: list[FlatJob], width: int
    ) -> tuple[list[Outcome], int | None]:
        """Run a group's jobs, and return their outcomes and a better size for the chunk, or None.

        If another size is advised in the first half of the calls, the jobs are abandoned with no
        outcomes, which is safe because they are pure. A group that holds under half of the chunk's
        plans gives no advice, since its time says nothing about the size.
        """
        owners = [task for task, share in shares.items() for _ in share]
        paced = not (self._fixed or group.quick) and 2 * len(shares) >= self._filled
        calls, outcomes, better = group.rounds * -(-len(jobs) // width), [], None
        spent, start = [task.seconds for task in shares], clock.now()
        last = start
        for made, (lanes, ended) in enumerate(self._vectoriser.run(jobs, width), 1):
            outcomes += ended
            self._pace.record(group.signature, width, clock.now() - last)
            self._meter.done([task.number for task in owners[lanes]], group.quick)
            last = clock.now()
            if paced and (size := self._pace.advice(group.signature, width, spent, calls)):
                size = min(size, self._most)
                better = size if size < len(shares) or size > self._chunk else None
            if better and 2 * made < calls:
                return [], better
        for task in owners:
            task.seconds += (last - start) / len(owners)
        return outcomes, better
