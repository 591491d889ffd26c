"""The syntax of `s(...)` and `ti(...)` in a formula."""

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
from kmpjax.terms.smooth.shapes import SHAPES

_OPTIONS = ("K", "by", "period", "shape")


def _value(option: Option) -> Any:
    if option.name not in _OPTIONS:
        hint = nearest(option.name, _OPTIONS)
        raise option.place.error(
            f"A smooth term has no option {option.name!r}.{hint} It has {list(_OPTIONS)}."
        )
    if option.name == "by":
        if isinstance(option.value, str) or not any(columns_of(option.value)):
            raise option.value_place.error("by needs a column's name, with no quotation marks.")
        return option.value
    if option.name == "shape":
        words = sorted(str(option.value).replace(",", " ").split(), key=len, reverse=True)
        if " ".join(words) not in SHAPES:
            raise option.value_place.error(
                f"shape must be one of {list(SHAPES)}, in quotation marks."
            )
        return " ".join(words)
    value, whole = constant(option.value), option.name == "K"
    if not 0 < value < math.inf or (whole and value % 1):
        wanted = "integer" if whole else "number"
        raise option.value_place.error(f"{option.name} must be a positive {wanted}.")
    return int(value) if whole else value


class SmoothSyntax(NamedTuple):
    """The arguments and the checked options of a smooth term."""

    arguments: tuple[Expression, ...]
    by: Expression | None = None
    K: int | None = None
    period: float | None = None
    shape: str | None = None
    function: str = "s"

    @classmethod
    def read(cls, syntax: TermSyntax, function: str = "s") -> "SmoothSyntax | None":
        """Return the checked syntax of a call to `function`, or None for any other syntax."""
        if not (isinstance(syntax, Special) and syntax.function == function):
            return None
        options = {option.name: _value(option) for option in syntax.options}
        term = cls(syntax.arguments, function=function, **options)
        count, error = len(term.arguments), syntax.place.error
        least = 4 if term.period else 2
        most = limits.MOST_SURFACE_K if count > 1 else limits.MOST_ADAPTIVE_K
        if count not in (1, 2) or len({*term.arguments, term.by}) <= count:
            raise error(f"{function} takes one column or two, and any `by`, all different.")
        if term.period and count > 1:
            raise error("A surface cannot have a period.")
        if term.shape and (term.period or count > 1):
            raise error("A shape is for a curve with no period, and not for a surface.")
        if not least <= (term.K or least) <= most:
            raise error(f"K must be from {least} to the limit of {most}, not {term.K}.")
        return term

    def name(self, with_period: bool = False) -> str:
        """Return the term's name, such as "s(x):g", with its period if `with_period` is true."""
        parts = [argument.text for argument in self.arguments]
        parts += [f"period={self.period:.12g}"] if with_period and self.period else []
        return f"{self.function}({', '.join(parts)})" + (f":{self.by.text}" if self.by else "")


def smooths_in(terms: Iterable[TermSyntax], function: str = "s") -> list[SmoothSyntax]:
    """Return the checked syntax of each of the terms that is a call to `function`."""
    return [smooth for term in terms if (smooth := SmoothSyntax.read(term, function))]


def has_mean_of(by: Expression, terms: Sequence[TermSyntax]) -> bool:
    """Return whether some term gives each level of `by` a mean, or a numeric `by` a slope."""
    homes = [t.factors[0] for t in terms if isinstance(t, Product) and len(t.factors) == 1]
    homes += [t.arguments[0] for t in smooths_in(terms) if not (t.by or t.period)]
    homes += [t.group for t in terms if isinstance(t, Grouped) and t.intercept]
    return without_category(by) in map(without_category, homes)
