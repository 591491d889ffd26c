"""Run jobs of equal shapes as one batched compiled call, within a device's memory."""

import weakref
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import jax

from kmpjax.runtime import devices, lanes
from kmpjax.runtime.lanes import Lane, Stack
from kmpjax.runtime.plans import Job, Outcome
from kmpjax.runtime.programs import Footprint, Program, compiled

# A call this many times narrower than a program's widest is nearly free, so narrower calls are
# padded to that width and share one program.
_NARROWEST = 16
# Idle lanes that fill under this share of the memory cost little, since bandwidth grows with it.
_TRIFLE = 1 / 32


class FlatJob:
    """A job with its arrays flattened to a list. Jobs of equal `signature` can share a call."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.leaves, self.structure = jax.tree.flatten((job.data, job.carry))
        kinds = tuple(map(lanes.kind_of, self.leaves))
        self.signature = lanes.numbered((job.program, job.static, self.structure, kinds))


_FOOTPRINTS: dict[Hashable, Footprint] = {}


def _footprint(program: Program, flat: FlatJob, width: int) -> Footprint:
    """Return the bytes that each lane of a call takes."""
    if (key := (devices.in_use(), flat.signature, width, jax.enable_x64.value)) not in _FOOTPRINTS:
        shapes = [lanes.abstract(leaf, width) for leaf in flat.leaves]
        whole = program.footprint(*flat.job.static, *jax.tree.unflatten(flat.structure, shapes))
        share = width // len(devices.in_use())
        _FOOTPRINTS[key] = Footprint(whole.working / share, whole.output / share)
    return _FOOTPRINTS[key]


class Vectoriser:
    """A runner of batched jobs, for one call of the library.

    Batches are padded to widths that were used before, so that few programs are compiled.
    """

    def __init__(self) -> None:
        self._devices, self._memory = devices.in_use(), devices.memory()
        self._widths: dict[int, set[int]] = defaultdict(set)
        self._widest: dict[int, int] = {}  # by signature, the most lanes that the memory allows
        self._peaks: dict[Callable[..., Any], int] = defaultdict(int)  # widest call by program
        self._stacks: weakref.WeakSet[Stack] = weakref.WeakSet()

    def _program(self, job: Job) -> Program:
        return compiled(job.program, len(job.static), self._devices)

    def _serves(self, flat: FlatJob, width: int, count: int) -> bool:
        """Return whether padding `count` jobs to a known `width` costs less than a new program."""
        idle = (width - count) * _footprint(self._program(flat.job), flat, width).working
        return count <= width and (width <= 4 * count or idle <= _TRIFLE * self._memory)

    def size(self, flat: FlatJob, count: int) -> tuple[int, Footprint]:
        """Return the batch width for `count` jobs like `flat`, and the memory of each lane.

        A call may take a third of a device's memory, so the width can be less than `count`.
        """
        count = max(count, self._peaks[flat.job.program] // _NARROWEST)
        while True:
            count = min(count, self._widest.get(flat.signature, count))
            used = [w for w in self._widths[flat.signature] if self._serves(flat, w, count)]
            width = min(used, default=lanes.width_for(count))
            footprint = _footprint(self._program(flat.job), flat, width)
            fitting = int(self._memory / 3 / footprint.working)
            if width <= fitting or width == lanes.width_for(1):
                return width, footprint
            self._widest[flat.signature] = max(min(3 * fitting // 4, width // 2), 1)

    def forget_widths(self) -> None:
        """Stop padding calls to the widths of earlier ones, which a smaller chunk cannot fill."""
        self._widths.clear()
        self._peaks.clear()

    def run(self, jobs: Sequence[FlatJob], width: int) -> Iterator[tuple[slice, list[Outcome]]]:
        """Run jobs that share their `signature`, `rounds` and `resident`, in batches of `width`.

        After each compiled call, yield the slice of the jobs that it ran, and a list of their
        outcomes. The list is empty until their last round.
        """
        self._widths[jobs[0].signature].add(width)
        self._peaks[jobs[0].job.program] = max(self._peaks[jobs[0].job.program], width)
        for served in (slice(i, i + width) for i in range(0, len(jobs), width)):
            for outcomes in self._rounds(jobs[served], width):
                yield served, outcomes

    def _rounds(self, jobs: Sequence[FlatJob], width: int) -> Iterator[list[Outcome]]:
        job, columns = jobs[0].job, zip(*(flat.leaves for flat in jobs), strict=True)
        data, carry = jax.tree.unflatten(jobs[0].structure, lanes.gather(columns, width))

        def split(tree: Any) -> list[Any]:
            stack = Stack(tree, width)
            self._stacks.add(stack)
            return [Lane(stack, i) if job.resident else stack.read(i) for i in range(len(jobs))]

        rounds: list[list[Any]] = []
        for _ in range(job.rounds):
            if rounds:
                yield []
            carry, output = jax.block_until_ready(self._program(job)(*job.static, data, carry))
            rounds.append(split(output))
        yield [Outcome(last, rest) for last, *rest in zip(split(carry), *rounds, strict=True)]

    def compact(self) -> None:
        """Free the device memory that the values of finished plans still take up."""
        self._stacks = weakref.WeakSet([stack.compact() for stack in list(self._stacks)])
