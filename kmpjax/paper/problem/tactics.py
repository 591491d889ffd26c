"""The choices by which the paper's estimators suit their work to threads or to `vmap`.

No other module of these estimators asks whether a fit is vectorised.
"""

from typing import NamedTuple

from kmpjax.paper.problem.options import Options


class Tactics(NamedTuple):
    """The choices that differ between a fit on threads and a fit under `vmap`."""

    branchless: bool  # programs have no branch and no loop of unknown length
    few_jobs: bool  # a job has a fixed cost on the host, so small ones are merged or left out
    wide: bool  # chains run as populations of subchains. A batch's replicates make that needless.
    # Short HMC paths are more efficient, but a user who sets `draws` wants each draw to count.
    short_paths: bool

    @classmethod
    def of(cls, options: Options, in_batch: bool) -> "Tactics":
        """Return the tactics for one fit, or for one replicate of a batch."""
        vectorised, sampler = options.vectorised, options.sampler
        wide = vectorised and sampler.can_go_wide and not in_batch
        short_paths = options.draws is None and sampler.has_paths and not vectorised
        return cls(vectorised, vectorised, wide, short_paths)
