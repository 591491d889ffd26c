"""The syntax tree of a formula. Nodes are equal if they mean the same, wherever they stand."""

import difflib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

TRANSFORMS = ("log", "log2", "log10", "log1p", "sqrt", "exp", "abs", "sin", "cos", "I")
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


@dataclass(frozen=True)
class Name:
    """A reference to a column of the data."""

    name: str
    text: str = field(compare=False)
    place: int = field(compare=False, default=0)


@dataclass(frozen=True)
class Number:
    """A numeric constant in an expression."""

    value: float
    text: str = field(compare=False)


@dataclass(frozen=True)
class Label:
    """Quoted text, with which a column is compared."""

    value: str
    text: str = field(compare=False)


@dataclass(frozen=True)
class Call:
    """A function or an operator applied to expressions.

    `function` is a transform, an operator, `C` for a factor, ":" for the groups that several
    columns make together, "columns" for a covariate with several columns, or "lag".
    """

    function: str
    operands: tuple["Expression", ...]
    text: str = field(compare=False)


Expression = Name | Number | Label | Call


def columns_of(expression: Expression) -> Iterator[Name]:
    """Yield every mention of a column in an expression."""
    if isinstance(expression, Name):
        yield expression
    for operand in getattr(expression, "operands", ()):
        yield from columns_of(operand)


def as_category(expression: Expression) -> Expression:
    """Return the expression wrapped in `C`, so that it is a factor whatever it holds."""
    if isinstance(expression, Call) and expression.function == "C":
        return expression
    return Call("C", (expression,), expression.text)


def without_category(expression: Expression) -> Expression:
    """Return the expression without the `C` around it, if there is one."""
    if isinstance(expression, Call) and expression.function == "C":
        return expression.operands[0]
    return expression


def crossed(expression: Expression) -> tuple[Expression, ...]:
    """Return the factors of a grouping such as `a:b`, or else the expression alone."""
    inner = without_category(expression)
    if isinstance(inner, Call) and inner.function == ":":
        return tuple(as_category(part) for operand in inner.operands for part in crossed(operand))
    return (expression,)


class Place(NamedTuple):
    """A position in the text of a formula."""

    formula: str
    offset: int

    def error(self, message: str) -> ValueError:
        """Return an error that shows the message, and the formula with a caret at this position."""
        start = max(self.offset - 60, 0)
        line = "".join(
            c if c.isprintable() else " " for c in self.formula[start : self.offset + 40]
        )
        return ValueError(f"{message}\n    {line}\n    {' ' * (self.offset - start)}^")


@dataclass(frozen=True)
class Product:
    """A linear term: one expression such as `a`, or an interaction such as `a:b`."""

    factors: tuple[Expression, ...]
    place: Place = field(compare=False)
    alone: bool = field(compare=False, default=False)  # written out, not expanded from `a * b`

    @property
    def text(self) -> str:
        return ":".join(factor.text for factor in self.factors)

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """The expressions that the term reads from the data, which are its factors."""
        return self.factors


@dataclass(frozen=True)
class Option:
    """A named argument of a term's function, such as `K=9` in `s(x, K=9)`."""

    name: str
    value: Expression | str
    place: Place = field(compare=False)
    value_place: Place = field(compare=False)


@dataclass(frozen=True)
class Special:
    """A call of a function that makes a term, such as `s(x, K=9)`."""

    function: str
    arguments: tuple[Expression, ...]
    options: tuple[Option, ...]
    text: str = field(compare=False)
    place: Place = field(compare=False)

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """The call's arguments, and the values of its options other than quoted text."""
        values = (option.value for option in self.options)
        return *self.arguments, *(value for value in values if not isinstance(value, str))


@dataclass(frozen=True)
class Grouped:
    """A random term in lme4's notation, `(effects | group)`."""

    intercept: bool
    effects: tuple["TermSyntax", ...]
    group: Expression
    text: str = field(compare=False)
    place: Place = field(compare=False)

    @property
    def expressions(self) -> tuple[Expression, ...]:
        """The expressions in the term's effects, and then its grouping factor."""
        return *(part for effect in self.effects for part in effect.expressions), self.group


# The grammar knows only these forms. Each kind of term says which of them are its own.
TermSyntax = Product | Special | Grouped


class Formula(NamedTuple):
    """A parsed formula: its response, if it has one, its terms and its offsets."""

    text: str
    response: Expression | None
    terms: tuple[TermSyntax, ...]
    offsets: tuple[Expression, ...]
    trials: Expression | None = None  # the sum of the two sides of cbind(...)
    function: str | None = None  # a family's own left side, such as Surv(time, event)
    beside: tuple[Expression, ...] = ()  # the arguments of that function after the response

    @property
    def columns(self) -> list[Name]:
        """Every mention of a column in the formula, in the order of the text."""
        parts = [
            self.trials or self.response,
            *self.beside,
            *self.offsets,
            *(e for term in self.terms for e in term.expressions),
        ]
        names = [name for expression in parts if expression for name in columns_of(expression)]
        return sorted(names, key=lambda name: name.place)

    @property
    def lags(self) -> list[Call]:
        """The calls of `lag` among the terms."""
        parts = (part for term in self.terms for part in term.expressions)
        return [part for part in parts if isinstance(part, Call) and part.function == "lag"]


class Correlation(NamedTuple):
    """A parsed correlation structure for the noise, such as `ar1(time | subject)`."""

    text: str
    function: str
    time: Expression
    subject: Expression | None

    @property
    def columns(self) -> list[Name]:
        """Every mention of a column in the time and the subject."""
        return [name for part in (self.time, self.subject) if part for name in columns_of(part)]


def spelling(name: str) -> str:
    """Return a name without the backticks and spaces that users may write as they like.

    A space between two words counts, since `a b` and `ab` can be different columns.
    """
    return re.sub(r"(?<!\w) | (?!\w)", "", " ".join(name.replace("`", "").split()))


def nearest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the known name closest to a word, or "" if none is close."""
    folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), folded, 1, 0.5)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""
