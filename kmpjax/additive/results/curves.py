"""What `scale`, `term` and `derivative` ask for, as a function from rows to draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kmpjax.additive.results.evaluator import Evaluator, Scenario
from kmpjax.additive.results.fitted import Fitted, Named
from kmpjax.data.arguments import one_of
from kmpjax.paper.results.ensemble import check_derivative
from kmpjax.terms.smooth.term import MOST_DERIVATIVE, Smooth


class Curve(NamedTuple):
    read: Callable[[Any], Scenario]  # from the user's data
    draws: Callable[[Evaluator, Scenario], np.ndarray]  # (m, S)
    linear: bool  # in the coefficients, so that its mean needs only theirs


def _only_smooth(fitted: Fitted, scale: str) -> Named:
    """The term that a derivative means where none is named."""
    predictor = fitted.sample.predictors[0].predictor
    rest = [c for t in predictor.terms if not isinstance(t, Smooth) for c in t.covariates]
    others = {name for each in (*rest, *predictor.offsets) for name in each.columns}
    own = {name for term in predictor.smooths for each in term.covariates for name in each.columns}
    on_link = scale == "link" or (scale == "response" and fitted.family.located)
    if len(predictor.smooths) != 1 or own & others or not on_link:
        names = [each.name for each in fitted.terms if isinstance(each.term, Smooth)]
        raise ValueError(
            f"A derivative is that of one smooth term, on the link scale. Pass term=, from {names}."
        )
    return Named(0, predictor.smooths[0])


def _term_curve(fitted: Fitted, named: Named, derivative: Any) -> Curve:
    (k, term), orders = named, None
    if isinstance(term, Smooth):
        orders = check_derivative(derivative, len(term.margins), MOST_DERIVATIVE)
    elif np.any(derivative):
        raise ValueError(f"Only a smooth term has a derivative, and {named.name} is not one.")
    read = lambda data: fitted.term_scenario(data, term)
    return Curve(read, lambda evaluator, at: evaluator.term(k, term, at, orders), True)


def requested(fitted: Fitted, scale: Any, term: Any = None, derivative: Any = 0) -> Curve:
    family, scale = fitted.family, one_of("scale", scale, ["response", "link", "sigma"])
    if scale == "sigma" and not family.takes_sigma:
        raise ValueError(f'The {family.name} family has no sigma. Use scale="response" or "link".')
    if term is not None:
        return _term_curve(fitted, fitted.find(term, int(scale == "sigma")), derivative)
    if np.any(derivative):
        return _term_curve(fitted, _only_smooth(fitted, scale), derivative)
    reading = lambda *span: lambda data: fitted.scenario(data, range(*span))
    if scale == "link" or (scale == "response" and family.located):
        return Curve(reading(1), lambda evaluator, at: evaluator.predictor(0, at), True)

    def sigma(evaluator: Evaluator, at: Scenario) -> np.ndarray:
        others = [evaluator.argument(k + 1, at) for k in range(len(family.parameters))]
        return np.broadcast_to(family.natural(*others)[0], (at.size, evaluator.size))

    if scale == "sigma":
        return Curve(reading(1, 2), sigma, False)
    return Curve(reading(2), lambda evaluator, at: family.mean(*evaluator.arguments(at)), False)
