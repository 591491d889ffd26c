"""What a formula says. Two nodes are equal if they mean the same, wherever they were written."""

import difflib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

TRANSFORMS = ("log", "log2", "log10", "log1p", "sqrt", "exp", "abs", "sin", "cos", "I")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


@dataclass(frozen=True)
class Name:
    """A column."""

    name: str
    text: str = field(compare=False)
    place: int = field(compare=False, default=0)


@dataclass(frozen=True)
class Number:
    value: float
    text: str = field(compare=False)


@dataclass(frozen=True)
class Label:
    """Quoted text, with which a column is compared."""

    value: str
    text: str = field(compare=False)


@dataclass(frozen=True)
class Call:
    """A transform, `C`, an operator, or ":" for the groups that several columns make together."""

    function: str
    operands: tuple["Expression", ...]
    text: str = field(compare=False)


Expression = Name | Number | Label | Call


def columns_of(expression: Expression) -> Iterator[Name]:
    if isinstance(expression, Name):
        yield expression
    for operand in getattr(expression, "operands", ()):
        yield from columns_of(operand)


def as_category(expression: Expression) -> Expression:
    """The same column, taken as levels whatever it holds."""
    if isinstance(expression, Call) and expression.function == "C":
        return expression
    return Call("C", (expression,), expression.text)


def without_category(expression: Expression) -> Expression:
    """An expression without any `C` around it."""
    if isinstance(expression, Call) and expression.function == "C":
        return expression.operands[0]
    return expression


def crossed(expression: Expression) -> tuple[Expression, ...]:
    """The factors of groups such as `a:b`, or else the expression alone."""
    inner = without_category(expression)
    if isinstance(inner, Call) and inner.function == ":":
        return tuple(as_category(part) for operand in inner.operands for part in crossed(operand))
    return (expression,)


class Place(NamedTuple):
    """A position in the text of a formula."""

    formula: str
    offset: int

    def error(self, message: str) -> ValueError:
        """An error that shows this place."""
        start = max(self.offset - 60, 0)
        line = "".join(
            c if c.isprintable() else " " for c in self.formula[start : self.offset + 40]
        )
        return ValueError(f"{message}\n    {line}\n    {' ' * (self.offset - start)}^")


@dataclass(frozen=True)
class Product:
    """`a` or `a:b`."""

    factors: tuple[Expression, ...]
    place: Place = field(compare=False)
    alone: bool = field(compare=False, default=False)  # written out, and not got by expansion

    @property
    def text(self) -> str:
        return ":".join(factor.text for factor in self.factors)

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return self.factors


@dataclass(frozen=True)
class Option:
    name: str
    value: Expression | str
    place: Place = field(compare=False)
    value_place: Place = field(compare=False)


@dataclass(frozen=True)
class Special:
    """A function that makes a term, such as `s(x, K=9)`."""

    function: str
    arguments: tuple[Expression, ...]
    options: tuple[Option, ...]
    text: str = field(compare=False)
    place: Place = field(compare=False)

    @property
    def expressions(self) -> tuple[Expression, ...]:
        values = (option.value for option in self.options)
        return *self.arguments, *(value for value in values if not isinstance(value, str))


@dataclass(frozen=True)
class Grouped:
    """`(effects | group)`."""

    intercept: bool
    effects: tuple["TermSyntax", ...]
    group: Expression
    text: str = field(compare=False)
    place: Place = field(compare=False)

    @property
    def expressions(self) -> tuple[Expression, ...]:
        return *(part for effect in self.effects for part in effect.expressions), self.group


# The grammar knows only these forms. Each kind of term says which of them are its own.
TermSyntax = Product | Special | Grouped


class Formula(NamedTuple):
    text: str
    response: Expression | None
    terms: tuple[TermSyntax, ...]
    offsets: tuple[Expression, ...]
    trials: Expression | None = None  # the sum of the two sides of cbind(...)
    function: str | None = None  # a family's own left side, such as Surv(time, event)
    beside: tuple[Expression, ...] = ()  # the arguments of that function after the response

    @property
    def columns(self) -> list[Name]:
        """Every mention of a column."""
        parts = [
            self.trials or self.response,
            *self.beside,
            *self.offsets,
            *(e for term in self.terms for e in term.expressions),
        ]
        names = [name for expression in parts if expression for name in columns_of(expression)]
        return sorted(names, key=lambda name: name.place)


class Correlation(NamedTuple):
    """`ar1(time | subject)`."""

    text: str
    function: str
    time: Expression
    subject: Expression | None

    @property
    def columns(self) -> list[Name]:
        return [name for part in (self.time, self.subject) if part for name in columns_of(part)]


def spelling(name: str) -> str:
    """Return a name without the backticks and spaces that users may write as they like.

    A space between two words counts, since `a b` and `ab` can be different columns.
    """
    return re.sub(r"(?<!\w) | (?!\w)", "", " ".join(name.replace("`", "").split()))


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the closest of some names, or nothing if none is close."""
    folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), folded, 1, 0.5)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""
