"""The rule by which a default fit spends its later sweeps on the terms that mix slowest."""

from kmpjax.additive.sweep.diagnosis import Diagnosis
from kmpjax.mcmc.stopping import ESS, shortfall

RHAT = 1.02  # the R-hat that a default fit runs until
_FEWEST_VISITS = 0.25


def visits(diagnosis: Diagnosis, total: int) -> dict[str, float]:
    """Return the share of the sweeps in which each term must move, to keep up with the slowest.

    `total` counts the draws of all the chains. Moving in a share v of the sweeps raises an
    autocorrelation time t to (t + 1) / v - 1 at most.
    """
    needs = {
        name: shortfall(diagnosis.rhat[name], ess, RHAT) for name, ess in diagnosis.ess.items()
    }
    times = {name: need * total / ESS for name, need in needs.items()}
    slowest = max(times.values())
    return {name: max((t + 1) / (slowest + 1), _FEWEST_VISITS) for name, t in times.items()}
