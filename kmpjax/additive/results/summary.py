"""The summary and the warnings of a fitted additive model."""

from collections.abc import Iterator

from kmpjax._warnings import ConvergenceWarning, DataWarning, warn
from kmpjax.additive.results import checks, tables
from kmpjax.additive.results.fitted import Fitted
from kmpjax.results.tables import Coefficients, parameter_table
from kmpjax.results.text import Grid, Summary


def _tables(fitted: Fitted) -> Iterator[Grid]:
    smooths = [
        (name, f"{edf:.1f}", f"{effect:.3f}", f"{bend:.3f}", " x ".join(map(str, K)), axis)
        for name, (edf, effect, bend, K, axis) in tables.evidence(fitted).items()
    ]
    if smooths:
        yield [("", "edf", "P(not flat)", "P(not straight)", "K", "axis"), *smooths]
    scalars = tables.scalar_draws(fitted)
    rows = [("intercept", scalars.pop("intercept"))] if "intercept" in scalars else []
    rows = [row for row in rows if row[1].any()] + tables.linear_draws(fitted)
    for name, draws in scalars.items():
        entries = range(draws.shape[-1] * (draws.ndim > 2))
        rows += [(f"{name}[{i}]", draws[..., i]) for i in entries] or [(name, draws)]
    if rows or not smooths:
        yield parameter_table(Coefficients.of(rows, 0.95))


def summarise(fitted: Fitted) -> Summary:
    """Return the summary of a fit: its model, convergence, checks, remarks and tables."""
    pairs = zip(fitted.sample.predictors, fitted.formulas, strict=True)
    formulas = "; ".join(" ".join([*sample.name.split(), *text.split()]) for sample, text in pairs)
    formulas = " ".join(fitted.formulas[0].split()) if fitted.family.outcome_links else formulas
    coding, rows = fitted.family.coding, fitted.cases.rows
    family = coding.describe(fitted.response.covariate, rows) + coding.describe_censoring(rows)
    is_prior = fitted.report.algorithm == "prior"
    lines = [
        f"{'Prior' if is_prior else 'Posterior'} of {formulas}",
        f"{family}; n = {fitted.cases.at.size}",
        *fitted.noise.describe(),
        fitted.report.headline,
        *(() if is_prior else checks.remarks(fitted)),
        *(remark for _, _, report in tables.reports(fitted) for remark in report.remarks),
        *fitted.sample.remarks,
    ]
    return Summary.of(lines, *_tables(fitted))


def warn_of_faults(fitted: Fitted) -> None:
    """Warn if only the prior keeps the predictor finite, or if the algorithm did not converge."""
    family, (at, rows, _) = fitted.family, fitted.cases
    eta = lambda: fitted.evaluator.mean.predictor(0, at)[:, 0]
    if cause := family.checks.degeneracy(rows, eta, fitted.response.covariate.text):
        warn(
            f"{cause}. So only the prior keeps the predictor finite, and it sets the bands.",
            DataWarning,
        )
    if fitted.report.warning:
        warn(fitted.report.warning, ConvergenceWarning)
