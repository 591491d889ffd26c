"""An additive model's parameters and terms, by name."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kmpjax.additive.results.fitted import Fitted, Named
from kmpjax.results import frames
from kmpjax.terms.base import Evidence, Report

_TAKEN = ("intercept", "beta", "eta")  # names that a custom family's parameter cannot keep


class Terms(NamedTuple):
    """A table of the smooth terms, with the evidence for the form of each.

    The probabilities are reweighted, so that flat, straight and curved start equally likely.

    Attributes:
        names: A list. Each array has one entry for each name.
        edf: The effective degrees of freedom.
        not_flat: The probability that the term has any effect.
        not_straight: The probability that it is neither flat nor a line.
    """

    names: list[str]
    edf: np.ndarray
    not_flat: np.ndarray
    not_straight: np.ndarray

    def to_frame(self) -> Any:
        """Return the table as a pandas frame, with the terms' names as its index."""
        return frames.by_name(self)


def reports(fitted: Fitted) -> Iterator[tuple[Named, str, Report]]:
    """Yield each term, the prefix of its names, and its report."""
    for named in fitted.relative.terms:
        yield (
            named,
            fitted.sample.predictors[named.k].prefix,
            named.term.report(fitted.draws_of(named)),
        )


def evidence(fitted: Fitted) -> dict[str, Evidence]:
    """Return the evidence for the form of each smooth term, by the term's name."""
    return {named.name: report.evidence for named, _, report in reports(fitted) if report.evidence}


def smooth_terms(fitted: Fitted) -> Terms:
    """Return the table of a fit's smooth terms."""
    rows = evidence(fitted)
    return Terms(list(rows), *np.reshape([row[:3] for row in rows.values()], (-1, 3)).T)


def linear_draws(fitted: Fitted) -> list[tuple[str, np.ndarray]]:
    """Return the name and the draws of each linear coefficient but the intercepts."""
    return [
        (prefix + name, draws)
        for _, prefix, report in reports(fitted)
        for name, draws in report.linear
    ]


def scalar_draws(fitted: Fitted) -> dict[str, np.ndarray]:
    """Return the draws of the intercepts, the terms' sds and like parameters, and the family's."""
    sample = fitted.sample
    draws = {predictor.prefix + "intercept": predictor.intercept for predictor in sample.predictors}
    draws = {} if fitted.family.timeline else draws  # the baseline sets the level of a hazard
    draws |= {
        prefix + name: a for _, prefix, report in reports(fitted) for name, a in report.scalars
    }
    auxiliary = zip(sample.likelihood.auxiliary, np.moveaxis(sample.auxiliary, 2, 0), strict=True)
    reported = fitted.family.reported(dict(auxiliary))
    return draws | {"family:" * (name in _TAKEN) + name: a for name, a in reported.items()}


def all_draws(fitted: Fitted) -> dict[str, np.ndarray]:
    """Return copies of all the draws that `AdditivePosterior.draws` shows, by name."""
    beta = np.dstack([fitted.sample.auxiliary[..., :0], *(a for _, a in linear_draws(fitted))])
    effects = {named.name: r.effects for named, _, r in reports(fitted) if r.effects is not None}
    return {name: a.copy() for name, a in (scalar_draws(fitted) | {"beta": beta} | effects).items()}
