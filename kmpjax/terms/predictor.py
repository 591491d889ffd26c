"""Parsing a formula, and expanding it on some data into the terms of a predictor."""

import itertools
from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from kmpjax.data import limits
from kmpjax.families.base import FAMILIES
from kmpjax.formula import parser
from kmpjax.formula.dialects import refuse_foreign
from kmpjax.formula.frame import Covariate, Frame, Values, evaluate, numbers_in
from kmpjax.formula.parser import Vocabulary
from kmpjax.formula.syntax import Formula, TermSyntax
from kmpjax.terms.base import KINDS, Term, confounded
from kmpjax.terms.scope import Context, Scope


def _kind_and_identity(syntax: TermSyntax) -> tuple[type[Term], Hashable]:
    for kind in KINDS.values():
        if (identity := kind.identity(syntax)) is not None:
            return kind, identity
    examples = ", ".join(kind.example for kind in KINDS.values())
    raise syntax.place.error(f"There is no term like {syntax.text}. The kinds are {examples}.")


def parse(
    text: Any, response: bool = True, frame: Frame | None = None, reserved: Collection[str] = ()
) -> Formula:
    """Return the parsed formula, and refuse any term that is not of a known kind.

    `response` says whether the formula has a left side. A dot stands for the frame's columns,
    except the response's and those that are `reserved`.
    """
    if not isinstance(text, str):
        raise TypeError(f"A formula must be text, such as {'y ' * response + '~ s(x)'!r}.")
    limits.check_count(
        len(text), limits.MOST_FORMULA_LENGTH, "characters in the formula", "Use fewer terms."
    )
    refuse_foreign(text, frame)
    functions = [function for kind in KINDS.values() for function in kind.functions]
    names = frame.names if frame else None
    left_sides = ["cbind", *filter(None, (family.coding.left_side for family in FAMILIES.values()))]
    vocabulary = Vocabulary(functions, _kind_and_identity, names, reserved, left_sides)
    return parser.parse(text, response, vocabulary)


class Predictor(NamedTuple):
    """A linear predictor, which is the sum of an intercept, terms and offsets."""

    terms: tuple[Term, ...]
    offsets: tuple[Covariate, ...]

    def offset(self, values: Values, rows: int) -> np.ndarray:
        """Return the sum of the offsets: (rows,)."""
        return sum((values[offset] for offset in self.offsets), np.zeros(rows))


def _check_independent(named: list[tuple[str, np.ndarray]]) -> None:
    if fixed := [name for name, column in named if np.ptp(column) == 0]:
        raise confounded([*fixed, "intercept"], "they are constant over the rows")
    columns = np.column_stack([(column - column.mean()) / np.ptp(column) for _, column in named])
    root = np.linalg.qr(columns / np.linalg.norm(columns, axis=0), mode="r")
    _, sizes, directions = np.linalg.svd(root)
    null = directions[np.count_nonzero(sizes > 1e-7) :]
    if len(null):
        involved = [
            name for (name, _), part in zip(named, null.T, strict=True) if abs(part).max() > 1e-4
        ]
        raise confounded(involved, "they are collinear, and a smooth term includes its own line")


def check_identified(terms: Sequence[Term], values: Values) -> None:
    """Refuse terms that cannot be told apart, with an error that names them."""
    for term, other in itertools.permutations(terms, 2):
        term.check_against(other, values)
    if named := [line for term in terms for line in term.lines(values, terms)]:
        _check_independent(named)


def expand(formula: Formula, context: Context) -> tuple[Predictor, Values]:
    """Return the predictor that a formula stands for, and the coded values of its covariates."""
    kind_of = lambda syntax: _kind_and_identity(syntax)[0]
    implied: dict[TermSyntax, TermSyntax] = {}
    for syntax in formula.terms:
        implied |= dict.fromkeys(
            kind_of(syntax).implies(syntax, [*formula.terms, *implied]), syntax
        )
    written = [(kind_of(syntax), syntax) for syntax in (*formula.terms, *implied)]
    scope = Scope(context, implied)
    scope.held += [product for kind, syntax in written for product in kind.holds(syntax, scope)]
    terms: list[Term] = []
    for kind in KINDS.values():
        if of_kind := [syntax for claimant, syntax in written if claimant is kind]:
            terms += kind.expand(of_kind, scope)
    for offset in formula.offsets:
        numbers_in(evaluate(offset, scope.context.columns))
    offsets = tuple(scope.covariate(offset, numeric=True) for offset in formula.offsets)
    return Predictor(tuple(terms), offsets), scope.values
