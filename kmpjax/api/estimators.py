"""Each estimator as one value: checked options, and a plan from a problem to a result.

The single-fit functions and the batch functions both go through these.
"""

import dataclasses
import math
from collections.abc import Callable
from numbers import Real
from typing import Any, Generic, NamedTuple, TypeVar

from kmpjax.data.dataset import prepare, warn_if_crowded
from kmpjax.estimators import conjugate
from kmpjax.estimators.posterior.search import search
from kmpjax.estimators.sieve.search import Effort, sieve
from kmpjax.model.prior import Prior, check_bandwidth, check_bound
from kmpjax.problem import candidates
from kmpjax.problem.options import Options, integer
from kmpjax.problem.problem import Problem
from kmpjax.results.average import AveragedPosterior
from kmpjax.results.conjugate import ConjugatePosterior
from kmpjax.results.posterior import Posterior
from kmpjax.results.sieve import SieveEstimate
from kmpjax.runtime import driver
from kmpjax.runtime.driver import Plan
from kmpjax.runtime.progress import Progress

Fit = TypeVar("Fit", Posterior, SieveEstimate)
Data = tuple[Any, Any, Any, Any]  # x, y, z and the weights


class Estimator(NamedTuple, Generic[Fit]):
    options: Options
    plan: Callable[[Problem], Plan[Fit]]
    domain: Any
    missing: str
    smoothness: float | None = None

    def build_problem(self, data: Data, replicate: int | None = None) -> Problem:
        """Check the data, and join them with the options. Only a batch numbers its replicates."""
        options = dataclasses.replace(self.options, replicate=replicate or 0)
        dataset = prepare(
            data,
            domain=self.domain,
            missing=self.missing,
            standardize=options.prior.standardize,
            degree=options.degree,
            exact=options.exact,
        )
        if self.smoothness is not None:
            K = candidates.theorem_K(dataset.n, dataset.p, self.smoothness)
            options = dataclasses.replace(options, K=(K,))
        return Problem(dataset, options, in_batch=replicate is not None)

    def fit(self, data: Data, progress: Any) -> Fit:
        with Progress(progress) as bar:
            problem = self.build_problem(data)
            result = driver.run(self.plan(problem), self.options.vectorised, bar)
        warn_if_crowded(problem.data, max(result.scores))
        result._warn()
        return result


def _check_smoothness(smoothness: Any, K: Any) -> float | None:
    if smoothness is None:
        return None
    if K is not None:
        raise ValueError("Give K or smoothness, not both: smoothness sets K.")
    if not isinstance(smoothness, Real) or not 0 < float(smoothness) < math.inf:
        raise ValueError(f"smoothness must be a positive number, not {smoothness!r}.")
    return float(smoothness)


def posterior_estimator(domain: Any, missing: str, **options: Any) -> Estimator[Posterior]:
    def plan(problem: Problem) -> Plan[Posterior]:
        kind = AveragedPosterior if problem.options.select == "average" else Posterior
        return kind(problem, (yield from search(problem)))

    return Estimator(Options.checked(**options), plan, domain, missing)


def conjugate_estimator(
    domain: Any, missing: str, smoothness: Any, prior: Any, **options: Any
) -> Estimator[Posterior]:
    if not (prior is None or isinstance(prior, Prior)):
        raise ValueError(f"The conjugate model's prior must be None or a Prior, not {prior!r}.")
    prior, usual = prior or Prior(), Prior()
    fields = ("coef_scale", "coef_bound", "beta_scale", "bandwidth", "sigma")
    if idle := [name for name in fields if getattr(prior, name) != getattr(usual, name)]:
        raise ValueError(
            f"The prior's {idle} have no meaning in the conjugate model, which fixes Kh = 2 and "
            "gives each coefficient the sd n * sigma. Only noise can be set."
        )

    def plan(problem: Problem) -> Plan[Posterior]:
        return ConjugatePosterior(problem, *(yield from conjugate.choose(problem)))

    unbounded = prior.replace(coef_bound=None, bandwidth=(conjugate.WIDTH,) * 2)
    checked = Options.checked(prior=unbounded, **options)
    return Estimator(checked, plan, domain, missing, _check_smoothness(smoothness, options["K"]))


def sieve_estimator(
    domain: Any,
    missing: str,
    smoothness: Any,
    coef_bound: Any,
    bandwidth: Any,
    optimizer: Any,
    starts: Any,
    **options: Any,
) -> Estimator[SieveEstimate]:
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.05), not {optimizer!r}."
        )
    effort = Effort(optimizer, None if starts is None else integer("starts", starts, 1))
    # The prior only carries the sieve's constraints. A bound is in the units of y as given.
    bound = check_bound(coef_bound)
    constraints = Prior(
        coef_scale=1e3 if math.isinf(bound) else bound,
        coef_bound=bound,
        bandwidth=check_bandwidth(bandwidth),
        noise=(0.01, 1e-10 * (1 if math.isinf(bound) else min(bound**2, 1))),
        standardize=math.isinf(bound),
    )

    def plan(problem: Problem) -> Plan[SieveEstimate]:
        return SieveEstimate(problem, (yield from sieve(problem, effort)))

    checked = Options.checked(prior=constraints, **options)
    return Estimator(checked, plan, domain, missing, _check_smoothness(smoothness, options["K"]))
