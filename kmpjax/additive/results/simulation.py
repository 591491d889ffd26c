"""Simulate new responses from the posterior predictive distribution, for each draw and row."""

import functools
from typing import Any

import numpy as np

from kmpjax.additive.results.fitted import Cases, Fitted
from kmpjax.families.observations import Predictive
from kmpjax.results.curves import by_draw
from kmpjax.runtime.options import RunOptions


def _with_fresh_levels(fitted: Fitted, cases: Cases, options: RunOptions) -> Cases:
    """Return the cases with new levels renumbered, so that each seed draws other effects."""
    shift, values = options.generator(0, 1).integers(2**30) << 32, dict(cases.at.values)
    for group in {group for named in fitted.terms for group in named.term.groups}:
        values[group] = values[group] - shift * (values[group] < 0)
    return cases._replace(at=cases.at._replace(values=values))


def simulate(fitted: Fitted, cases: Cases, data: Any, options: RunOptions) -> np.ndarray:
    """Return a response for each draw and case, in the fit's coding: (chains, draws, m)."""
    cases = _with_fresh_levels(fitted, cases, options)
    residuals = functools.partial(fitted.residuals, fitted.evaluator)
    auxiliary, rng = fitted.sample.auxiliary, options.generator(0)

    def alone(marginal: Predictive, rows: slice) -> np.ndarray:
        frozen = fitted.family.distribution(marginal.rows, *marginal.arguments)
        size, rng = marginal.arguments[0].shape, options.generator(rows.start)
        return np.asarray(frozen.rvs(size=size, random_state=rng), float)

    block = fitted.noise.simulator(data, cases.given, auxiliary, residuals, rng) or alone
    return by_draw(fitted.each_block(cases._replace(given=()), block), fitted.evaluator.shape)
