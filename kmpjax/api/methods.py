"""The estimators by the names that `method` takes, with the defaults of their public functions."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from kmpjax.api import fit, index, paper
from kmpjax.api.estimator import options_among
from kmpjax.api.paper import ArrayEstimator
from kmpjax.data.arguments import one_of


class _Method(NamedTuple):
    function: Callable[..., Any]
    estimator: Callable[..., ArrayEstimator[Any, Any, Any]]


_METHODS = {
    "posterior": _Method(fit.fit, paper.posterior_estimator),
    "conjugate": _Method(fit.fit_conjugate, paper.conjugate_estimator),
    "sieve": _Method(fit.sieve_mle, paper.sieve_estimator),
    "index": _Method(index.fit_index, index.posterior_estimator),
    "sieve_index": _Method(index.sieve_index, index.sieve_estimator),
}


def completed(function: Callable[..., Any], name: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return the options with the function's defaults added, and refuse any that it lacks.

    `name` names the function in the error.
    """
    parameters = inspect.signature(function).parameters
    defaults = options_among({key: p.default for key, p in parameters.items()})
    if unknown := sorted(set(options) - set(defaults)):
        raise TypeError(f"{name} has no option {unknown[0]!r}. It has {list(defaults)}.")
    return defaults | options


def estimator_for(method: str, options: dict[str, Any]) -> ArrayEstimator[Any, Any, Any]:
    """Return the estimator that `method` names, given some options of its public function."""
    function, estimator = _METHODS[one_of("method", method, list(_METHODS))]
    given = completed(function, f"method={method!r}", options)
    return dataclasses.replace(estimator(**given), method=method, given=given)
