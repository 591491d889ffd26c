"""The library's warnings. Each has its own class, so that it can be filtered."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_MUTED = ContextVar("muted", default=False)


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
def muted(whether: bool = True) -> Iterator[None]:
    """Give no warning from this thread. The filters of `warnings` are shared by all threads."""
    token = _MUTED.set(whether)
    try:
        yield
    finally:
        _MUTED.reset(token)


def warn(message: str, category: type[KMPWarning]) -> None:
    """Warn, pointing at the first caller outside the package."""
    if _MUTED.get():
        return
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
