"""Where a default fit spends its sweeps, once it has seen what its first draws lack."""

from kmpjax.additive.sweep.diagnosis import Diagnosis
from kmpjax.mcmc.stopping import ESS, shortfall

RHAT = 1.02  # what a default fit runs until
_FEWEST_VISITS = 0.25


def visits(diagnosis: Diagnosis, total: int) -> dict[str, float]:
    """The share of the sweeps in which each term must move, to keep up with the slowest.

    Moving in a share v of them raises an autocorrelation time t to (t + 1) / v - 1 at most.
    """
    needs = {
        name: shortfall(diagnosis.rhat[name], ess, RHAT) for name, ess in diagnosis.ess.items()
    }
    times = {name: need * total / ESS for name, need in needs.items()}
    slowest = max(times.values())
    return {name: max((t + 1) / (slowest + 1), _FEWEST_VISITS) for name, t in times.items()}
