"""New responses, one for each draw and row."""

from typing import Any

import numpy as np

from kmpjax.additive.results.fitted import Cases, Fitted
from kmpjax.additive.series import FAR, Links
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
    previous, gaps = Links.backward(times / series.unit, 2 * subjects + (ends.gaps < FAR))
    rho, noise = evaluator.argument(2, cases.at)[0], rng.normal(size=(len(times), evaluator.size))
    for row in np.argsort(times, kind="stable"):
        gap, before = gaps[row], noise[previous[row]]
        if gap == FAR and ends.gaps[row] < FAR:
            gap, before = ends.gaps[row], fitted.noise(ends.rows[[row]], evaluator)[0]
        correlation, fresh = family.decay(rho, gap)
        noise[row] = correlation * before + np.sqrt(fresh) * noise[row]
    return noise


def simulate(fitted: Fitted, cases: Cases, data: Any, options: RunOptions) -> np.ndarray:
    if values := fitted.times(data):
        noise = _series_noise(fitted, cases, values, options.generator(0))
        sd = lambda law: np.exp(law.arguments[1]) / np.sqrt(law.rows.weights)
        block = lambda law, rows: law.arguments[0] + sd(law) * noise[rows]
    else:
        draw = fitted.family.simulate
        block = lambda law, rows: draw(law.rows, law.arguments, options.generator(rows.start))
    return by_draw(fitted.each_block(cases._replace(given=()), block), fitted.evaluator.shape)
