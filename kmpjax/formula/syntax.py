"""What a formula says. Two nodes are equal if they mean the same, wherever they were written."""

import difflib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

TRANSFORMS = ("log", "log1p", "sqrt", "exp", "I")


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
class Call:
    """A transform, `C`, an operator, or ":" for the groups that several columns make together."""

    function: str
    operands: tuple["Expression", ...]
    text: str = field(compare=False)


Expression = Name | Number | Call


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


class LinearSyntax(NamedTuple):
    factors: tuple[Expression, ...]

    @property
    def name(self) -> str:
        return ":".join(factor.text for factor in self.factors)


class SmoothSyntax(NamedTuple):
    arguments: tuple[Expression, ...]
    by: Expression | None = None
    K: int | None = None
    period: float | None = None

    @property
    def name(self) -> str:
        by = f":{self.by.text}" if self.by else ""
        return f"s({', '.join(argument.text for argument in self.arguments)}){by}"


class Formula(NamedTuple):
    text: str
    response: Expression | None
    linear: tuple[LinearSyntax, ...] = ()
    smooths: tuple[SmoothSyntax, ...] = ()
    groups: tuple[Expression, ...] = ()  # of the random intercepts
    offsets: tuple[Expression, ...] = ()

    @property
    def columns(self) -> list[Name]:
        """Every mention of a column."""
        each = [self.response, *self.groups, *self.offsets]
        each += [factor for term in self.linear for factor in term.factors]
        each += [part for term in self.smooths for part in (*term.arguments, term.by)]
        names = [name for expression in each if expression for name in columns_of(expression)]
        return sorted(names, key=lambda name: name.place)


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence that suggests the closest of some names, or nothing if none is close."""
    folded = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), folded, 1, 0.5)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def error_at(text: str, place: int, message: str) -> ValueError:
    """An error that shows a place in a formula."""
    start, line = max(place - 60, 0), "".join(c if c.isprintable() else " " for c in text)
    return ValueError(f"{message}\n    {line[start : place + 40]}\n    {' ' * (place - start)}^")
