"""How the paper's estimators arrange their work. They ask for the route here, and nowhere else."""

from typing import NamedTuple

from kmpjax.paper.problem.options import Options


class Tactics(NamedTuple):
    """The choices that differ between threads and `vmap`."""

    branchless: bool  # programs have no branch and no loop of unknown length
    few_jobs: bool  # a job has a fixed cost on the host, so small ones are merged or left out
    wide: bool  # chains run as populations. A batch is wide already, by its replicates.
    # They are the more efficient, but a user who sets the draws wants each draw to count.
    short_paths: bool

    @classmethod
    def of(cls, options: Options, in_batch: bool) -> "Tactics":
        """Return the tactics for one fit, or for one replicate of a batch."""
        vectorised, sampler = options.vectorised, options.sampler
        wide = vectorised and sampler.can_go_wide and not in_batch
        short_paths = options.draws is None and sampler.has_paths and not vectorised
        return cls(vectorised, vectorised, wide, short_paths)
