"""The estimators of a curve in x with a linear part in z, built from the user's options."""

import dataclasses
import functools
import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

from kmpjax.api import fingerprint
from kmpjax.api.estimator import BatchEstimator, Checked, Findings, Fit
from kmpjax.data.arguments import integer
from kmpjax.data.columns import Table
from kmpjax.data.containers import shape_of
from kmpjax.data.dataset import Data, dataset_of
from kmpjax.model.prior import Prior, check_bandwidth, check_bound
from kmpjax.paper import conjugate
from kmpjax.paper.conjugate import ConjugateFit
from kmpjax.paper.posterior import priors
from kmpjax.paper.posterior.search import Search, search
from kmpjax.paper.problem import candidates
from kmpjax.paper.problem.options import Options
from kmpjax.paper.problem.problem import Problem
from kmpjax.paper.results import schema
from kmpjax.paper.results.average import AveragedPosterior
from kmpjax.paper.results.conjugate import ConjugatePosterior
from kmpjax.paper.results.posterior import Posterior
from kmpjax.paper.results.sieve import SieveEstimate
from kmpjax.paper.sieve.search import Effort, Estimate, sieve
from kmpjax.runtime.plans import Plan


class Reading(NamedTuple):
    """The options that say how data are read."""

    domain: Any
    missing: str
    smoothness: float | None = None  # sets K from n


@dataclasses.dataclass
class ArrayEstimator(BatchEstimator[Checked, Findings, Fit]):
    """An estimator whose data are x, y, z and weights."""

    options: Options
    given: dict[str, Any] = dataclasses.field(default_factory=dict, kw_only=True)  # by the user

    def data_set(self, simulated: Any) -> Data:
        if not isinstance(simulated, tuple | list) or len(simulated) not in (2, 3):
            raise ValueError("simulate must return (x, y) or (x, y, z), or with a formula a frame.")
        return Data(*simulated)

    def size(self, data: Data) -> int:
        return math.prod(shape_of(data.y))

    def tables(self, data: Data) -> list[Table]:
        return list(data.tables().values())

    def settings(self, first: Data) -> dict[str, Any]:
        checked = schema.pack_options(self.options)
        checked["seed"] = checked.pop("key")
        return fingerprint.of_options(checked, self.given) | fingerprint.of_data(first)


@dataclasses.dataclass
class CurveEstimator(ArrayEstimator[Problem, Findings, Fit]):
    """The estimator behind `fit`, `fit_conjugate` and `sieve_mle`."""

    reading: Reading
    search: Callable[[Problem], Plan[Findings]]
    wrap: Callable[[Problem, Findings], Fit]
    may_reside: bool = False  # whether a replicate may keep its arrays on the devices

    def prepare(self, data: Data) -> Problem:
        options = self.options
        dataset = dataset_of(
            data,
            domain=self.reading.domain,
            missing=self.reading.missing,
            standardize=options.prior.standardize,
            degree=options.degree,
            exact=options.exact,
        )
        if self.reading.smoothness is not None:
            K = candidates.theorem_K(dataset.n, dataset.p, self.reading.smoothness)
            options = dataclasses.replace(options, K=(K,))
        return Problem(dataset, options, self.in_batch, self.may_reside)

    def plan(self, checked: Problem) -> Plan[Findings]:
        return self.search(checked)

    def result(self, checked: Problem, findings: Findings) -> Fit:
        return self.wrap(checked, findings)

    def resides(self, checked: Problem) -> bool:
        return checked.resident


def check_smoothness(smoothness: Any, K: Any) -> float | None:
    """Return the smoothness as a float, or None. It cannot be given with K."""
    if smoothness is None:
        return None
    if K is not None:
        raise ValueError("Give K or smoothness, not both: smoothness sets K.")
    if not isinstance(smoothness, Real) or not 0 < float(smoothness) < math.inf:
        raise ValueError(f"smoothness must be a positive number, not {smoothness!r}.")
    return float(smoothness)


def check_effort(optimizer: Any, starts: Any) -> Effort:
    """Return a sieve's checked optimiser and number of starts."""
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(0.05), not {optimizer!r}."
        )
    return Effort(optimizer, None if starts is None else integer("starts", starts, 1))


def posterior_estimator(
    *, domain: Any, missing: str, prior: Any, **options: Any
) -> CurveEstimator[Search, Posterior]:
    """Return the estimator for the options of `fit`."""
    numbers, family = priors.resolve(prior)
    checked = Options.checked(prior=numbers, prior_family=family.name, **options)
    family.check(checked)
    result = AveragedPosterior if checked.select == "average" else Posterior
    return CurveEstimator(checked, Reading(domain, missing), search, result)


def conjugate_estimator(
    *, domain: Any, missing: str, smoothness: Any, prior: Any, **options: Any
) -> CurveEstimator[ConjugateFit, Posterior]:
    """Return the estimator for the options of `fit_conjugate`."""
    if not (prior is None or isinstance(prior, Prior)):
        raise ValueError(f"The conjugate model's prior must be None or a Prior, not {prior!r}.")
    prior, usual = prior or Prior(), Prior()
    fields = ("coef_scale", "coef_bound", "beta_scale", "bandwidth", "sigma")
    if idle := [name for name in fields if getattr(prior, name) != getattr(usual, name)]:
        raise ValueError(
            f"The prior's {idle} have no meaning in the conjugate model, which fixes Kh = 2 and "
            "gives each coefficient the sd n * sigma. Only noise can be set."
        )
    unbounded = prior.replace(coef_bound=None, bandwidth=(conjugate.WIDTH,) * 2)
    checked = Options.checked(prior=unbounded, **options)
    reading = Reading(domain, missing, check_smoothness(smoothness, checked.K))
    return CurveEstimator(checked, reading, conjugate.choose, ConjugatePosterior)


def sieve_estimator(
    *,
    domain: Any,
    missing: str,
    smoothness: Any,
    coef_bound: Any,
    bandwidth: Any,
    optimizer: Any,
    starts: Any,
    **options: Any,
) -> CurveEstimator[Estimate, SieveEstimate]:
    """Return the estimator for the options of `sieve_mle`."""
    effort = check_effort(optimizer, starts)
    # The prior only carries the sieve's constraints. A bound is in the units of y as given.
    bound = check_bound(coef_bound)
    constraints = Prior(
        coef_scale=1e3 if math.isinf(bound) else bound,
        coef_bound=bound,
        bandwidth=check_bandwidth(bandwidth),
        noise=(0.01, 1e-10 * (1 if math.isinf(bound) else min(bound**2, 1))),
        standardize=math.isinf(bound),
    )
    checked = Options.checked(prior=constraints, **options)
    reading = Reading(domain, missing, check_smoothness(smoothness, checked.K))
    return CurveEstimator(checked, reading, functools.partial(sieve, effort=effort), SieveEstimate)
