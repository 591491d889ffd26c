"""What an additive model says of itself: its summary, and its warnings."""

from collections.abc import Iterator

import numpy as np

from kmpjax._warnings import DataWarning, warn
from kmpjax.additive.results import tables
from kmpjax.additive.results.fitted import Cases, Fitted
from kmpjax.results import residuals
from kmpjax.results.convergence import describe_chains, warn_unconverged
from kmpjax.results.tables import Coefficients, parameter_table
from kmpjax.results.text import Grid, Summary

_SERIAL = (
    "Give {} a larger K, or add the season or the group that is missing. Until then the bands are "
    "too narrow."
)


def checked_cases(fitted: Fitted) -> tuple[Cases, np.ndarray, np.ndarray]:
    """Some of the rows, their numbers, and their quantile residuals at the posterior means."""
    rows = residuals.rows_to_check(fitted.cases.at.size)
    cases = fitted.cases.take(rows)
    law = fitted.predictive(cases, fitted.evaluator.mean)
    return cases, rows, fitted.family.quantile_residuals(*law, np.random.default_rng(0))


def _remarks(fitted: Fitted) -> list[str]:
    cases, _, z = checked_cases(fitted)
    # A weight that counts rows may stand for a mean or a copy, and so says nothing of the spread.
    if np.ptp(fitted.family.repeats(cases.rows.weights)) > 0:
        return []
    advice = {**fitted.family.advice, "autocorrelation": _SERIAL}
    offsets = [c for sample in fitted.sample.predictors for c in sample.predictor.offsets]
    covariates = {
        c.text: x for c, x in cases.at.values.items() if c not in offsets and len(c.levels) < 20
    }
    return residuals.remarks(z, covariates, advice, {c.text for c in cases.at.values if c.levels})


def _tables(fitted: Fitted) -> Iterator[Grid]:
    smooths = [
        (name, f"{edf:.1f}", f"{not_flat:.3f}", f"{not_straight:.3f}", *basis)
        for name, (edf, not_flat, not_straight, *basis) in tables.evidence(fitted).items()
    ]
    if smooths:
        yield [("", "edf", "P(not flat)", "P(not straight)", "K", "axis"), *smooths]
    intercept, *rest = tables.scalar_draws(fitted).items()
    yield parameter_table(Coefficients.of([intercept, *tables.linear_draws(fitted), *rest], 0.95))


def summarise(fitted: Fitted) -> Summary:
    pairs = zip(fitted.sample.predictors, fitted.formulas, strict=True)
    formulas = "; ".join(" ".join([*sample.name.split(), *text.split()]) for sample, text in pairs)
    family = fitted.family.describe(fitted.response.covariate, fitted.cases.rows)
    lines = [
        f"Posterior of {formulas}",
        f"{family}; n = {fitted.cases.at.size}",
        describe_chains(fitted.evaluator.shape, fitted.convergence[0].diagnostics),
        *_remarks(fitted),
    ]
    return Summary.of(lines, *_tables(fitted))


def warn_of_faults(fitted: Fitted) -> None:
    family, (at, rows) = fitted.family, fitted.cases
    eta = lambda: fitted.evaluator.mean.predictor(0, at)[:, 0]
    if cause := family.degeneracy(rows, eta, fitted.response.covariate.text):
        warn(
            f"{cause}. So only the prior keeps the predictor finite, and it sets the bands.",
            DataWarning,
        )
    convergence, worst = fitted.convergence
    if convergence.poor:
        draws, detail = fitted.evaluator.shape[1], f" The worst is {worst}."
        warn_unconverged(convergence, draws, fitted.dtype, detail, family.remedies(rows))
