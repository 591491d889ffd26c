"""Fit a chunk of replicates and keep their digests. A failure is a message, and stops no other."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kmpjax.api import estimators as _estimators
from kmpjax.api import fit as _fit
from kmpjax.api.estimators import Data, Estimator
from kmpjax.batch.summary import ReplicateSummary, Request, digest
from kmpjax.problem.options import one_of
from kmpjax.runtime import driver
from kmpjax.runtime.driver import Plan
from kmpjax.runtime.progress import Progress

_METHODS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "posterior": (_fit.fit, _estimators.posterior_estimator),
    "conjugate": (_fit.fit_conjugate, _estimators.conjugate_estimator),
    "sieve": (_fit.sieve_mle, _estimators.sieve_estimator),
}


def with_defaults(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """The options of a method, completed from the signature of its function."""
    function = _METHODS[one_of("method", method, list(_METHODS))][0]
    parameters = inspect.signature(function).parameters
    defaults = _fit.options_of({name: each.default for name, each in parameters.items()})
    if unknown := sorted(set(options) - set(defaults)):
        raise TypeError(f"method={method!r} has no option {unknown[0]!r}. It has {list(defaults)}.")
    return defaults | options


def estimator_for(method: str, options: dict[str, Any]) -> Estimator[Any]:
    complete = with_defaults(method, options)
    return _METHODS[method][1](**complete)


def _plan(
    estimator: Estimator[Any], data: Data, replicate: int, request: Request
) -> Plan[ReplicateSummary | str]:
    try:
        fit = yield from estimator.plan(estimator.build_problem(data, replicate))
        return digest(fit, request)
    except (ValueError, FloatingPointError, np.linalg.LinAlgError) as error:
        return str(error) or type(error).__name__


def fit_each(
    estimator: Estimator[Any],
    source: Callable[[int], Data],
    replicates: Sequence[int],
    request: Request,
    progress: Progress,
) -> list[ReplicateSummary | str]:
    """Run the estimator's own plan on each replicate, sharing the cores or the compiled batches."""
    quiet = Progress(stop=progress.stop)
    plans = [_plan(estimator, source(r), r, request) for r in replicates]
    if estimator.options.vectorised:
        digests = driver.run(driver.together(plans), True, quiet)
        progress.done(len(plans))
        return digests

    def one(plan: Plan[ReplicateSummary | str]) -> ReplicateSummary | str:
        found = driver.run(plan, False, quiet)
        progress.done()
        return found

    return list(driver.in_threads(one, plans) if len(plans) > 1 else map(one, plans))
