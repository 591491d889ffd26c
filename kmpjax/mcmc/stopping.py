"""The criteria by which chains have converged, and the rule for how long they run."""

import math
from typing import NamedTuple

import numpy as np

from kmpjax.mcmc.diagnostics import Diagnostics
from kmpjax.model.arrays import Leaf

ESS = 400  # the effective sample size at which a default fit stops, as Vehtari and others advise
POOR_RHAT, POOR_NUISANCE_RHAT = 1.03, 1.05  # above these, a fit warns
# A fit also warns with a smaller ESS, or if a larger share of its trajectories diverge.
_POOR_ESS, _POOR_DIVERGENT = 100, 0.02
# The least ESS for each subchain. Nested R-hat misses a split among the subchains of every chain.
_POOR_SUBCHAIN_ESS = 5
_HOPELESS = 0.025  # give up when even the whole budget would leave R-hat this far above one


class Convergence(NamedTuple):
    """R-hat, ESS and divergences, with the other figures on which a convergence warning rests."""

    rhat: Leaf
    ess: Leaf
    divergences: Leaf
    paths: Leaf  # the number of trajectories that could have diverged
    nuisance_rhat: Leaf = 1.0  # the R-hat of a parameter that the curve hardly depends on
    gap: Leaf = np.nan  # the widest gap between the chains' mean curves, over the curve's range
    same_curve: Leaf = False  # whether that gap is too narrow to see
    subchains: Leaf = 1  # their total, if they adapted separately and so may sit in different modes
    slowest: Leaf = 0  # a code for the kind of quantity with the least ESS

    @property
    def diagnostics(self) -> Diagnostics:
        """R-hat, ESS and divergences as plain numbers, for the user."""
        return Diagnostics(float(self.rhat), float(self.ess), int(self.divergences))

    @property
    def poor(self) -> bool:
        """Whether R-hat, the ESS or the divergences are bad enough for a warning."""
        disagree = self.rhat > POOR_RHAT or self.nuisance_rhat > POOR_NUISANCE_RHAT
        diverge = self.divergences > _POOR_DIVERGENT * self.paths
        few = self.ess < max(_POOR_ESS, _POOR_SUBCHAIN_ESS * self.subchains)
        return bool(disagree or diverge or few)

    @classmethod
    def worst(cls, runs: list["Convergence"]) -> "Convergence":
        """Return the worst value of each field over several runs."""
        worse = max, min, max, min, max, max, min, max, max
        return cls(*(pick(values) for pick, *values in zip(worse, *runs, strict=True)))


def shortfall(rhat: float, ess: float, aim: float) -> float:
    """Return the factor by which the draws must grow to reach `ESS` and an R-hat of `aim`.

    R-hat - 1 falls like 1 / draws, but it is noisy, so its square root is used.
    """
    return max(ESS / ess, ((min(max(rhat, 1), 2) - 1) / (aim - 1)) ** 0.5)


class StoppingRule(NamedTuple):
    """The rule by which chains with no set length grow and stop. Draws are counted per chain."""

    rhat: float  # the R-hat that the chains must reach
    unit: int  # chains grow by multiples of this, so that similar fits share their programs
    most: int  # the most draws
    patience: int  # the number of draws within which the chains must look able to agree
    grace: int = 0  # chains are not given up until they have more draws than this
    # The least and the greatest factor by which one extension multiplies the draws.
    growth: tuple[float, float] = (1.25, 1.5)
    margin: float = 1.0  # a factor on the draws that seem needed, if another extension is costly

    def is_hopeless(self, convergence: Convergence, draws: int) -> bool:
        """Return whether the chains look unable to agree even with `patience` draws.

        The forecast takes R-hat - 1 to fall like 1 / draws, as it does unless the chains sit in
        different modes.
        """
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
    """Return the draws per chain that give about the total of four chains with `draws` each.

    The result is a whole multiple of `draws`, so three or more chains each take `draws`.
    """
    return draws * max(4 // chains, 1)
