"""Parse a formula by recursive descent.

Python's own parser knows neither backticks nor the precedence of `~` and `:`, and the formula
libraries run their text as code.
"""

import math
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

from kmpjax.data import limits
from kmpjax.formula.syntax import (
    TRANSFORMS,
    Call,
    Expression,
    Formula,
    LinearSyntax,
    Name,
    Number,
    SmoothSyntax,
    as_category,
    columns_of,
    error_at,
    nearest,
)

_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d][\w.]*|`[^`]+`)"
    r"|(?P<sign>\*\*|[-+*/^:~|(),=])|(?P<stray>\S)"
)
_FUNCTIONS = ("s", "C", "offset", *TRANSFORMS)
_OPTIONS = ("K", "by", "period")
_FROM_MGCV = {
    **dict.fromkeys(["te", "ti", "t2"], " A surface is s(a, b)."),
    **dict.fromkeys(["factor", "as.factor"], " Categories are C(a)."),
    "bs": " A cyclic curve is s(x, period=...), and random intercepts are (1 | g).",
}


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def _depth(expression: Expression) -> int:
    return 1 + max(map(_depth, getattr(expression, "operands", ())), default=0)


class _Parser:
    def __init__(self, text: str) -> None:
        limits.check_count(
            len(text), limits.MOST_FORMULA_LENGTH, "characters in the formula", "Use fewer terms."
        )
        found = (_Token(str(m.lastgroup), m[0], m.start()) for m in _TOKEN.finditer(text))
        self.text, self.tokens = text, [*found, *[_Token("end", "", len(text))] * 2]
        self.at, self.nesting = 0, 0

    @property
    def token(self) -> _Token:
        return self.tokens[self.at]

    def error(self, message: str, token: _Token | None = None) -> ValueError:
        return error_at(self.text, (token or self.token).place, message)

    def unexpected(self, wanted: str) -> ValueError:
        found = repr(self.token.text) if self.token.text else "its end"
        hint = " Put an unusual column name between two backticks." * (self.token.kind == "stray")
        return self.error(f"The formula needs {wanted} here, not {found}.{hint}")

    def take(self, *signs: str) -> str | None:
        if self.token.text not in signs:
            return None
        self.at += 1
        return self.tokens[self.at - 1].text

    def expect(self, sign: str) -> None:
        if not self.take(sign):
            raise self.unexpected(repr(sign))

    def calls(self, function: str) -> bool:
        """Step into a call of this function, if one comes next."""
        found = self.token.text == function and self.tokens[self.at + 1].text == "("
        self.at += 2 * found
        return found

    def too_deep(self) -> ValueError:
        return self.error(f"The formula nests deeper than the limit of {limits.MOST_NESTING}.")

    def nested(self, rule: Callable[[], Expression]) -> Expression:
        self.nesting += 1
        if self.nesting > limits.MOST_NESTING:
            raise self.too_deep()
        found = rule()
        self.nesting -= 1
        return found

    def call(self, function: str, start: _Token, *operands: Expression) -> Call:
        last = self.tokens[self.at - 1]
        found = Call(function, operands, self.text[start.place : last.place + len(last.text)])
        if _depth(found) > limits.MOST_NESTING:
            raise self.too_deep()
        return found

    def chain(self, signs: tuple[str, ...], rule: Callable[[], Expression]) -> Expression:
        start, found = self.token, rule()
        while sign := self.take(*signs):
            found = self.call(sign, start, found, rule())
        return found

    def arithmetic(self) -> Expression:
        return self.chain(("+", "-"), lambda: self.chain(("*", "/"), self.power))

    def power(self) -> Expression:
        start = self.token
        if self.take("-"):
            return self.call("negative", start, self.nested(self.power))
        if self.take("("):
            found = self.nested(self.arithmetic)
            self.expect(")")
        elif start.kind == "number":
            found, self.at = Number(float(start.text), start.text), self.at + 1
        else:
            found = self.column(categories=False)
        return (
            self.call("**", start, found, self.nested(self.power))
            if self.take("**", "^")
            else found
        )

    def column(self, categories: bool = True) -> Expression:
        """A name, or a function of names."""
        start = self.token
        if start.kind != "name":
            raise self.unexpected("a column's name")
        self.at += 1
        if not self.take("("):
            return Name(start.text.strip("`"), start.text, start.place)
        if start.text not in _FUNCTIONS:
            hint = _FROM_MGCV.get(start.text) or nearest(start.text, _FUNCTIONS)
            raise self.error(
                f"A formula has no function {start.text!r}.{hint} It has {list(_FUNCTIONS)}.", start
            )
        if start.text not in (*TRANSFORMS, *["C"] * categories):
            hint = " For an interaction, use s(x, by=g)." * (start.text == "s")
            raise self.error(f"{start.text}(...) cannot be part of another term.{hint}", start)
        operand = self.nested(self.arithmetic)
        self.expect(")")
        return self.call(start.text, start, operand)

    def varying(self, rule: Callable[[], Expression]) -> Expression:
        start, found = self.token, rule()
        if not any(columns_of(found)):
            raise self.error(f"{found.text} is a constant, and the formula needs a column.", start)
        return found

    def option(self, name: _Token) -> Any:
        if name.text not in _OPTIONS:
            hint = _FROM_MGCV.get(name.text) or nearest(name.text, _OPTIONS)
            raise self.error(f"s has no option {name.text!r}.{hint} It has {list(_OPTIONS)}.", name)
        if name.text == "by":
            return self.varying(self.column)
        value = float(self.token.text) if self.token.kind == "number" else math.nan
        if not 0 < value < math.inf or (name.text == "K" and value % 1):
            raise self.unexpected("a positive " + ("integer" if name.text == "K" else "number"))
        self.at += 1
        return int(value) if name.text == "K" else value

    def smooth(self, start: _Token) -> SmoothSyntax:
        arguments: list[Expression] = []
        options: dict[str, Any] = {}
        while not (arguments or options) or self.take(","):
            if self.tokens[self.at + 1].text != "=":
                arguments.append(self.varying(self.arithmetic))
            elif (name := self.token).text in options:
                raise self.error(f"The option {name.text} is given twice.")
            else:
                self.at += 2
                options[name.text] = self.option(name)
        self.expect(")")
        term = SmoothSyntax(tuple(arguments), **options)
        least, most = 4 if term.period else 2, limits.MOST_ADAPTIVE_K
        if len(arguments) > 1:
            most = limits.MOST_SURFACE_K
        if len(arguments) not in (1, 2) or len({*arguments, term.by}) <= len(arguments):
            raise self.error("s takes one column or two, and any `by`, all different.", start)
        if term.period and len(arguments) > 1:
            raise self.error("A surface cannot have a period.", start)
        if not least <= (term.K or least) <= most:
            raise self.error(f"K must be from {least} to the limit of {most}, not {term.K}.", start)
        return term

    def group(self) -> Expression:
        if not (self.take("1") and self.take("|")):
            raise self.error("The only term in brackets is a random intercept, such as (1 | site).")
        found = self.chain((":",), lambda: self.varying(self.column))
        self.expect(")")
        return as_category(found)

    def crossing(self) -> Iterator[LinearSyntax]:
        """The terms that `a * b:c * ...` stands for."""
        found: list[tuple[Expression, ...]] = [()]
        while len(found) == 1 or self.take("*"):
            factors = [self.varying(self.column)]
            while self.take(":"):
                factors.append(self.varying(self.column))
            found += [tuple(dict.fromkeys((*earlier, *factors))) for earlier in found]
            self.check_terms(len(found) - 1)
        return map(LinearSyntax, dict.fromkeys(found[1:]))

    def check_terms(self, count: int) -> None:
        if count > limits.MOST_TERMS:
            raise self.error(f"The formula has more terms than the limit of {limits.MOST_TERMS}.")

    def term(self) -> Iterator[tuple[str, Hashable, Any]]:
        """The `Formula` field of each term that comes next, what makes it that term, and itself."""
        start = self.token
        if start.text in ("0", "-"):
            raise self.error("The model always has one intercept, and no term can be taken out.")
        if self.calls("s"):
            smooth = self.smooth(start)
            yield "smooths", (frozenset(smooth.arguments), smooth.by, smooth.period), smooth
        elif self.calls("offset"):
            yield "offsets", (offset := self.varying(self.arithmetic)), offset
            self.expect(")")
        elif self.take("("):
            yield "groups", (group := self.group()), group
        elif not self.take("1"):
            yield from (("linear", frozenset(term.factors), term) for term in self.crossing())

    def formula(self, response: bool) -> Formula:
        left = self.varying(self.arithmetic) if response else None
        if response:
            self.expect("~")
        elif not self.take("~") and any(token.text == "~" for token in self.tokens):
            raise self.error("This formula has no left side. Write it like '~ s(x)'.")
        found: dict[str, dict[Hashable, Any]] = {field: {} for field in Formula._fields[2:]}
        alone: set[Hashable] = set()  # terms may recur within products, as `a` does in a*b + a*c
        while True:
            start, terms = self.token, list(self.term())
            for field, meaning, term in terms:
                if len(terms) == 1 and (field, meaning) in alone:
                    name = (
                        getattr(term, "name", None) if field in ("linear", "smooths") else term.text
                    )
                    raise self.error(f"The term {name} is given twice.", start)
                alone.update([(field, meaning)] * (len(terms) == 1))
                found[field].setdefault(meaning, term)
            self.check_terms(sum(map(len, found.values())))
            if self.token.kind == "end":
                return Formula(self.text, left, *(tuple(each.values()) for each in found.values()))
            if self.token.text in ("/", "^", "**"):
                raise self.error("Arithmetic goes inside I(...), as in I(a / b).")
            if self.token.text in (":", "*"):
                raise self.error("Only linear terms interact. For a curve, use s(x, by=g).")
            if self.token.text != "-":
                self.expect("+")


def parse(text: Any, response: bool = True) -> Formula:
    """A formula, with a left side or without."""
    if not isinstance(text, str):
        raise TypeError(f"A formula must be text, such as {'y ' * response + '~ s(x)'!r}.")
    return _Parser(text).formula(response)
