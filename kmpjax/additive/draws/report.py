"""An algorithm's report on its draws. A file stores it, so that loading recomputes nothing."""

from typing import NamedTuple

from kmpjax.mcmc.diagnostics import Diagnostics, ErrorEstimate


class AlgorithmReport(NamedTuple):
    """An algorithm's own account of how far its draws can be trusted."""

    algorithm: str
    dtype: str
    diagnostics: Diagnostics | ErrorEstimate
    headline: str  # a line of the summary
    warning: str | None  # the text of a `ConvergenceWarning`, unless the draws are good
    worst: str = ""  # the term or the parameter whose draws are the least trustworthy
