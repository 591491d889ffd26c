"""The library's warnings. Each has its own class, so that it can be filtered."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar

Held = dict[str, str]  # messages, keyed by the warning's class and the function that issued it
_HELD = ContextVar[Held | None]("held", default=None)


class KMPWarning(UserWarning):
    """The base of every warning from kmpjax."""


class ConvergenceWarning(KMPWarning):
    """A sampler or an optimiser has not converged, or a replicate has failed."""


class CompressionWarning(KMPWarning):
    """The compressed likelihood is measurably different from the exact one."""


class DataWarning(KMPWarning):
    """The data can be fitted, but suit the model badly."""


class ExtrapolationWarning(KMPWarning):
    """A prediction lies outside the domain of the fit, or far from any of its rows."""


class SelectionWarning(KMPWarning):
    """The choice of K is in doubt."""


@contextlib.contextmanager
def held(into: Held | None = None) -> Iterator[None]:
    """Suppress this thread's kmpjax warnings within a block, and collect them in `into` if given.

    The filters of the `warnings` module cannot do this, since all threads share them.
    """
    token = _HELD.set({} if into is None else into)
    try:
        yield
    finally:
        _HELD.reset(token)


def warn(message: str, category: type[KMPWarning]) -> None:
    """Issue a warning that points at the first caller outside the package, unless within `held`."""
    if (kept := _HELD.get()) is not None:
        cause = f"{category.__name__} {sys._getframe(1).f_code.co_qualname}"
        if message not in (earlier := kept.get(cause, "")):
            kept[cause] = f"{earlier} {message}".lstrip()
        return
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_for_batch(replicates: Sequence[Held]) -> None:
    """Issue one warning for each cause that any replicate collected, with a count of replicates."""
    categories = {category.__name__: category for category in KMPWarning.__subclasses__()}
    for cause in dict.fromkeys(cause for kept in replicates for cause in kept):
        first, *rest = (r for r, kept in enumerate(replicates) if cause in kept)
        warn(
            f"In {1 + len(rest)} of {len(replicates)} replicates, first in replicate {first}: "
            f"{replicates[first][cause]}",
            categories.get(cause.split()[0], KMPWarning),
        )
