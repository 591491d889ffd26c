"""A progress bar for terminals and notebooks, and none for logs."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from kmpjax.data.arguments import one_of

_OPEN: list["Progress"] = []  # those that have a bar


def _watched() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """Counts work whose total may grow, and carries the signal to stop it."""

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
            self._bar = tqdm(
                desc="kmpjax", total=0, unit=unit, leave=False, delay=float(show == "auto")
            )

    def expect(self, count: int) -> None:
        if self._bar is not None:
            self._bar.total += count

    def done(self, count: int = 1) -> None:
        if self.stop.is_set():
            raise KeyboardInterrupt
        if self._bar is not None:
            with self._lock:
                self._bar.update(count)

    def count_compilations(self, change: int) -> None:
        if self._bar is not None:
            with self._lock:
                self._compilations += change
                self._bar.delay = 0  # a compilation is always worth a word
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


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Say on every open bar that the wait is for the compiler."""
    bars = list(_OPEN)
    for bar in bars:
        bar.count_compilations(1)
    try:
        yield
    finally:
        for bar in bars:
            bar.count_compilations(-1)
