"""Whether chains have converged, and the one rule for how long they run."""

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


class StoppingRule(NamedTuple):
    """When chains with no set length stop. Draws are counted for each chain."""

    rhat: float  # what they run until
    unit: int  # they grow by multiples of it, so that like fits share their programs
    most: int
    patience: int  # the budget within which they must look able to agree
    grace: int = 0  # until they have more draws than this, they are not given up

    def is_hopeless(self, convergence: Convergence, draws: int) -> bool:
        """R-hat - 1 falls like 1 / draws, unless the chains sit in different modes."""
        left = (convergence.rhat - 1) * draws / self.patience
        return bool(draws > self.grace and left > _HOPELESS)

    def stops(self, convergence: Convergence, draws: int) -> bool:
        """Whether the chains have converged, or further draws are in vain."""
        agree = convergence.rhat <= self.rhat and convergence.nuisance_rhat <= POOR_NUISANCE_RHAT
        converged = agree and convergence.ess >= ESS
        return bool(converged or draws >= self.most or self.is_hopeless(convergence, draws))

    def next_draws(self, convergence: Convergence, draws: int) -> int | None:
        """How far to run next, unless the chains stop."""
        if self.stops(convergence, draws):
            return None
        growth = 2 / 3 if convergence.ess < ESS / 2 else 1 / 3
        return min(draws + self.unit * max(int(growth * draws / self.unit), 1), self.most)


def for_each_chain(draws: int, chains: int) -> int:
    """What each of some chains must take, for the total that four would reach with `draws`."""
    return draws * max(4 // chains, 1)
