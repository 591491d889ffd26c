"""What `s(...)` says in a formula."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from kmpjax.data import limits
from kmpjax.formula.frame import constant
from kmpjax.formula.syntax import (
    Expression,
    Grouped,
    Option,
    Product,
    Special,
    TermSyntax,
    columns_of,
    nearest,
    without_category,
)

_OPTIONS = ("K", "by", "period")


def _value(option: Option) -> Any:
    if option.name not in _OPTIONS:
        hint = nearest(option.name, _OPTIONS)
        raise option.place.error(f"s has no option {option.name!r}.{hint} It has {list(_OPTIONS)}.")
    if option.name == "by":
        if isinstance(option.value, str) or not any(columns_of(option.value)):
            raise option.value_place.error("by needs a column's name, with no quotation marks.")
        return option.value
    value, whole = constant(option.value), option.name == "K"
    if not 0 < value < math.inf or (whole and value % 1):
        wanted = "integer" if whole else "number"
        raise option.value_place.error(f"{option.name} must be a positive {wanted}.")
    return int(value) if whole else value


class SmoothSyntax(NamedTuple):
    arguments: tuple[Expression, ...]
    by: Expression | None = None
    K: int | None = None
    period: float | None = None

    @classmethod
    def read(cls, syntax: TermSyntax) -> "SmoothSyntax | None":
        """None if the syntax is not that of a smooth term."""
        if not (isinstance(syntax, Special) and syntax.function == "s"):
            return None
        term = cls(syntax.arguments, **{option.name: _value(option) for option in syntax.options})
        count, error = len(term.arguments), syntax.place.error
        least = 4 if term.period else 2
        most = limits.MOST_SURFACE_K if count > 1 else limits.MOST_ADAPTIVE_K
        if count not in (1, 2) or len({*term.arguments, term.by}) <= count:
            raise error("s takes one column or two, and any `by`, all different.")
        if term.period and count > 1:
            raise error("A surface cannot have a period.")
        if not least <= (term.K or least) <= most:
            raise error(f"K must be from {least} to the limit of {most}, not {term.K}.")
        return term

    def name(self, with_period: bool = False) -> str:
        parts = [argument.text for argument in self.arguments]
        parts += [f"period={self.period:.12g}"] if with_period and self.period else []
        return f"s({', '.join(parts)})" + (f":{self.by.text}" if self.by else "")


def smooths_in(terms: Iterable[TermSyntax]) -> list[SmoothSyntax]:
    return [smooth for smooth in map(SmoothSyntax.read, terms) if smooth]


def has_mean_of(by: Expression, terms: Sequence[TermSyntax]) -> bool:
    """Whether some term gives each level of `by` a mean, or the number `by` a slope."""
    homes = [t.factors[0] for t in terms if isinstance(t, Product) and len(t.factors) == 1]
    homes += [t.arguments[0] for t in smooths_in(terms) if not (t.by or t.period)]
    homes += [t.group for t in terms if isinstance(t, Grouped) and t.intercept]
    return without_category(by) in map(without_category, homes)
