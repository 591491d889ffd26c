"""Refuse terms that cannot be told apart, by name."""

import itertools
from collections.abc import Iterator

import numpy as np

from kmpjax.formula.frame import Values
from kmpjax.terms.linear import Linear, Random
from kmpjax.terms.predictor import Predictor
from kmpjax.terms.smooth.term import Margin, Smooth

_FIRST_LOOK = 512  # rows on which most pairs of covariates are seen to differ


def _confounded(names: list[str], why: str) -> ValueError:
    return ValueError(
        f"The terms {list(dict.fromkeys(names))} cannot be told apart: {why}. Drop what is "
        "redundant."
    )


def _same_order(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether each is a monotone function of the other."""
    for rows in (slice(_FIRST_LOOK), slice(None)):
        order = np.argsort(a[rows])
        first, second = (np.sign(np.diff(values[rows][order])) for values in (a, b))
        if not ((first == second).all() or (first == -second).all()):
            return False
    return True


def _contains(outer: Smooth, inner: Smooth, values: Values) -> bool:
    def same(a: Margin, b: Margin) -> bool:
        periods = [m.axis.high if m.cells.periodic else None for m in (a, b)]
        first, second = values[a.covariate], values[b.covariate]
        if any(periods):
            return periods[0] == periods[1] and np.array_equal(first, second)
        return _same_order(first, second)

    alike = (outer.by, outer.level) == (inner.by, inner.level)
    return alike and all(any(same(a, b) for a in outer.margins) for b in inner.margins)


def _straight_parts(predictor: Predictor, values: Values) -> Iterator[tuple[str, np.ndarray]]:
    """The lines within the smooth terms. Those that differ only in sharing a line are let be."""
    seen = set()
    for term in sorted(predictor.smooths, key=lambda term: term.by is not None):
        for covariate, axis, cells in term.margins:
            shared = term.level is not None and (covariate, None, None) in seen
            if not (cells.periodic or shared or (covariate, term.by, term.level) in seen):
                seen.add((covariate, term.by, term.level))
                yield term.name, axis(values[covariate]) * term.multiplier(values)


def _check_collinear(named: list[tuple[str, np.ndarray]]) -> None:
    if constant := [name for name, column in named if np.ptp(column) == 0]:
        raise _confounded([*constant, "intercept"], "they are constant over the rows")
    columns = np.column_stack([(column - column.mean()) / np.ptp(column) for _, column in named])
    root = np.linalg.qr(columns / np.linalg.norm(columns, axis=0), mode="r")
    _, sizes, directions = np.linalg.svd(root)
    if len(null := directions[np.count_nonzero(sizes > 1e-7) :]):
        involved = [
            name for (name, _), part in zip(named, null.T, strict=True) if abs(part).max() > 1e-4
        ]
        raise _confounded(involved, "they are collinear, and a smooth term includes its own line")


def _same_groups(a: np.ndarray, b: np.ndarray) -> bool:
    return a.max() == b.max() and len(np.unique(a * (b.max() + 1) + b)) == a.max() + 1


def check(predictor: Predictor, values: Values) -> None:
    for outer, inner in itertools.permutations(predictor.smooths, 2):
        if _contains(outer, inner, values):
            raise _confounded(
                [outer.name, inner.name], "the first can take every shape of the second"
            )
    factors: list[Linear | Random] = [t for t in predictor.linear if len(t.covariates) == 1]
    for term in predictor.random:
        for other in factors:
            (own,) = other.covariates
            if own.levels and _same_groups(values[own], values[term.group]):
                raise _confounded([other.name, term.name], "they make the same groups")
        factors.append(term)
    named = [
        column
        for term in predictor.linear
        for column in zip(term.names, term.columns(values).T, strict=True)
    ]
    if named := [*named, *_straight_parts(predictor, values)]:
        _check_collinear(named)
