"""Convergence diagnostics of a sample, for f, sigma, beta and the bandwidth."""

from typing import NamedTuple

from kmpjax.mcmc.diagnostics import rhat_and_ess
from kmpjax.mcmc.stopping import Convergence
from kmpjax.model import cells
from kmpjax.paper.problem.curves import Evaluation
from kmpjax.paper.problem.sample import Sample

_SAME_CURVE = 0.002, 0.02  # an invisible gap, as shares of the range of f and of sigma


class Monitor(NamedTuple):
    """The static settings with which the convergence of a sample is diagnosed."""

    evaluation: Evaluation
    side: int  # points along each axis of the grid on which f is monitored
    subchain_draws: int | None  # the length of a subchain, if each chain joins several

    @classmethod
    def of(cls, evaluation: Evaluation, K: int, subchain_draws: int | None) -> "Monitor":
        """Return the settings for a fit with K cells along each axis."""
        side = {1: 64 * -(-K // 32), 2: max(8, K + 1), 3: max(4, K + 1)}[evaluation.basis.p]
        return cls(evaluation, side, subchain_draws)


def diagnose(monitor: Monitor, sample: Sample, _: None = None) -> tuple[None, Convergence]:
    """Return the worst R-hat and ESS over f on a grid, beta and sigma, as a `Convergence`.

    The result also holds the divergences, the bandwidth's R-hat, and the gap between the chains'
    mean curves.
    """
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
    figures = Convergence(rhat[:-1].max(), ess[:-1].min(), divergences, size, rhat[-1], *modes)
    slowest = (ess[:-1].argmin() >= xp.asarray([len(f), len(series) - 2])).sum()
    return None, figures._replace(slowest=slowest)


def worst_of(convergence: Convergence) -> str:
    """Return the name of the quantity whose chains mix worst."""
    alone = not convergence._replace(nuisance_rhat=1.0).poor
    return "h" if alone else ("f", "beta", "sigma")[int(convergence.slowest)]
