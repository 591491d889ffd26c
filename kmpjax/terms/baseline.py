"""The terms of a baseline hazard: a curve in time, or with `strata(g)` one for each level."""

import functools
from collections.abc import Hashable, Iterable
from typing import Any

from kmpjax.formula.syntax import (
    Call,
    Formula,
    Name,
    Option,
    Place,
    Product,
    Special,
    TermSyntax,
    as_category,
    columns_of,
)
from kmpjax.formula.tokens import quoted
from kmpjax.terms.base import Term
from kmpjax.terms.scope import Scope


class Strata(Term, kind="strata"):
    """The syntax `strata(g)`, which `with_baseline` replaces before any term is made of it."""

    example, functions = "strata(g)", ("strata",)

    @classmethod
    def identity(cls, syntax: TermSyntax) -> Hashable | None:
        if not (isinstance(syntax, Special) and syntax.function == "strata"):
            return None
        if syntax.options:
            raise syntax.place.error("strata takes only columns.")
        return syntax.arguments

    @classmethod
    def expand(cls, written: list[Special], scope: Scope) -> Iterable[Any]:
        raise written[0].place.error('strata goes with family="cox". Elsewhere, write C(...).')


def strata_of(formula: Formula) -> Call | None:
    """Return the factor whose levels each have a baseline, or None if there is one for all."""
    columns = [a for term in formula.terms if Strata.identity(term) for a in term.expressions]
    if not columns:
        return None
    crossed = functools.reduce(lambda a, b: Call(":", (a, b), f"{a.text}:{b.text}"), columns)
    return Call("C", as_category(crossed).operands, f"strata({crossed.text})")  # type: ignore[union-attr]


def with_baseline(formula: Formula, column: str) -> Formula:
    """Return a formula with its baseline written out, as terms in a column of times."""
    time, place, strata = Name(column, quoted(column)), Place(formula.text, 0), strata_of(formula)
    for term in formula.terms:
        if {name.name for part in term.expressions for name in columns_of(part)} == {column}:
            raise term.place.error(
                f"The baseline is already a curve in {time.text}. For an effect that changes with "
                f"time, write s({time.text}, by=...)."
            )
    options = (Option("by", strata, place, place),) if strata else ()
    baseline: list[TermSyntax] = [Special("s", (time,), options, "the baseline", place)]
    baseline += [Product((strata,), place)] if strata else []
    others = (term for term in formula.terms if not Strata.identity(term))
    return formula._replace(terms=(*baseline, *others))
