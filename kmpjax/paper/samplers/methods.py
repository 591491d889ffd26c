"""The samplers that the user can name, each with its defaults and its transition kernel."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from kmpjax.mcmc import population
from kmpjax.mcmc.sampler import AnySampler
from kmpjax.paper.gaussian.compress import NODES
from kmpjax.paper.samplers.collapsed import Collapsed, Marginal
from kmpjax.paper.samplers.gibbs import Gibbs
from kmpjax.paper.samplers.tempering import LEVELS


class Demands(NamedTuple):
    """The features that one candidate K needs from its transition kernel."""

    tempered: bool
    bounded: bool  # whether coefficients have been seen to press on the bound
    wide: bool  # whether its chains are a population
    num_integration_steps: int  # where paths have a fixed length


@dataclass(frozen=True)
class CollapsedMethod:
    """The settings of the collapsed sampler, with or without tempering."""

    name: str = "collapsed"
    always_tempered: bool = False
    remedy: str | None = 'use sampler="tempered", which crosses between modes'

    batch = 100  # the unit in which default numbers of steps are counted
    has_paths = True
    can_temper = True
    can_go_wide = True  # whether it forgets its start soon enough for short chains
    takes_any_prior = True
    strips = False
    skips_padding = True
    thinning = 1  # closer draws than this add cost to an estimate, and no precision

    def nodes(self, n: int) -> int:
        """Return the number of quadrature nodes in each part of a cell, for n observations."""
        return NODES

    def kernel(self, marginal: Marginal[Any, Any], demands: Demands) -> AnySampler:
        """Return the collapsed transition kernel for `marginal` that meets `demands`."""
        levels, share = (LEVELS, 2) if demands.tempered else (1, 1)  # swaps also mix
        if not marginal.layout.branchless:
            return Collapsed(marginal, levels)
        axis = population.AXIS if demands.wide else None
        return Collapsed(marginal, levels, demands.num_integration_steps // share, axis)

    def steps_in_a_call(self, work: int, demands: Demands) -> int:
        """Return the steps in one compiled call, few enough for Ctrl-C and progress to be prompt.

        `work` is the number of multiplications in one evaluation of the density.
        """
        choices = (25, 5) if demands.wide else (50, 10, 2)
        return next((steps for steps in choices if 20 * steps * work < 1.5e9), 1)


@dataclass(frozen=True)
class GibbsMethod:
    """The settings of the Gibbs sampler."""

    name: str = "gibbs"
    always_tempered: bool = False
    remedy: str | None = 'use sampler="collapsed", which mixes far better'

    batch = 1000
    has_paths = False
    can_temper = False
    can_go_wide = False
    takes_any_prior = False
    strips = True
    skips_padding = False
    thinning = 5

    def nodes(self, n: int) -> int:
        """Return the number of quadrature nodes in each part of a cell, for n observations."""
        # The error of compression grows with n. Where it is small, fewer nodes will do.
        return 16 if n <= 2000 else NODES

    def kernel(self, marginal: Marginal[Any, Any], demands: Demands) -> AnySampler:
        """Return the Gibbs transition kernel for the layout of `marginal` that meets `demands`."""
        return Gibbs(marginal.layout, demands.bounded or not marginal.layout.branchless)

    def steps_in_a_call(self, work: int, demands: Demands) -> int:
        """Return the sweeps in one compiled call, given the multiplications `work` in one solve."""
        return next((steps for steps in (200, 50, 10, 2) if steps * work < 1.5e9), 1)


Method = CollapsedMethod | GibbsMethod
METHODS: dict[str, Method] = {
    method.name: method
    for method in (CollapsedMethod(), GibbsMethod(), CollapsedMethod("tempered", True, None))
}
