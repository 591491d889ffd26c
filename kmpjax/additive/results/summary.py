"""What an additive model says of itself: its summary, and its warnings."""

import numpy as np

from kmpjax._warnings import ConvergenceWarning, DataWarning, warn
from kmpjax.additive.results import tables
from kmpjax.additive.results.fitted import Cases, Fitted
from kmpjax.paper.problem.convergence import Convergence
from kmpjax.results import bands, residuals
from kmpjax.results.text import Grid, Summary
from kmpjax.terms.smooth.term import Margin, Smooth

_SERIAL = (
    "Give {} a larger K, or add the season or the group that is missing. Until then the bands are "
    "too narrow."
)
_UNEVEN = 'Give the noise a formula, such as sigma="~ {}".'
_ADVICE = {
    "gaussian": {"uneven": _UNEVEN, "tails": 'Use family="student".'},
    "student": {"uneven": _UNEVEN},
    "poisson": {"overdispersion": 'Use family="negative_binomial".'},
    "binomial": {
        "overdispersion": "Add a random intercept for each row or group, as in (1 | row)."
    },
    "negative_binomial": {
        "uneven": "Add the terms that are missing, or use a kmp.Family with sigma=."
    },
    "gamma": {
        "uneven": 'Fit log(y) with family="gaussian" and sigma="~ {}".',
        "tails": 'Fit log(y) with family="student".',
    },
}


def checked_cases(fitted: Fitted) -> tuple[Cases, np.ndarray, np.ndarray]:
    """Some of the rows, their numbers, and their quantile residuals at the posterior means."""
    rows = residuals.rows_to_check(fitted.cases.at.size)
    law = fitted.predictive(cases := fitted.cases.take(rows), fitted.evaluator.mean)
    return cases, rows, law.quantile_residuals(np.random.default_rng(0))


def _remarks(fitted: Fitted) -> list[str]:
    cases, _, z = checked_cases(fitted)
    # A weight that counts rows may stand for a mean or a copy, and so says nothing of the spread.
    repeated = fitted.family.weights_are_counts and np.ptp(cases.rows.weights) > 0
    advice = {} if repeated else _ADVICE.get(fitted.family.name, {}) | {"autocorrelation": _SERIAL}
    offsets = [each for own in fitted.sample.predictors for each in own.predictor.offsets]
    covariates = {
        c.text: x for c, x in cases.at.values.items() if c not in offsets and len(c.levels) < 20
    }
    return residuals.remarks(z, covariates, advice, {c.text for c in cases.at.values if c.levels})


def _axis(margin: Margin) -> str:
    (low, high, kind, origin, scale), name = margin.axis, margin.covariate.text
    if kind in ("linear", "periodic"):
        return kind
    if margin.covariate.variable.kind != "number":
        place = "median" if kind == "asinh" else "end" if origin else "start"
        return f"{kind}, finest at the {place}"
    at, reach = low + origin * (high - low), scale * (high - low)
    less = lambda value: f"{name} {'-' if value > 0 else '+'} {abs(value):.6g}"
    if kind == "asinh":
        return f"asinh(({less(at)}) / {reach:.3g})"
    return f"log({less(at - reach)})" if origin == 0 else f"log({at + reach:.6g} - {name})"


def _smooth_table(fitted: Fitted) -> Grid:
    smooths = [each.term for each in fitted.terms if isinstance(each.term, Smooth)]
    rows: list[tuple[str, ...]] = [("", "edf", "P(not flat)", "P(not straight)", "K", "axis")]
    for term, (name, edf, *chances) in zip(
        smooths, zip(*tables.smooth_terms(fitted), strict=True), strict=True
    ):
        K = " x ".join(str(len(margin.cells.widths)) for margin in term.margins)
        rows.append((name, f"{edf:.1f}", *(f"{p:.3f}" for p in chances), K, _axis(term.margins[0])))
    return rows


def _parameter_table(fitted: Fitted) -> Grid:
    names, beta = tables.linear_draws(fitted)
    (intercept, *rest) = tables.scalar_draws(fitted).items()
    rows: list[tuple[object, ...]] = [("", "mean", "sd", "2.5%", "97.5%")]
    for name, draws in [intercept, *zip(names, np.moveaxis(beta, 2, 0), strict=True), *rest]:
        mean, lower, upper = bands.pointwise(draws.ravel(), 0.95)
        rows.append((name, mean, draws.std(ddof=1), lower, upper))
    return rows


def summarise(fitted: Fitted) -> Summary:
    family, response = fitted.family, fitted.response.covariate
    (chains, draws), (rhat, ess, divergences) = fitted.evaluator.shape, fitted.convergence[0]
    law = f"{family.name} family" + f", {family.link} link" * (family.link != "own")
    if family.name == "binomial" and not fitted.response.needs_trials:
        event = response.levels[1] if response.levels else "1 (True)"
        law += f"; the event is {response.text} = {event}"
    lines = [
        f"Posterior of {'; sigma '.join(' '.join(each.split()) for each in fitted.formulas)}",
        f"{law}; n = {fitted.cases.at.size}",
        f"{chains} x {draws} draws: R-hat {rhat:.3f}, ESS {ess:.0f}, {divergences} divergences",
        *_remarks(fitted),
    ]
    smooths = _smooth_table(fitted)
    return Summary.of(lines, *[smooths] * (len(smooths) > 1), _parameter_table(fitted))


def _degeneracy(fitted: Fitted) -> str | None:
    """What leaves the predictor to the prior, if anything does."""
    (y, _, trials), family = fitted.cases.rows, fitted.family
    name = fitted.response.covariate.text
    if (
        family.name == "binomial"
        and ((y == 0) | (y == trials)).all()
        and 0 < y.sum() < trials.sum()
    ):
        eta = fitted.evaluator.mean.predictor(0, fitted.cases.at)[:, 0]
        if eta[y < trials].max() < eta[y > 0].min():
            return f"There is perfect separation: the terms tell every row's {name} without error"
    if family.discrete and (not y.any() or (family.name == "binomial" and (y == trials).all())):
        return f"{name} is the same in every row"
    return None


def warn_of_faults(fitted: Fitted) -> None:
    if cause := _degeneracy(fitted):
        warn(
            f"{cause}. So only the prior keeps the predictor finite, and it sets the bands.",
            DataWarning,
        )
    (rhat, ess, divergences), worst = fitted.convergence
    paths = fitted.evaluator.size * max(len(tables.smooth_terms(fitted).names), 1)
    if Convergence(rhat, ess, divergences, 1.0, paths).poor:
        remedies = [
            f"raise warmup and draws (now {fitted.evaluator.shape[1]} draws for each chain)"
        ]
        remedies += ['use dtype="float64"'] * (fitted.dtype == "float32")
        if fitted.family.discrete and np.mean(fitted.cases.rows.y == 0) > 0.9:
            remedies.append("use fewer terms, since nearly all responses are zero")
        warn(
            f"The chains have not converged: R-hat is {rhat:.3f}, the least ESS is {ess:.0f} (for "
            f"{worst}), and there are {divergences} divergences. To mend it, "
            f"{'; or '.join(remedies)}.",
            ConvergenceWarning,
        )
