"""How well an additive model fits, and what its residuals and its terms say against it."""

import itertools
from collections.abc import Iterator

import numpy as np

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
    """Some of the rows, their numbers, and their quantile residuals at the posterior means.

    A row that stands for several is that much likelier to be among them.
    """
    rows, rng = residuals.rows_to_check(fitted.cases.at.size), np.random.default_rng(0)
    if np.ptp(repeats := fitted.family.coding.repeats(fitted.cases.rows.weights[rows])):
        rows = rows[rng.uniform(size=len(rows)) * repeats.max() < repeats]
    cases = fitted.among_neighbours(False).take(rows)
    law = fitted.predictive(cases, fitted.evaluator.mean)
    return cases, rows, fitted.family.checks.quantile_residuals(*law, rng)


def _as_term(covariate: Covariate) -> str:
    """The groups of a random term are levels whatever they hold, and a formula must say so."""
    inner = without_category(covariate.expression)
    implicit = inner is not covariate.expression and inner.text == covariate.text
    return f"C({inner.text})" if implicit and isinstance(inner, Name) else covariate.text


def _orders(used: Values) -> Iterator[tuple[str, np.ndarray]]:
    """Each way in which the rows could be series, as `correlation` says it, and their ranks."""
    for time in (c for c in used if not c.levels):
        for subject in (None, *(c for c in used if c.levels)):
            keys = [used[time], used[subject]] if subject else [used[time]]
            order = np.lexsort(keys)
            if np.any([np.diff(key[order]) != 0 for key in keys], axis=0).all():
                yield time.text + (f" | {subject.text}" if subject else ""), np.argsort(order)
                break


def _misfit(fitted: Fitted) -> list[str]:
    if not fitted.family.has_distribution:
        cases = fitted.cases.take(residuals.rows_to_check(fitted.cases.at.size))
        return fitted.family.checks.remarks(*fitted.predictive(cases, fitted.evaluator.mean))
    (cases, _, z), family = checked_cases(fitted), fitted.family
    could_be_serial = fitted.sample.likelihood.is_own_surrogate and fitted.noise.linked is None
    used = {c: cases.at.values[c] for named in fitted.terms for c in named.term.covariates}
    covariates = {_as_term(c): x for c, x in used.items() if len(c.levels) < _MOST_LEVELS}
    (rows, arguments), zeros = fitted.predictive(cases, fitted.evaluator.mean), None
    if "zeros" in family.advice:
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
    """At the posterior means, against an intercept and the offsets. Other parameters are held."""
    cases = fitted.cases.take(residuals.rows_to_check(fitted.cases.at.size))
    rows, (eta, *others) = fitted.predictive(cases, fitted.evaluator.mean)
    if (saturated := fitted.family.checks.saturated(rows, *others)) is None:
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
    """The adjusted share of each fitted curve that each term in other columns can take."""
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
    if (share := deviance_explained(fitted)) is not None:
        yield f"deviance explained: {100 * share:.1f}%"
    yield from _misfit(fitted)
    pairs: dict[frozenset[str], str] = {}
    for share, curve, other in sorted(_concurvity(fitted), key=lambda row: -row[0]):
        if share > _CONCURVE:
            pair = f"{curve.name} and {other.name} ({share:.2f})"
            pairs.setdefault(frozenset([curve.name, other.name]), pair)
    if pairs:
        yield (
            "These terms can nearly stand in for each other (concurvity): "
            f"{'; '.join(list(pairs.values())[:5])}. Their sum is better known than either, so "
            "read them together, or drop one."
        )
