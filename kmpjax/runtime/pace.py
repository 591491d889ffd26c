"""Size a chunk of plans by its running time, so that a killed study loses little work.

The plans of a chunk advance together and finish together. A chunk begins as large as the memory
allows, which is best for a fast device, and shrinks if it proves slow.
"""

import statistics
from collections import defaultdict
from collections.abc import Hashable, Sequence

from kmpjax.data.rows import bucket

LONGEST = 50.0  # seconds for one chunk, compilation aside
_MOST_WASTE = 2.0  # the factor by which narrow calls may raise the time of each lane


class Pace:
    """A record of how long compiled calls take, which advises on the number of plans in a chunk."""

    def __init__(self, devices: int) -> None:
        self._devices = self._least = devices
        self._times: dict[Hashable, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))

    def record(self, kind: Hashable, width: int, seconds: float) -> None:
        """Record the time of one compiled call that ran a kind of job with `width` lanes."""
        times = self._times[kind][width]
        times[:] = sorted([*times, seconds])[:2]

    def _call_time(self, kind: Hashable, width: int) -> float:
        """Return the seconds that a call takes, or zero if that is not yet known.

        A first call also sets up the device's libraries, so a lone timing counts only if it is
        long.
        """
        times = self._times[kind][width]
        return times[0] if len(times) > 1 or times[0] > LONGEST / 8 else 0.0

    def _rounded(self, count: float) -> int:
        """Return a count of plans rounded down to one of few sizes, as each needs new programs."""
        return self._devices * max(bucket(int(count / self._devices) + 1) // 2, 1)

    def fitting(self, count: int, seconds: float) -> int:
        """Return how many plans a chunk should hold, if `count` of them take `seconds` so far."""
        return max(self._rounded(count * LONGEST / 2 / seconds), self._least)

    def advice(self, kind: Hashable, width: int, spent: Sequence[float], calls: int) -> int | None:
        """Return a better number of plans for the chunk, or None if its size should stay.

        The plans share a number of `calls` of one kind and width. `spent` holds the seconds that
        each plan had cost before those calls.
        """
        count, call = len(spent), self._call_time(kind, width)
        wider = (self._call_time(kind, w) / w for w in self._times[kind] if w > width)
        best = min(filter(None, wider), default=0.0)
        # Where the time goes into launching kernels, a narrow chunk is no quicker than a wide one.
        if best and (waste := call / width / best) > _MOST_WASTE:
            self._least = max(self._least, self._rounded(count * waste))
            return self._least
        seconds = count * statistics.median(spent) + call * calls
        if seconds > LONGEST and (fewer := self.fitting(count, seconds)) < count:
            return fewer
        return None
