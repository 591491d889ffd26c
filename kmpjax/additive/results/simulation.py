"""New responses, one for each draw and row."""

from typing import Any

import numpy as np

from kmpjax.additive.ar1.series import FAR, Links
from kmpjax.additive.results.fitted import Cases, Fitted
from kmpjax.families.bases import SerialFamily
from kmpjax.results.curves import by_draw
from kmpjax.runtime.options import RunOptions


def _series_noise(
    fitted: Fitted, cases: Cases, values: Any, rng: np.random.Generator
) -> np.ndarray:
    """Standard normal, and correlated. A forecast goes on from the last noise of its series."""
    series, family, evaluator = fitted.series, fitted.family, fitted.evaluator
    assert series is not None
    assert isinstance(family, SerialFamily)
    times, subjects = series.places(values)
    (ends,) = cases.given or [Links(np.zeros(len(times), int), np.full(len(times), FAR))]
    previous, gaps = Links.backward(times, 2 * subjects + (ends.gaps < FAR))
    rho, gaps = evaluator.argument(2, cases.at)[0], series.steps(gaps, series.unit)
    normal = lambda *shape: rng.normal(size=(*shape, evaluator.size, 2)) @ [1, 1j]
    noise = normal(len(times))
    for row in np.argsort(times, kind="stable"):
        gap, before = gaps[row], noise[previous[row]]
        if gap == FAR and ends.gaps[row] < FAR:  # whole steps tell nothing of the imaginary part
            gap = ends.gaps[row]
            before = fitted.noise(ends.rows[[row]], evaluator)[0] + 1j * normal().imag
        factor = family.turn(rho, gap)
        noise[row] = factor * before + np.sqrt((1 - abs(factor) ** 2).clip(0)) * noise[row]
    return noise.real


def _with_fresh_levels(fitted: Fitted, cases: Cases, options: RunOptions) -> Cases:
    """Return the cases with new levels renumbered, so that each seed draws other effects."""
    shift, values = options.generator(0, 1).integers(2**30) << 32, dict(cases.at.values)
    for group in {group for named in fitted.terms for group in named.term.groups}:
        values[group] = values[group] - shift * (values[group] < 0)
    return cases._replace(at=cases.at._replace(values=values))


def simulate(fitted: Fitted, cases: Cases, data: Any, options: RunOptions) -> np.ndarray:
    """Return responses as the fit codes them: (chains, draws, m)."""
    cases = _with_fresh_levels(fitted, cases, options)
    if values := fitted.times(data):
        noise = _series_noise(fitted, cases, values, options.generator(0))
        sd = lambda law: np.exp(law.arguments[1]) / np.sqrt(law.rows.weights)
        block = lambda law, rows: law.arguments[0] + sd(law) * noise[rows]
    else:
        draw = fitted.family.simulate
        block = lambda law, rows: draw(law.rows, law.arguments, options.generator(rows.start))
    return by_draw(fitted.each_block(cases._replace(given=()), block), fitted.evaluator.shape)
