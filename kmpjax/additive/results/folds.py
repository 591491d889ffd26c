"""Cross-validation of an additive model, by refits that run as one batch."""

import dataclasses
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from kmpjax._warnings import ConvergenceWarning, held, warn
from kmpjax.additive.procedure import Framed, Procedure
from kmpjax.additive.recipe import as_frame
from kmpjax.additive.results.fitted import Cases, Fitted
from kmpjax.data.arguments import integer
from kmpjax.data.levels import distinct
from kmpjax.results.loo import Loo
from kmpjax.runtime import driver
from kmpjax.runtime.plans import Plan, on_host
from kmpjax.runtime.progress import Progress

_WIDTH = 100  # roughly how many numbers a design holds for each row


class _Split(NamedTuple):
    """An assignment of the fitted rows to folds."""

    folds: np.ndarray
    forward: bool  # whether a fold is predicted from the earlier ones alone, and the first never
    groups: np.ndarray | None = None  # of rows that are left out together

    def training(self, fold: int) -> np.ndarray:
        return np.flatnonzero(self.folds < fold if self.forward else self.folds != fold)


def _at_random(fitted: Fitted, count: int, rng: np.random.Generator) -> _Split:
    """Return folds of equal size. A factor's level that falls in one alone is spread over two."""
    n = fitted.cases.at.size
    folds, needs = rng.permutation(n) % min(count, n), fitted.needs()
    factors = [c for c in needs.covariates if c.levels and c not in needs.groups]
    response = [fitted.cases.rows.y] * bool(fitted.family.outcomes)
    for codes in (*(fitted.cases.at.values[c] for c in factors), *response):
        for rows in (np.flatnonzero(codes == code) for code in np.unique(codes)):
            if not np.ptp(folds[rows]):
                folds[rows[0]] = (folds[rows[0]] + 1) % min(count, n)
    return _Split(folds, False)


def _split(fitted: Fitted, count: int, by: Any, forward: Any, rng: np.random.Generator) -> _Split:
    if by is None and forward is None:
        return _at_random(fitted, count, rng)
    if by is not None and forward is not None:
        raise ValueError("Give by or forward, not both.")
    role, given = ("by", by) if forward is None else ("forward", forward)
    column = fitted.column(given, role)
    if forward is not None and column.kind == "text":
        raise ValueError("forward must be a column of numbers or dates, not of text.")
    values, places = distinct(column)
    if len(values) < 2:
        raise ValueError(f"{role} has only one value, so nothing can be left out.")
    if forward is None:
        return _Split((rng.permutation(len(values)) % count)[places], False, places)
    before = np.cumsum(sizes := np.bincount(places)) - sizes
    blocks = before * (count + 1) // len(places)
    blocks[-1] = max(blocks[-1], 1)
    return _Split(blocks[places], True)


def _left_out(whole: Fitted, fit: Fitted, split: _Split, rows: np.ndarray) -> tuple[Fitted, Cases]:
    """Return the rows that a fit did not see, and a fit that can give their distribution.

    Under correlated noise, a row that is left out alone is predicted from its neighbours too.
    """
    columns = whole.recipe_or_refuse.columns
    if split.forward or split.groups is not None:
        new = as_frame(whole.recipe_or_refuse.rows(rows))
        return fit, fit.new_cases(new, None, None, observed=True).alone()
    cases = fit.new_cases(as_frame(columns), None, None, observed=True).alone()
    fit = dataclasses.replace(fit, cases=cases._replace(given=()), noise=fit.noise.on_rows(columns))
    return fit, fit.among_neighbours(True).take(rows)


def cross_validate(
    fitted: Fitted, folds: Any, by: Any, forward: Any, progress: Any, options: Mapping[str, Any]
) -> Loo:
    """Return the log predictive density of each row, under a fit that did not see it."""
    recipe = fitted.recipe_or_refuse
    procedure = Procedure.of(recipe.changed(options))
    fitted.log_likelihood(fitted.predictive(fitted.cases.take(slice(1))))  # a loss has no density
    count = integer("folds", folds, 1 + (forward is None))
    split = _split(fitted, count, by, forward, procedure.options.generator(4))
    numbers, pointwise = (
        np.unique(split.folds)[split.forward :].tolist(),
        np.zeros(len(split.folds)),
    )

    def plan(fold: int) -> Plan[str | None]:
        try:
            with held():
                training = as_frame(recipe.rows(split.training(fold)))
                checked = procedure.prepare(Framed(training, procedure.sides))
            own = dataclasses.replace(procedure.options, replicate=fold)
            fitting = procedure.plan(checked, own, False)
            sample, report = yield from fitting if own.dtype == "float64" else on_host(fitting)
            with held():
                rows = np.flatnonzero(split.folds == fold)
                fit, cases = _left_out(fitted, Fitted.of(checked, sample, report), split, rows)
        except ValueError as error:
            raise ValueError(f"With a fold of {len(numbers)} left out: {error}") from None
        mean = lambda predictive, _: logsumexp(fit.log_likelihood(predictive), axis=1)
        pointwise[rows] = np.concatenate(list(fit.each_block(cases, mean))) - np.log(
            fit.evaluator.size
        )
        return report.warning and report.worst

    with Progress(progress, "fold") as bar:
        bar.expect(len(numbers))
        plans, size = ((fold, plan(fold)) for fold in numbers), _WIDTH * len(pointwise)
        parts = driver.run_many(plans, procedure.options.route, None, size, bar)
        poor = Counter(worst for part in parts for worst in part.values() if worst)
    if poor:
        warn(
            f"{poor.total()} of {len(numbers)} folds did not converge, on {list(poor)}. Use "
            'algorithm="mcmc", with more draws.',
            ConvergenceWarning,
        )
    scored = np.isin(split.folds, numbers)
    task = "forecasts" if split.forward else "rows" if split.groups is None else "groups"
    scope = fitted.scope(task, np.flatnonzero(scored), split.groups)
    return Loo.of(pointwise[scored], np.zeros(scored.sum()), scope)
