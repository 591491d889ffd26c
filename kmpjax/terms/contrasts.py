"""The columns of linear terms: R's treatment contrasts, less those that other terms span.

A term has a *cell* for each combination of its factors' levels. A cell's column is its indicator
times the term's numeric covariates. A cell is left out if the model already has a term with those
numeric covariates, and with every factor that is off its first level in that cell.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kmpjax.data import limits
from kmpjax.data.rank import independent
from kmpjax.formula.frame import Covariate
from kmpjax.formula.syntax import Expression, without_category

Lookup = Callable[[Covariate], np.ndarray]  # a covariate's numbers, or the codes of its levels


def shape_of(factors: Iterable[Covariate]) -> tuple[int, ...]:
    """Return each covariate's number of levels, which is one for a numeric covariate."""
    return tuple(len(factor.levels) or 1 for factor in factors)


def cell_of(factors: Sequence[Covariate], values: Lookup) -> np.ndarray:
    """Return the index of each row's cell, in C order."""
    cell = np.zeros(len(values(factors[0])), np.int64)
    for factor in factors:
        if factor.levels:
            cell = cell * len(factor.levels) + values(factor)
    return cell


class _Span(NamedTuple):
    numbers: frozenset[Expression]
    factors: dict[Expression, Covariate]

    @classmethod
    def of(cls, product: Sequence[Covariate]) -> "_Span":
        factors = {without_category(c.expression): c for c in product if c.levels}
        return cls(frozenset(c.expression for c in product if not c.levels), factors)


class Contrasts(NamedTuple):
    """The cells of a linear term that have columns, and those that have rows."""

    cells: tuple[int, ...]  # those that have a column
    seen: tuple[int, ...] | None  # those that have rows, unless all do


def _estimable(cells: np.ndarray, cell: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """Return the `cells` whose indicators are independent of each other and of other terms'.

    `cell` holds each row's cell in this term, and `others` holds its cell in each other term.
    """
    rows = np.unique(np.column_stack([cell, *others]), axis=0).T
    indicators = [row[:, None] == np.unique(row) for row in rows[1:]]
    kept = independent(1.0 * np.hstack([*indicators, rows[0][:, None] == cells]))
    return cells[kept[len(kept) - len(cells) :]]


def choose(
    name: str, product: Sequence[Covariate], held: Iterable[Sequence[Covariate]], values: Lookup
) -> Contrasts:
    """Return the columns that a product of covariates adds to the intercept and to those `held`."""
    shape, numbers = shape_of(product), _Span.of(product).numbers
    limits.check_count(math.prod(shape), limits.MOST_CELLS, f"cells in {name}", "Merge levels.")
    rivals = [span for span in map(_Span.of, [(), *held]) if span.numbers == numbers]
    seen = cells = np.unique(cell := cell_of(product, values))
    for rival in rivals:
        lacking = [without_category(c.expression) not in rival.factors for c in product]
        cells = cells[np.array(np.unravel_index(cells, shape))[lacking].any(0)]
    if len(seen) == math.prod(shape):
        return Contrasts(tuple(cells.tolist()), None)
    limits.check_q(len(cells), name)
    others = [
        cell_of([*span.factors.values()], values) if span.factors else 0 * cell for span in rivals
    ]
    return Contrasts(tuple(_estimable(cells, cell, others).tolist()), tuple(seen.tolist()))
