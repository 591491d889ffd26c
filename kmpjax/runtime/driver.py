"""Runs compiled programs: on threads for a CPU, or vectorised and sharded for accelerators.

An estimator is a *plan*: a generator that yields lists of jobs and receives their outcomes. It
decides what to run and the driver decides how, so the jobs of many plans can share one batch.
"""

import contextlib
import functools
import os
import threading
from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from threadpoolctl import ThreadpoolController

from kmpjax.data.rows import bucket
from kmpjax.runtime.progress import Progress

T = TypeVar("T")


class Job(NamedTuple):
    """Repeat `carry, output = program(*static, data, carry)`. The program is a pure function."""

    program: Callable[..., tuple[Any, Any]]
    static: tuple[Any, ...]  # hashable
    data: Any
    carry: Any = None
    rounds: int = 1


class Outcome(NamedTuple):
    carry: Any
    outputs: list[Any]  # one for each round


Plan = Generator[list[Job], list[Outcome], T]


def precision(dtype: Any) -> contextlib.AbstractContextManager[Any]:
    """JAX's 64-bit mode for this thread and this block alone."""
    return jax.enable_x64(np.dtype(dtype) == np.float64)


def cast(tree: T, dtype: Any) -> T:
    """A tree of NumPy arrays, with its floats in `dtype`."""
    arrays = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda a: a.astype(dtype, copy=False) if a.dtype.kind == "f" else a, arrays)


@functools.cache
def compiled(program: Callable[..., Any], statics: int, vectorised: bool) -> Any:
    """The jitted form of a program, for one lane or for a leading axis of them."""

    @functools.wraps(program)
    def wrapped(*arguments: Any) -> Any:
        bound = functools.partial(program, *arguments[:statics])
        # The default precision of a float32 product is TF32 on a GPU and bfloat16 on a TPU.
        with jax.default_matmul_precision("highest"):
            return (jax.vmap(bound) if vectorised else bound)(*arguments[statics:])

    del wrapped.__wrapped__
    return jax.jit(wrapped, static_argnums=range(statics))


class _OneBlasThread:
    """BLAS's own threads would fight ours for the cores, and slow small solves severalfold."""

    lock = threading.Lock()
    users = 0
    controller = staticmethod(functools.cache(ThreadpoolController))

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limiter = self.controller().limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limiter.restore_original_limits()


one_blas_thread = _OneBlasThread()
_worker = threading.local()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(
    function: Callable[[Any], T], items: Iterable[Any], per_core: int = 1
) -> Iterator[T]:
    """`map` on all cores. JAX and NumPy release the interpreter's lock while they compute."""
    if getattr(_worker, "busy", False):
        yield from map(function, items)
        return
    device = jax.default_device.value

    def work(item: Any) -> T:
        _worker.busy = True
        with jax.default_device(device):
            return function(item)

    pool = ThreadPoolExecutor(per_core * cores(), "kmpjax")
    try:
        with one_blas_thread:
            futures = [pool.submit(work, item) for item in items][::-1]
            while futures:
                while not wait(futures[-1:], 0.2).done:  # a bounded wait lets Ctrl-C through
                    pass
                yield futures.pop().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def shard(tree: T) -> T:
    """Spread the leading axis over this process's devices."""
    device = jax.default_device.value
    mesh = Mesh([device] if isinstance(device, jax.Device) else jax.local_devices(), "lanes")
    return jax.device_put(tree, NamedSharding(mesh, PartitionSpec("lanes")))


def lanes_for(count: int) -> int:
    """Round up to a size that few programs share and that the devices divide."""
    devices = jax.local_device_count()
    each = -(-count // devices)
    step = max(bucket(each) // 4, 1)
    return devices * step * -(-each // step)


def _repeat(job: Job, vectorised: bool, tick: Callable[[], None]) -> Outcome:
    program = compiled(job.program, len(job.static), vectorised)
    wide = any(np.result_type(leaf) == np.float64 for leaf in jax.tree.leaves(job.data))
    with jax.enable_x64(wide):
        data, carry = (shard if vectorised else jax.device_put)((job.data, job.carry))
        outputs = []
        for _ in range(job.rounds):
            carry, output = program(*job.static, data, carry)
            carry = shard(carry) if vectorised else carry
            outputs.append(jax.tree.map(np.asarray, output))
            tick()
        return Outcome(jax.tree.map(np.asarray, carry), outputs)


def _vectorised(jobs: Sequence[Job], progress: Progress) -> list[Outcome]:
    groups = defaultdict(list)
    for i, job in enumerate(jobs):
        shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves((job.data, job.carry)))
        groups[job.program, job.static, job.rounds, shapes].append(i)
    outcomes = {}
    for members in groups.values():
        padded = members + members[-1:] * (lanes_for(len(members)) - len(members))
        lanes = [(jobs[i].data, jobs[i].carry) for i in padded]
        data, carry = jax.tree.map(lambda *leaves: np.stack(leaves), *lanes)
        tick = functools.partial(progress.done, len(members))
        batch = _repeat(jobs[members[0]]._replace(data=data, carry=carry), True, tick)
        for lane, i in enumerate(members):
            outcomes[i] = jax.tree.map(lambda a, lane=lane: a[lane], batch)
    return [outcomes[i] for i in range(len(jobs))]


def execute(jobs: Sequence[Job], vectorised: bool, progress: Progress) -> list[Outcome]:
    progress.expect(sum(job.rounds for job in jobs))
    if vectorised:
        return _vectorised(jobs, progress)
    # With spare threads the last jobs share the cores, so that none stands idle at the end.
    return list(in_threads(lambda job: _repeat(job, False, progress.done), jobs, per_core=2))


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


def run(plan: Plan[T], vectorised: bool, progress: Progress) -> T:
    """Carry out a plan."""
    outcomes: Any = None
    with one_blas_thread:
        while True:
            try:
                jobs = plan.send(outcomes)
            except StopIteration as end:
                return end.value
            outcomes = execute(jobs, vectorised, progress)
