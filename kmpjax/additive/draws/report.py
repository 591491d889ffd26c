"""What an algorithm says of the draws that it made. A file holds this, so nothing is recomputed."""

from typing import NamedTuple

from kmpjax.mcmc.diagnostics import Diagnostics


class AlgorithmReport(NamedTuple):
    """An algorithm's own account of how far its draws can be trusted."""

    algorithm: str
    dtype: str
    diagnostics: Diagnostics
    headline: str  # a line of the summary
    warning: str | None  # the text of a `ConvergenceWarning`, unless the draws are good
