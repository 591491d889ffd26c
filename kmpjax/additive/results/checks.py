"""Checks of an additive model's fit: deviance explained, residual patterns and concurvity."""

import itertools
from collections.abc import Iterator

import numpy as np

from kmpjax.additive.results import survival
from kmpjax.additive.results.fitted import Cases, Fitted, Named
from kmpjax.families.observations import Predictive
from kmpjax.formula.frame import Covariate, Values
from kmpjax.formula.syntax import Name, without_category
from kmpjax.results import residuals

_SERIAL = (
    "Add the season or the group that is missing, or fit {} with a larger K. Until then the bands "
    "are too narrow."
)
_MOST_LEVELS = 20  # of a factor along which the noise's size is compared
_CONCURVE = 0.8  # the share of a curve that another term must be able to take, as is usual for mgcv
_CONCURVITY_ROWS = 1000  # which fix that share to about 0.01


def checked_cases(fitted: Fitted) -> tuple[Cases, np.ndarray, np.ndarray]:
    """Return some fitted cases, their row numbers, and their quantile residuals.

    The residuals are taken at the posterior means. A row that stands for several observations is
    that much likelier to be chosen.
    """
    rows, rng = residuals.rows_to_check(fitted.cases.at.size), np.random.default_rng(0)
    if np.ptp(repeats := fitted.family.coding.repeats(fitted.cases.rows.weights[rows])):
        rows = rows[rng.uniform(size=len(rows)) * repeats.max() < repeats]
    cases = fitted.among_neighbours(False).take(rows)
    predictive = fitted.predictive(cases, fitted.evaluator.mean)
    return cases, rows, fitted.family.checks.quantile_residuals(*predictive, rng)


def _as_term(covariate: Covariate) -> str:
    """Return a covariate's text as a formula would need it, for the advice in a remark.

    A random term's groups are levels whatever they hold, so elsewhere they are written as `C(g)`.
    """
    inner = without_category(covariate.expression)
    implicit = inner is not covariate.expression and inner.text == covariate.text
    return f"C({inner.text})" if implicit and isinstance(inner, Name) else covariate.text


def _orders(used: Values) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each way in which the rows could form series, with the rows' ranks in that order.

    A way is written as it would be inside `ar1(...)`, such as "day | subject".
    """
    for time in (c for c in used if not c.levels):
        for subject in (None, *(c for c in used if c.levels)):
            keys = [used[time], used[subject]] if subject else [used[time]]
            order = np.lexsort(keys)
            if np.any([np.diff(key[order]) != 0 for key in keys], axis=0).all():
                yield time.text + (f" | {subject.text}" if subject else ""), np.argsort(order)
                break


def _misfit(fitted: Fitted) -> list[str]:
    cases = fitted.cases.take(residuals.rows_to_check(fitted.cases.at.size))
    if fitted.family.timeline:
        return list(survival.remarks(fitted, cases))
    if not (fitted.family.has_distribution and fitted.family.has_mean):
        return fitted.family.checks.remarks(*fitted.predictive(cases, fitted.evaluator.mean))
    (cases, _, z), family = checked_cases(fitted), fitted.family
    could_be_serial = fitted.sample.likelihood.is_own_surrogate and fitted.noise.linked is None
    every = (c for named in fitted.terms for c in named.term.covariates)
    used = {c: cases.at.values[c] for c in every if cases.at.values[c].ndim == 1}
    covariates = {_as_term(c): x for c, x in used.items() if len(c.levels) < _MOST_LEVELS}
    (rows, arguments), zeros = fitted.predictive(cases, fitted.evaluator.mean), None
    if "zeros" in family.advice and not rows.censored.any():
        chances = np.exp(family.log_density(rows._replace(y=0 * rows.y), *arguments))
        zeros = cases.rows.y == 0, chances[:, 0]
    return residuals.remarks(
        z,
        covariates,
        {**family.advice, "autocorrelation": _SERIAL},
        unordered={_as_term(c) for c in used if c.levels},
        zeros=zeros,
        orders=dict(_orders(used)) if could_be_serial else None,
    )


def deviance_explained(fitted: Fitted) -> float | None:
    """Return the share of the null deviance that the fit explains, or None if it is undefined.

    The fit is taken at the posterior means. The null model has an intercept and the offsets, with
    the family's other parameters held at their fitted values.
    """
    cases = fitted.cases.take(residuals.rows_to_check(fitted.cases.at.size))
    rows, (eta, *others) = fitted.predictive(cases, fitted.evaluator.mean)
    if rows.censored.any() or (saturated := fitted.family.checks.saturated(rows, *others)) is None:
        return None
    at = lambda eta: fitted.log_likelihood(Predictive(rows, [eta, *others]))
    offset = fitted.sample.predictors[0].predictor.offset(cases.at.values, cases.at.size)[:, None]
    grid, achieved = np.linspace((eta - offset).min(), (eta - offset).max(), 9), at(eta)
    for _ in range(4):
        null = at(offset + grid).sum(0)
        grid = grid[null.argmax()] + np.linspace(-1, 1, 9) * (grid[1] - grid[0])
    best = np.maximum(at(saturated), achieved).sum()
    if not np.isfinite(total := best - null.max()) or total < 1e-9:
        return None
    return float(1 - (best - achieved.sum()) / total)


def _concurvity(fitted: Fitted) -> Iterator[tuple[float, Named, Named]]:
    """Yield a share, a smooth term, and a term in other columns that can mimic that share of it.

    The share is the adjusted R-squared of the fitted curve, regressed on the other term's basis.
    """
    at = fitted.cases.at.take(residuals.rows_to_check(fitted.cases.at.size)[:_CONCURVITY_ROWS])
    columns = lambda named: {name for c in named.term.covariates for name in c.columns}
    curves = [
        (named, curve - curve.mean())
        for named in fitted.terms
        if named.term.axes
        and not named.term.is_random
        and np.ptp(curve := fitted.evaluator.mean.term(named.k, named.term, at.values)[:, 0])
    ]
    for other in fitted.terms:
        rivals = [(n, f) for n, f in curves if n.k == other.k and not columns(n) & columns(other)]
        # A random term's prior tells it from a curve, and dropping it would narrow the intervals.
        if not rivals or other.term.is_random:
            continue
        basis = other.term.rows(at.values).matrix
        basis = basis[:, np.flatnonzero(abs(basis).sum(0))].toarray()
        basis, targets = basis - basis.mean(0), np.column_stack([f for _, f in rivals])
        if 2 * basis.shape[1] < at.size:
            fit, _, rank, _ = np.linalg.lstsq(basis, targets, rcond=1e-8)
            left = ((targets - basis @ fit) ** 2).sum(0) / (targets**2).sum(0)
            shares = 1 - left * (at.size - 1) / (at.size - 1 - rank)
            yield from zip(shares, (named for named, _ in rivals), itertools.repeat(other))


def remarks(fitted: Fitted) -> Iterator[str]:
    """Yield a summary's lines on the deviance explained, any misfit, and any concurvity."""
    if (share := deviance_explained(fitted)) is not None:
        yield f"deviance explained: {100 * share:.1f}%"
    yield from _misfit(fitted)
    pairs: dict[frozenset[str], str] = {}
    for share, curve, other in sorted(_concurvity(fitted.relative), key=lambda row: -row[0]):
        if share > _CONCURVE:
            pair = f"{curve.name} and {other.name} ({share:.2f})"
            pairs.setdefault(frozenset([curve.name, other.name]), pair)
    if pairs:
        yield (
            "These terms can nearly stand in for each other (concurvity): "
            f"{'; '.join(list(pairs.values())[:5])}. Their sum is better known than either, so "
            "read them together, or drop one."
        )
