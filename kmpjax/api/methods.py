"""The estimators by the names that `method` takes, with the defaults of their public functions."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from kmpjax.api import fit, paper
from kmpjax.api.paper import CurveEstimator
from kmpjax.data.arguments import one_of

_NOT_OPTIONS = ("x", "y", "z", "weights", "progress")


class _Method(NamedTuple):
    function: Callable[..., Any]
    estimator: Callable[..., CurveEstimator[Any, Any]]


_METHODS = {
    "posterior": _Method(fit.fit, paper.posterior_estimator),
    "conjugate": _Method(fit.fit_conjugate, paper.conjugate_estimator),
    "sieve": _Method(fit.sieve_mle, paper.sieve_estimator),
}


def with_defaults(method: str, options: dict[str, Any]) -> dict[str, Any]:
    """The options of a method, completed from the signature of its function."""
    function = _METHODS[one_of("method", method, list(_METHODS))].function
    parameters = inspect.signature(function).parameters
    defaults = {
        name: parameter.default
        for name, parameter in parameters.items()
        if name not in _NOT_OPTIONS
    }
    if unknown := sorted(set(options) - set(defaults)):
        raise TypeError(f"method={method!r} has no option {unknown[0]!r}. It has {list(defaults)}.")
    return defaults | options


def estimator_for(method: str, options: dict[str, Any]) -> CurveEstimator[Any, Any]:
    complete = with_defaults(method, options)
    return _METHODS[method].estimator(**complete)
