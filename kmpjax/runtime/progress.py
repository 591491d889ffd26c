"""A progress bar, which by default shows in terminals and notebooks but not in logs."""

import contextlib
import sys
import threading
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from kmpjax.data.arguments import one_of

_OPEN: list["Progress"] = []  # the counters whose bars are on display
_FORMAT = "{l_bar}{bar}| {n:.0f}/{total:.0f} {unit}s [{elapsed}<{remaining}{postfix}]"
_QUICK_ROUND = 1 / 16  # the weight of a quick job's round, relative to a costly job's
_STEPS = 2**20  # the steps in one plan's share of a bar. A power of two keeps the sums exact.


def _watched() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """A counter of work whose total may grow, with an optional bar and a signal to stop."""

    def __init__(
        self, show: Any = False, unit: str = "chunk", stop: threading.Event | None = None
    ) -> None:
        show = one_of("progress", show, ["auto", True, False])
        self.stop = stop or threading.Event()
        self._lock = threading.Lock()
        self._bar, self._compilations = None, 0
        if show is True or (show == "auto" and _watched()):
            with warnings.catch_warnings():  # with no widgets, a notebook gets a text bar
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm
            looks = {"desc": "kmpjax", "unit": unit, "bar_format": _FORMAT, "leave": False}
            self._bar = tqdm(total=0, miniters=0, delay=float(show == "auto"), **looks)

    def expect(self, count: int) -> None:
        """Add `count` units of work to the total."""
        if self._bar is not None:
            self._bar.total += count

    def done(self, count: float = 1) -> None:
        """Count `count` units of work as done, or raise `KeyboardInterrupt` if `stop` is set."""
        if self.stop.is_set():
            raise KeyboardInterrupt
        if self._bar is not None:
            with self._lock:
                self._bar.update(count)

    def count_compilations(self, change: int) -> None:
        """Add `change` to the count of running compilations, and show "compiling" if any run."""
        if self._bar is not None:
            with self._lock:
                self._compilations += change
                self._bar.delay = 0  # a compilation is slow, so show the bar at once
                self._bar.set_postfix_str("compiling" * (self._compilations > 0))

    def __enter__(self) -> "Progress":
        if self._bar is not None:
            _OPEN.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        self.stop.set()  # after Ctrl-C, the other threads end with their current chunk
        if self._bar is not None:
            _OPEN.remove(self)
            self._bar.close()


class Meter(Protocol):
    """An interface that converts the rounds of numbered plans' jobs into progress."""

    def expect(self, plan: int, rounds: int, quick: bool) -> None:
        """Record that plan number `plan` has asked for `rounds` more rounds, `quick` or costly."""

    def done(self, plans: Sequence[int], quick: bool) -> None:
        """Record one finished round, `quick` or costly, for each plan number in `plans`.

        A plan that is listed several times has finished as many rounds.
        """

    def finish(self, plan: int) -> None:
        """Record that plan number `plan` has returned its result."""


class RoundMeter:
    """A `Meter` for a single fit, which counts each round of a job as one unit of progress."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def expect(self, plan: int, rounds: int, quick: bool) -> None:
        self._progress.expect(rounds)

    def done(self, plans: Sequence[int], quick: bool) -> None:
        self._progress.done(len(plans))

    def finish(self, plan: int) -> None:
        pass


class PlanMeter:
    """A `Meter` that counts plans. A running plan counts for the share of its rounds that is done.

    A plan is expected to need as many rounds as the finished ones did on average. Until one has
    finished, a plan is expected to need about twice the rounds that it has asked for. Each round
    takes its share of what is left, so the count never falls.
    """

    def __init__(self, progress: Progress) -> None:
        self._progress, self._finished, self._total = progress, 0, 0.0
        self._asked: dict[int, float] = defaultdict(float)
        self._done: dict[int, float] = defaultdict(float)
        self._steps: dict[int, int] = defaultdict(int)

    def expect(self, plan: int, rounds: int, quick: bool) -> None:
        self._asked[plan] += rounds * (_QUICK_ROUND if quick else 1)

    def done(self, plans: Sequence[int], quick: bool) -> None:
        gained = 0
        for plan, rounds in Counter(plans).items():
            count, asked = rounds * (_QUICK_ROUND if quick else 1), self._asked[plan]
            needed = max(self._total / self._finished, asked) if self._finished else 2 * asked + 16
            # A plan that has done all that was expected may yet ask for more.
            share = count / (max(needed - self._done[plan], count) + 1)
            steps = int(share * (_STEPS - self._steps[plan]))
            self._done[plan] += count
            self._steps[plan] += steps
            gained += steps
        self._progress.done(gained / _STEPS)

    def finish(self, plan: int) -> None:
        self._finished, self._total = self._finished + 1, self._total + self._asked.pop(plan, 0)
        self._done.pop(plan, 0)
        self._progress.done(1 - self._steps.pop(plan, 0) / _STEPS)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Show "compiling" on every open progress bar for the length of a block."""
    bars = list(_OPEN)
    for bar in bars:
        bar.count_compilations(1)
    try:
        yield
    finally:
        for bar in bars:
            bar.count_compilations(-1)
