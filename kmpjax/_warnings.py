"""The library's warnings. Each has its own class, so that it can be filtered."""

import os
import sys
import warnings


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


def warn(message: str, category: type[KMPWarning]) -> None:
    """Warn, pointing at the first caller outside the package."""
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
