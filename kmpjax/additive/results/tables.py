"""An additive model's parameters and terms, by name."""

from typing import NamedTuple

import numpy as np

from kmpjax.additive.results.fitted import PREFIXES, Fitted
from kmpjax.additive.target import SHAPE_CHANCES
from kmpjax.terms.linear import Linear
from kmpjax.terms.smooth.move import CURVED, FLAT
from kmpjax.terms.smooth.term import Smooth


class Terms(NamedTuple):
    """The smooth terms. Each array has one entry for each name.

    The probabilities weigh the evidence alone: flat, straight and curved start equally likely.
    """

    names: list[str]
    edf: np.ndarray  # the effective degrees of freedom
    not_flat: np.ndarray  # the probability that the term has any effect
    not_straight: np.ndarray  # and that it is neither flat nor a line


class Loo(NamedTuple):
    """Leave-one-out cross-validation, by Pareto-smoothed importance sampling."""

    elpd: float  # the expected log predictive density, summed over the rows. Higher is better.
    se: float
    pareto_k: np.ndarray  # (n,): a row's estimate is unreliable above 0.7
    pointwise: np.ndarray  # (n,): for the standard error of a difference between models


def smooth_terms(fitted: Fitted) -> Terms:
    names, rows = [], []
    for named in fitted.terms:
        if isinstance(term := named.term, Smooth):
            _, edf, shape, _ = fitted.sample.predictors[named.k].terms[term.name]
            bent = term.margins[0].axis.kind != "linear"  # then a line along the axis is none in x
            odds = np.bincount(shape.ravel(), minlength=3) / SHAPE_CHANCES
            not_flat = 1 - odds[FLAT] / odds.sum()
            names.append(named.name)
            rows.append([edf.mean(), not_flat, not_flat if bent else odds[CURVED] / odds.sum()])
    return Terms(names, *np.reshape(rows, (-1, 3)).T)


def linear_draws(fitted: Fitted) -> tuple[list[str], np.ndarray]:
    """The names of the linear coefficients, and their draws: (chains, draws, q)."""
    names, draws = [], [fitted.sample.others[..., :0]]
    for k, term in fitted.terms:
        if isinstance(term, Linear):
            names += [PREFIXES[k] + name for name in term.names]
            draws.append(fitted.sample.predictors[k].terms[term.name].coefficients)
    return names, np.concatenate(draws, axis=2)


def scalar_draws(fitted: Fitted) -> dict[str, np.ndarray]:
    """The intercepts, the sds of the random terms, and the family's parameters."""
    sample, family = fitted.sample, fitted.family
    found = {PREFIXES[k] + "intercept": own.intercept for k, own in enumerate(sample.predictors)}
    for prefix, own in zip(PREFIXES, sample.predictors, strict=False):
        found |= {f"{prefix}sd({t.group.text})": own.terms[t.name].sd for t in own.predictor.random}
    skipped = len(sample.predictors) - 1
    values = family.natural(*[np.zeros(1)] * skipped, *np.moveaxis(sample.others, 2, 0))
    return found | dict(list(zip(family.parameters, values, strict=True))[skipped:])


def all_draws(fitted: Fitted) -> dict[str, np.ndarray]:
    found = scalar_draws(fitted) | {"beta": linear_draws(fitted)[1]}
    for named in fitted.terms:
        if not isinstance(named.term, Linear):
            found[named.name] = (
                fitted.sample.predictors[named.k].terms[named.term.name].coefficients
            )
    return {name: values.copy() for name, values in found.items()}
