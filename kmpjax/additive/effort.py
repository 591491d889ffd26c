"""Where a default fit spends its sweeps, once it has seen what its first draws lack."""

import math
from typing import NamedTuple

from kmpjax.additive.diagnosis import Diagnosis
from kmpjax.mcmc.stopping import ESS

RHAT = 1.02  # what a default fit runs until
_FEWEST_VISITS = 0.25


def _needs(diagnosis: Diagnosis) -> dict[str, float]:
    """How many times its draws each term needs. R-hat - 1 falls like 1 / draws, but is noisier."""
    excess = lambda rhat: (min(max(rhat, 1), 2) - 1) / (RHAT - 1)
    return {
        name: max(ESS / ess, excess(diagnosis.rhat[name]) ** 0.5)
        for name, ess in diagnosis.ess.items()
    }


class Growth(NamedTuple):
    """How far each chain goes on."""

    unit: int  # it grows by multiples of this many draws
    margin: float  # over what it seems to need, where another turn would be dear
    most: float  # times its draws, in one turn

    def next_draws(self, diagnosis: Diagnosis, draws: int) -> int:
        factor = min(self.margin * max(_needs(diagnosis).values()), self.most)
        return draws + self.unit * max(math.ceil((factor - 1) * draws / self.unit), 1)


def visits(diagnosis: Diagnosis, total: int) -> dict[str, float]:
    """The share of the sweeps in which each term must move, to keep up with the slowest.

    Moving in a share v of them raises an autocorrelation time t to (t + 1) / v - 1 at most.
    """
    times = {name: need * total / ESS for name, need in _needs(diagnosis).items()}
    slowest = max(times.values())
    return {name: max((t + 1) / (slowest + 1), _FEWEST_VISITS) for name, t in times.items()}
