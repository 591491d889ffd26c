"""The relation of a smooth term with a `by` to the other smooth terms in the same covariates."""

from collections.abc import Sequence

import numpy as np

from kmpjax._warnings import DataWarning, warn
from kmpjax.formula.frame import evaluate
from kmpjax.terms.scope import Scope
from kmpjax.terms.smooth.syntax import SmoothSyntax

_MOST_CODES = 6  # consecutive integers that look more like labels than like amounts


def _alike(term: SmoothSyntax, terms: Sequence[SmoothSyntax]) -> list[SmoothSyntax]:
    same = lambda other: (set(other.arguments), other.period) == (set(term.arguments), term.period)
    return list(filter(same, terms))


def are_differences(term: SmoothSyntax, terms: Sequence[SmoothSyntax], scope: Scope) -> bool:
    """Return whether the levels' curves are differences from the first level's curve.

    Another term then holds that curve. Beside a shared curve, either of two levels could take their
    difference, and neither would seem to matter. Three or more levels are each shrunk to the shared
    curve instead, unless they are ordered.
    """
    assert term.by is not None
    alike = _alike(term, terms)
    if any(other.by is None for other in alike):
        ranked = evaluate(term.by, scope.context.columns).order == "ranked"
        return ranked or len(scope.coded(term.by).levels) == 2
    earlier = alike[: alike.index(term)]
    return any(other.by and scope.coded(other.by).levels for other in earlier)


def warn_of_codes(term: SmoothSyntax, terms: Sequence[SmoothSyntax], scope: Scope) -> None:
    """Warn if a numeric `by` has so few values that they look like the codes of a factor."""
    assert term.by is not None
    by = scope.coded(term.by)
    if by.levels or len(_alike(term, terms)) > 1:
        return
    values = np.unique(scope.encoded(by))
    if len(values) == 2 or (2 < len(values) <= _MOST_CODES and (np.diff(values) == 1).all()):
        warn(
            f"{term.name()} is one curve times the number {by.text}, which has only the values "
            f"{', '.join(f'{value:g}' for value in values)}. For a curve for each, write "
            f"by=C({by.text}).",
            DataWarning,
        )
