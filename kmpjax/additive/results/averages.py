"""Average predictions over a population, with some columns set to given values in every row."""

import difflib
import functools
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from kmpjax.additive.results.covariates import Covariates, Needs
from kmpjax.additive.results.evaluator import Evaluator
from kmpjax.additive.results.quantities import Quantity
from kmpjax.data import limits
from kmpjax.formula.frame import Columns, Covariate, Frame

_CHECKED = 4096  # pairs of a point and a row, which are looked at for extrapolation
_ALIKE = 0.65  # the share of their letters that two names have in common after a slip
_OF_ROWS, _OF_POINTS, _OF_BOTH = range(3)


class Side(NamedTuple):
    """One side of an average: the points that are asked for, or the rows that are averaged over."""

    at: Covariates  # those that depend on its columns alone
    columns: Columns


def _source(covariates: Iterable[Covariate], asked: Collection[str]) -> int:
    """Return whether some covariates depend on the points' columns, on the rows', or on both.

    `asked` names the columns that the points set.
    """
    are_set = [name in asked for covariate in covariates for name in covariate.columns]
    return _OF_POINTS if all(are_set) else _OF_BOTH if any(are_set) else _OF_ROWS


def _share(needs: Needs, asked: Collection[str], source: int) -> Needs:
    return needs._replace(covariates=[c for c in needs.covariates if _source([c], asked) == source])


def points_of(needs: Needs, frame: Frame | None) -> Side:
    """Return the points that `frame` sets. With no frame, there is one point that sets nothing."""
    if frame is None or not frame.names:
        return Side(Covariates({}, 1), {})
    frame = needs.completed(frame)[0]
    if not (asked := [name for name in needs.names if name in frame.names]):
        raise ValueError(f"The prediction depends on none of {frame.names}, but on {needs.names}.")
    columns, size = frame.columns(asked)
    return Side(_share(needs, asked, _OF_POINTS).encode(columns, size), columns)


def check_spelling(needs: Needs, points: Frame, population: Frame) -> None:
    """Refuse an unused column of `points` that looks like a misspelling of one of the model's.

    The model's column would otherwise be averaged over, without notice.
    """
    unset = [name for name in needs.names if name not in points.names]
    for spare in (name for name in points.names if name not in (*needs.names, *population.names)):
        for name in unset:
            a, b = spare.casefold(), name.casefold()
            if sorted(a) == sorted(b) or difflib.SequenceMatcher(None, a, b).ratio() > _ALIKE:
                raise ValueError(
                    f"data has the column {spare!r}, which neither the model nor over has. Did you "
                    f"mean {name!r}? If not, leave it out, and {name!r} is averaged over."
                )


def rows_of(needs: Needs, asked: Collection[str], over: Any) -> Side:
    """Return the rows of the frame `over` to average over, without the `asked` columns."""
    unset = needs._replace(
        terms=[t for t in needs.terms if any(h.names[0] not in asked for h in t.histories)]
    )
    frame, lacking = unset.completed(over)
    needs.check(frame, asked)
    columns, _ = frame.columns(name for name in needs.names if name not in asked)
    columns, size = {name: c.select(~lacking) for name, c in columns.items()}, int((~lacking).sum())
    if not size:
        raise ValueError("over has no rows to average.")
    return Side(_share(needs, asked, _OF_ROWS).encode(columns, size), columns)


def fitted_rows(needs: Needs, asked: Collection[str], at: Covariates) -> Side:
    """Return the fitted rows `at` as the rows to average over, when points set `asked` columns."""
    mixed = _share(needs, asked, _OF_BOTH).names
    if absent := [name for name in mixed if name not in (*asked, *at.columns)]:
        raise ValueError(f"The fit does not hold the column {absent[0]!r}. Use band with over=.")
    return Side(_share(needs, asked, _OF_ROWS).among(at), at.columns)


def pairs_of(needs: Needs, points: Side, rows: Side, i: np.ndarray, j: np.ndarray) -> Covariates:
    """Return the covariates of the rows j, with the asked columns set to those of the points i."""
    mixed, asked = _share(needs, points.columns, _OF_BOTH), points.columns
    columns = {
        n: asked[n].select(i) if n in asked else rows.columns[n].select(j) for n in mixed.names
    }
    return points.at.take(i).beside(rows.at.take(j)).beside(mixed.encode(columns, len(i)))


def some_pairs(needs: Needs, points: Side, rows: Side) -> Covariates:
    """Return the covariates of some point-row pairs, with every point and evenly spread rows."""
    m, n = points.at.size, rows.at.size
    numbers = np.arange(count := min(max(m, _CHECKED), m * n))
    return pairs_of(needs, points, rows, numbers % max(m, 1), numbers * n // max(count, 1))


def average(quantity: Quantity, points: Side, rows: Side) -> np.ndarray:
    """Return the draws of a quantity at each point, averaged over the rows: (m, S).

    A term is evaluated on pairs of a point and a row only if it needs columns from both.
    """
    fitted, asked, m, n = quantity.fitted, points.columns, points.at.size, rows.at.size
    limits.check_values(m * fitted.evaluator.size, "The draws", "Ask for fewer rows.")
    pairs = functools.partial(pairs_of, quantity.needs, points, rows)

    def evaluator(source: int) -> Evaluator:
        needed = set(quantity.needs.covariates)
        fits = lambda *covariates: _source(needed & {*covariates}, asked) == source
        sample = fitted.sample.keeping(
            lambda _, term: term in quantity.needs.terms and fits(*term.covariates),
            lambda offset: offset in needed and fits(offset),
            constants=source == _OF_ROWS,
        )
        return Evaluator(sample)

    of_rows, of_points, of_both = map(evaluator, (_OF_ROWS, _OF_POINTS, _OF_BOTH))
    interact = any(any(sample.predictor) for sample in of_both.sample.predictors)
    shape = m, fitted.evaluator.size
    by_point = [np.broadcast_to(a, shape) for a in quantity.sums(of_points, points.at)]

    def total(block: slice) -> np.ndarray:
        j = np.arange(n)[block]
        by_row, result = quantity.sums(of_rows, rows.at.take(j)), np.empty(shape)
        if quantity.function is None and not interact:
            return len(j) * (by_row[0].mean(0) + by_point[0])
        for i in range(m):
            sums = [a + b[i] for a, b in zip(by_row, by_point, strict=True)]
            if interact:
                sums = list(map(np.add, sums, quantity.sums(of_both, pairs(np.full(len(j), i), j))))
            result[i] = len(j) * quantity.of_sums(sums).mean(0)
        return result

    return functools.reduce(np.add, fitted.evaluator.in_blocks(total, n)) / n
