"""Choose the columns of linear terms: R's treatment contrasts, less what other terms hold.

A term has a *cell* for each combination of its factors' levels, whose column is the cell's
indicator times the term's numbers. A cell is left out if the factors that are off their first level
there, with those numbers, belong to a term that is already in the model.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kmpjax.data import limits
from kmpjax.data.rank import independent
from kmpjax.formula.frame import Covariate
from kmpjax.formula.syntax import Expression, without_category

Lookup = Callable[[Covariate], np.ndarray]  # its numbers, or the numbers of its levels


def shape_of(factors: Iterable[Covariate]) -> tuple[int, ...]:
    return tuple(len(factor.levels) or 1 for factor in factors)


def cell_of(factors: Sequence[Covariate], values: Lookup) -> np.ndarray:
    """The number of each row's cell."""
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
    cells: tuple[int, ...]  # those that have a column
    seen: tuple[int, ...] | None  # those that have rows, unless all do


def _estimable(cells: np.ndarray, cell: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """The cells whose indicators add to those of the other terms, given each row's cells."""
    rows = np.unique(np.column_stack([cell, *others]), axis=0).T
    indicators = [row[:, None] == np.unique(row) for row in rows[1:]]
    kept = independent(1.0 * np.hstack([*indicators, rows[0][:, None] == cells]))
    return cells[kept[len(kept) - len(cells) :]]


def choose(
    name: str, product: Sequence[Covariate], held: Iterable[Sequence[Covariate]], values: Lookup
) -> Contrasts:
    """The columns that a product of covariates adds to the intercept and to those `held`."""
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
