"""Threads on the cores that this process may use."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import joblib
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it can be limited)
from threadpoolctl import ThreadpoolController

from kmpjax.data.arguments import integer

T = TypeVar("T")


class _OneBlasThread:
    """A context manager that limits BLAS to one thread while any thread is inside it.

    BLAS's own threads would compete with ours for the cores, and slow small solves severalfold.
    """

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


def thread_count(per_core: int = 1) -> int:
    """Return `per_core` threads for each core within the CPU quota, at most `KMPJAX_THREADS`."""
    count = per_core * joblib.cpu_count()
    if cap := os.environ.get("KMPJAX_THREADS", "").strip():
        count = min(count, integer("KMPJAX_THREADS", int(cap) if cap.isdecimal() else cap, 1))
    return count


@contextlib.contextmanager
def serially() -> Iterator[None]:
    """Make `in_threads` run its items one after another, in this thread and block."""
    before, _worker.busy = getattr(_worker, "busy", False), True
    try:
        yield
    finally:
        _worker.busy = before


def in_threads(
    function: Callable[[Any], T], items: Iterable[Any], per_core: int = 1
) -> Iterator[T]:
    """Yield `function(item)` for each item in order, computed on `per_core` threads for each core.

    JAX and NumPy release the interpreter's lock while they compute. A call from within a worker
    thread runs serially.
    """
    if getattr(_worker, "busy", False):
        yield from map(function, items)
        return
    device = jax.default_device.value

    def work(item: Any) -> T:
        _worker.busy = True
        with jax.default_device(device):
            return function(item)

    pool = ThreadPoolExecutor(thread_count(per_core), "kmpjax")
    try:
        with one_blas_thread:
            futures = [pool.submit(work, item) for item in items][::-1]
            while futures:
                while not wait(futures[-1:], 0.2).done:  # a bounded wait lets Ctrl-C through
                    pass
                yield futures.pop().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
