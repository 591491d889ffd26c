"""What `scale`, `term` and `derivative` ask for, as draws on new rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kmpjax.additive.results.evaluator import Covariates, Evaluator
from kmpjax.additive.results.fitted import Fitted, Named
from kmpjax.data.arguments import one_of
from kmpjax.results.bands import TYPICAL
from kmpjax.results.curves import CurveDraws


class Quantity(NamedTuple):
    """Something that the model gives at each row."""

    read: Callable[[Any], Covariates]  # from the user's data
    draws: Callable[[Evaluator, Covariates], np.ndarray]  # (m, S)
    linear: bool  # in the coefficients, so that its mean needs only theirs


def _argument(fitted: Fitted, scale: Any) -> int:
    """The family's argument that a scale is about. The response is about the first."""
    family = fitted.family
    known = {name: i for i, name in enumerate(family.parameters, 1)} | {"sigma": family.sigma}
    known |= zip(
        (p.name for p in fitted.sample.predictors[1:]),
        fitted.sample.likelihood.modelled[1:],
        strict=True,
    )
    known |= {"response": 0, "link": 0}
    argument = known[one_of("scale", scale, list(dict.fromkeys(["response", "link", *known])))]
    if argument is None:
        raise ValueError(f'The {family.name} family has no sigma. Use scale="response" or "link".')
    return argument


def _only_smooth(fitted: Fitted, on_link: bool) -> Named:
    """The term that a derivative means where none is named."""
    predictor = fitted.sample.predictors[0].predictor
    smooths = [named for named in fitted.terms if named.term.axes]
    rest = [c for term in predictor.terms if not term.axes for c in term.covariates]
    elsewhere = {name for covariate in (*rest, *predictor.offsets) for name in covariate.columns}
    match [named for named in smooths if named.k == 0]:
        case [only] if on_link and not any(elsewhere & {*c.columns} for c in only.term.covariates):
            return only
    names = [named.name for named in smooths]
    raise ValueError(
        f"A derivative is that of one smooth term, on the link scale. Pass term=, from {names}."
    )


def requested(fitted: Fitted, scale: Any, term: Any = None, derivative: Any = 0) -> Quantity:
    family, i = fitted.family, _argument(fitted, scale)
    on_link = scale == "link" or (scale == "response" and family.arguments[0].link.linear)
    if term is not None or np.any(derivative):
        k, chosen, _ = _only_smooth(fitted, on_link) if term is None else fitted.find(term, i)
        rows, read = (
            chosen.derivative(derivative),
            lambda data: fitted.term_covariates(data, chosen),
        )
        return Quantity(
            read, lambda evaluator, at: evaluator.term(k, chosen, at.values, rows), True
        )
    if scale == "response" and not on_link:
        return Quantity(
            fitted.covariates, lambda evaluator, at: family.mean(*evaluator.arguments(at)), False
        )

    def parameter(evaluator: Evaluator, at: Covariates) -> np.ndarray:
        values = evaluator.argument(i, at)
        if on_link:
            return values
        return np.broadcast_to(family.arguments[i].link.inverse(values), (at.size, evaluator.size))

    return Quantity(lambda data: fitted.covariates(data, i), parameter, on_link)


def _spread(first: int, count: int) -> np.ndarray:
    """Some of `count` row numbers, which stand for the law of the covariates in the L2 norm."""
    return first + np.linspace(0, count - 1, min(count, TYPICAL)).astype(int)


def on_rows(fitted: Fitted, quantity: Quantity, data: Any, for_mean: bool = False) -> CurveDraws:
    """Its points are the numbers of the rows. Negative ones count the rows that were fitted."""
    at, seen = quantity.read(data), fitted.cases.at
    seen = seen._replace(values={key: seen.values[key] for key in at.values})
    if for_mean:  # all new levels have one law, and so one mean
        at = at._replace(values={c: x.clip(-1) if c.levels else x for c, x in at.values.items()})
    evaluator = fitted.evaluator.mean if for_mean and quantity.linear else fitted.evaluator
    draws = lambda rows: quantity.draws(evaluator, (seen if (rows < 0).any() else at).take(rows))
    return CurveDraws(draws, evaluator.shape, np.arange(at.size), _spread(-seen.size, seen.size))


def difference(fitted: Fitted, quantity: Quantity, first: Any, second: Any) -> CurveDraws:
    a, b = quantity.read(first), quantity.read(second)
    if a.size != b.size and 1 not in (a.size, b.size):
        raise ValueError(
            f"first has {a.size} rows but second has {b.size}. They must have as many, or one "
            "must have a single row."
        )
    side = lambda at, rows: quantity.draws(fitted.evaluator, at.take(rows % at.size))
    size = b.size if a.size == 1 else a.size
    draws = lambda rows: side(a, rows) - side(b, rows)
    return CurveDraws(draws, fitted.evaluator.shape, np.arange(size), _spread(0, size))
