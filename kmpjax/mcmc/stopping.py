"""Whether chains have converged, and the one rule for how long they run."""

import math
from typing import NamedTuple

import numpy as np

from kmpjax.mcmc.diagnostics import Diagnostics
from kmpjax.model.arrays import Leaf

ESS = 400  # what a default fit runs until, as Vehtari and others advise
POOR_RHAT, POOR_NUISANCE_RHAT = 1.03, 1.05  # above these, a fit warns
_POOR_ESS, _POOR_DIVERGENT = 100, 0.02  # and so it does with fewer effective draws, or this share
_POOR_SUBCHAIN_ESS = 5  # nested R-hat is blind to a split among the subchains of every chain
_HOPELESS = 0.025  # give up when even the whole budget would leave R-hat this far above one


class Convergence(NamedTuple):
    """The fields of `Diagnostics`, and what else a warning rests on."""

    rhat: Leaf
    ess: Leaf
    divergences: Leaf
    paths: Leaf  # how many could have diverged
    nuisance_rhat: Leaf = 1.0  # of a parameter that the curve hardly depends on
    gap: Leaf = np.nan  # the widest between the chains' mean curves, over the curve's range
    same_curve: Leaf = False  # whether that gap is too narrow to see
    subchains: Leaf = 1  # in all, if they adapted apart and so may sit in different modes

    @property
    def diagnostics(self) -> Diagnostics:
        return Diagnostics(float(self.rhat), float(self.ess), int(self.divergences))

    @property
    def poor(self) -> bool:
        disagree = self.rhat > POOR_RHAT or self.nuisance_rhat > POOR_NUISANCE_RHAT
        diverge = self.divergences > _POOR_DIVERGENT * self.paths
        few = self.ess < max(_POOR_ESS, _POOR_SUBCHAIN_ESS * self.subchains)
        return bool(disagree or diverge or few)

    @classmethod
    def worst(cls, runs: list["Convergence"]) -> "Convergence":
        worse = max, min, max, min, max, max, min, max
        return cls(*(pick(values) for pick, *values in zip(worse, *runs, strict=True)))


def shortfall(rhat: float, ess: float, aim: float) -> float:
    """Return the factor by which the draws must grow to reach `ESS` and an R-hat of `aim`.

    R-hat - 1 falls like 1 / draws, but it is noisy, so its square root is used.
    """
    return max(ESS / ess, ((min(max(rhat, 1), 2) - 1) / (aim - 1)) ** 0.5)


class StoppingRule(NamedTuple):
    """When chains with no set length stop. Draws are counted for each chain."""

    rhat: float  # what they run until
    unit: int  # they grow by multiples of it, so that like fits share their programs
    most: int
    patience: int  # the budget within which they must look able to agree
    grace: int = 0  # until they have more draws than this, they are not given up
    growth: tuple[float, float] = (
        1.25,
        1.5,
    )  # the least and the most factor on their draws in a turn
    margin: float = 1.0  # over the draws that they seem to need, where another turn would be costly

    def is_hopeless(self, convergence: Convergence, draws: int) -> bool:
        """R-hat - 1 falls like 1 / draws, unless the chains sit in different modes."""
        left = (convergence.rhat - 1) * draws / self.patience
        return bool(draws > self.grace and left > _HOPELESS)

    def next_draws(self, convergence: Convergence, draws: int) -> int | None:
        """Return the number of draws to run to next, or None if the chains stop."""
        agree = convergence.rhat <= self.rhat and convergence.nuisance_rhat <= POOR_NUISANCE_RHAT
        converged = agree and convergence.ess >= ESS
        if converged or draws >= self.most or self.is_hopeless(convergence, draws):
            return None
        needed = self.margin * shortfall(convergence.rhat, convergence.ess, self.rhat)
        more = (np.clip(needed, *self.growth) - 1) * draws
        return min(draws + self.unit * max(math.ceil(more / self.unit - 1e-9), 1), self.most)


def for_each_chain(draws: int, chains: int) -> int:
    """What each of some chains must take, for the total that four would reach with `draws`."""
    return draws * max(4 // chains, 1)
