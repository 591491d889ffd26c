"""A clock that stops while its thread compiles, and so predicts the time of repeated work."""

import contextlib
import threading
import time
from collections.abc import Iterator

_thread = threading.local()


def now() -> float:
    """Return the seconds since an arbitrary start, less those for which the clock was paused."""
    return time.perf_counter() - getattr(_thread, "paused", 0.0)


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Stop this thread's clock for the length of a block."""
    stopped = now()
    try:
        yield
    finally:
        _thread.paused = time.perf_counter() - stopped
