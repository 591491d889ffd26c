"""Whether the chains of a sample agree on f, sigma, beta and the bandwidth."""

from typing import NamedTuple

from kmpjax.mcmc.diagnostics import rhat_and_ess
from kmpjax.mcmc.stopping import Convergence
from kmpjax.model import cells
from kmpjax.paper.problem.curves import Evaluation
from kmpjax.paper.problem.sample import Sample

_SAME_CURVE = 0.002, 0.02  # a gap too narrow to see, beside the range of f and beside sigma


class Monitor(NamedTuple):
    """How a sample is diagnosed."""

    evaluation: Evaluation
    side: int  # points along each axis of the grid on which f is watched
    subchain_draws: int | None  # where each chain is subchains end to end, the length of one

    @classmethod
    def of(cls, evaluation: Evaluation, K: int, subchain_draws: int | None) -> "Monitor":
        side = {1: 64 * -(-K // 32), 2: max(8, K + 1), 3: max(4, K + 1)}[evaluation.basis.p]
        return cls(evaluation, side, subchain_draws)


def diagnose(monitor: Monitor, sample: Sample, _: None = None) -> tuple[None, Convergence]:
    xp, (chains, draws) = sample.width.__array_namespace__(), sample.width.shape
    grid = xp.asarray(cells.centres(monitor.side, monitor.evaluation.basis.p), sample.width.dtype)
    f, scalars = sample.function(monitor.evaluation)(grid), xp.stack([sample.sigma, sample.width])
    series = xp.concat([f, sample.draws_last(sample.beta), scalars.reshape(2, -1)])
    length = monitor.subchain_draws or draws
    whole = series.reshape(-1, chains, draws)[..., : draws - draws % length]
    # The prior may fix sigma or h, and then there is nothing to converge.
    fixed = xp.pad(xp.ptp(series[-2:], axis=1) == 0, (len(series) - 2, 0))
    rhat, ess = rhat_and_ess(whole.reshape(len(series), chains, -1, length), fixed)
    means = f.reshape(-1, chains, draws).mean(2)
    gap, span, sigma = xp.ptp(means, axis=1).max(), xp.ptp(means), sample.sigma.mean()
    modes = gap / xp.maximum(span, sigma), gap < _SAME_CURVE[0] * span + _SAME_CURVE[1] * sigma
    divergences, size = sample.divergent.sum(), xp.asarray(sample.size)
    return None, Convergence(rhat[:-1].max(), ess[:-1].min(), divergences, size, rhat[-1], *modes)
