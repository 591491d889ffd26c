"""The families of priors that `fit` takes, each with its defaults and its marginal posterior."""

from typing import Any, Protocol

from kmpjax.data import limits
from kmpjax.model.adaptive import WIDTH
from kmpjax.model.prior import Prior
from kmpjax.paper.gaussian.tiles import Layout
from kmpjax.paper.posterior import adaptive, knots
from kmpjax.paper.posterior.marginal_model import MarginalModel
from kmpjax.paper.problem.options import Options
from kmpjax.paper.problem.problem import Problem
from kmpjax.paper.samplers.marginal import PaperMarginal
from kmpjax.runtime.plans import Plan

_ROOMS = 32, 128, 256  # the K to pad to: each needs a compiled program, and padding costs little


class PriorFamily(Protocol):
    """A kind of prior for `fit`, which chooses the candidates for K and builds their posteriors."""

    name: str
    label: str  # for a summary
    rhat: float  # the R-hat at which a default fit may stop
    least_batches: int  # the fewest batches of draws in a default fit
    most_cheap_K: int  # past it, a default fit gives up sooner on chains that disagree
    learns_kernels: bool  # whether mu and h are sampled, and xi is bounded

    def check(self, options: Options) -> None:
        """Refuse `options` that have no meaning under this prior, by raising ValueError."""

    def first_candidates(self, problem: Problem) -> Plan[list[int]]:
        """Return the values of K to try first for `problem`."""

    def wider(self, problem: Problem, scores: dict[int, float]) -> list[int]:
        """Return larger values of K to try for `problem`, if any, given the `scores` so far."""

    def prepare(self, problem: Problem, K: int, largest: int, parts: int) -> Plan[MarginalModel]:
        """Return the marginal posterior for K, when the largest candidate is `largest`.

        The rows of each cell of `problem` are compressed in `parts` pieces.
        """


def _work(problem: Problem, layout: Layout, parts: int) -> int:
    rows = layout.cells * problem.nodes * parts if problem.compressible else 2 * problem.data.n
    dense = 0 if layout.banded else (layout.slots * layout.basis.terms) ** 3
    return rows * (len(layout.window) * layout.basis.terms) ** 2 + dense


class PaperFamily:
    """The prior of Xie and Xu, with random kernels and independent truncated normal xi."""

    name, label, rhat, least_batches = "paper", "", 1.01, 3
    most_cheap_K, learns_kernels = 16, True

    def check(self, options: Options) -> None:
        """Accept all options, since each has a meaning under the paper's prior."""

    def first_candidates(self, problem: Problem) -> Plan[list[int]]:
        yield from ()
        return [1] if self._needs_no_cells(problem) else problem.first_candidates()

    def wider(self, problem: Problem, scores: dict[int, float]) -> list[int]:
        return [] if self._needs_no_cells(problem) else problem.wider(scores)

    def _needs_no_cells(self, problem: Problem) -> bool:
        """Return whether no K was given and a single polynomial fits y exactly.

        Scores would then differ among K only by their Monte Carlo error.
        """
        return not problem.options.K and problem.is_polynomial

    def prepare(self, problem: Problem, K: int, largest: int, parts: int) -> Plan[MarginalModel]:
        layout, target, units = yield from problem.prepare(K, problem.room(largest, _ROOMS), parts)
        return MarginalModel(
            PaperMarginal(layout), target, units, _work(problem, layout, parts), 10
        )


class AdaptiveFamily:
    """The adaptive prior, which fixes the kernels and learns where the curve is rough."""

    name, label, rhat, least_batches = "adaptive", ", adaptive prior", 1.02, 2
    most_cheap_K, learns_kernels = knots.SIZES[0], False

    def check(self, options: Options) -> None:
        if not options.sampler.takes_any_prior:
            raise ValueError(
                f'sampler="{options.sampler.name}" has no meaning with prior="adaptive". Use '
                '"collapsed".'
            )
        if options.select == "average":
            raise ValueError(
                'select="average" has no meaning with prior="adaptive", which puts no prior on K '
                'and learns the smoothness itself. Use "dic", "waic" or "loo".'
            )
        if (K := options.K) and not 2 <= min(K) <= max(K) <= limits.MOST_ADAPTIVE_K:
            raise ValueError(
                'With prior="adaptive", K must be from 2 to the limit of '
                f"{limits.MOST_ADAPTIVE_K}, not {list(K)}. Use K=None to let the data choose."
            )

    def first_candidates(self, problem: Problem) -> Plan[list[int]]:
        if problem.data.p > 2:
            raise ValueError(
                f'prior="adaptive" needs one column of x or two, but x has {problem.data.p}. Use '
                "gam or the default prior, or move columns into z."
            )
        if problem.data.p == 2:
            K, advice = max(problem.options.K or [0]), "Use a smaller K."
            limits.check_count(K, limits.MOST_SURFACE_K, "cells along each axis", advice)
        return list(problem.options.K or [(yield from knots.default_K(problem))])

    def wider(self, problem: Problem, scores: dict[int, float]) -> list[int]:
        return []

    def prepare(self, problem: Problem, K: int, largest: int, parts: int) -> Plan[MarginalModel]:
        return adaptive.prepare(problem, K, parts)


PRIOR_FAMILIES: dict[str, PriorFamily] = {"paper": PaperFamily(), "adaptive": AdaptiveFamily()}


def family_of(options: Options) -> PriorFamily:
    """Return the prior family that `options` names."""
    return PRIOR_FAMILIES[options.prior_family]


def resolve(prior: Any) -> tuple[Prior, PriorFamily]:
    """Return the hyperparameters and the family that the user's `prior` argument stands for."""
    if isinstance(prior, str) and prior == "adaptive":
        return Prior(bandwidth=(WIDTH, WIDTH)), PRIOR_FAMILIES["adaptive"]
    if not (prior is None or isinstance(prior, Prior)):
        raise ValueError(f"prior must be None, a Prior or 'adaptive', not {prior!r}.")
    return prior or Prior(), PRIOR_FAMILIES["paper"]
