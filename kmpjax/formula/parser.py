"""Parse a formula by recursive descent.

Python's own parser knows neither backticks nor the precedence of `~` and `:`, and the formula
libraries run their text as code.
"""

import re
from collections.abc import Callable, Collection, Hashable
from typing import Any, NamedTuple, TypeVar

from kmpjax.data import limits
from kmpjax.formula.syntax import (
    TRANSFORMS,
    Call,
    Expression,
    Formula,
    Grouped,
    Name,
    Number,
    Option,
    Place,
    Product,
    Special,
    TermSyntax,
    as_category,
    columns_of,
    nearest,
)

_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d][\w.]*|`[^`]+`)"
    r"|(?P<sign>\*\*|\|\||[-+*/^:~|(),=])|(?P<string>'[^']*'|\"[^\"]*\")|(?P<stray>\S)"
)
_FROM_MGCV = {
    **dict.fromkeys(["te", "ti", "t2"], " A surface is s(a, b)."),
    **dict.fromkeys(["factor", "as.factor"], " Categories are C(a)."),
}


T = TypeVar("T")


class _Token(NamedTuple):
    kind: str
    text: str
    place: int


def _depth(expression: Expression) -> int:
    return 1 + max(map(_depth, getattr(expression, "operands", ())), default=0)


class _Parser:
    def __init__(self, text: str, specials: Collection[str]) -> None:
        limits.check_count(
            len(text), limits.MOST_FORMULA_LENGTH, "characters in the formula", "Use fewer terms."
        )
        tokens = (_Token(str(m.lastgroup), m[0], m.start()) for m in _TOKEN.finditer(text))
        self.text, self.tokens = text, [*tokens, *[_Token("end", "", len(text))] * 2]
        self.specials, self.functions = specials, [*specials, "C", "offset", *TRANSFORMS]
        self.at, self.nesting = 0, 0

    @property
    def token(self) -> _Token:
        return self.tokens[self.at]

    def place(self, token: _Token | None = None) -> Place:
        return Place(self.text, (token or self.token).place)

    def error(self, message: str, token: _Token | None = None) -> ValueError:
        return self.place(token).error(message)

    def since(self, start: _Token) -> str:
        """The text from a token up to the last one taken."""
        last = self.tokens[self.at - 1]
        return self.text[start.place : last.place + len(last.text)]

    def unexpected(self, wanted: str) -> ValueError:
        seen = repr(self.token.text) if self.token.text else "its end"
        hint = " Put an unusual column name between two backticks." * (
            self.token.kind in ("stray", "string")
        )
        return self.error(f"The formula needs {wanted} here, not {seen}.{hint}")

    def take(self, *signs: str) -> str | None:
        if self.token.text not in signs:
            return None
        self.at += 1
        return self.tokens[self.at - 1].text

    def expect(self, sign: str) -> None:
        if not self.take(sign):
            raise self.unexpected(repr(sign))

    def next_is_call(self, function: str) -> bool:
        return self.token.text == function and self.tokens[self.at + 1].text == "("

    def too_deep(self) -> ValueError:
        return self.error(f"The formula nests deeper than the limit of {limits.MOST_NESTING}.")

    def nested(self, rule: Callable[[], T]) -> T:
        self.nesting += 1
        if self.nesting > limits.MOST_NESTING:
            raise self.too_deep()
        node = rule()
        self.nesting -= 1
        return node

    def call(self, function: str, start: _Token, *operands: Expression) -> Call:
        node = Call(function, operands, self.since(start))
        if _depth(node) > limits.MOST_NESTING:
            raise self.too_deep()
        return node

    def chain(self, signs: tuple[str, ...], rule: Callable[[], Expression]) -> Expression:
        start, node = self.token, rule()
        while sign := self.take(*signs):
            node = self.call(sign, start, node, rule())
        return node

    def arithmetic(self) -> Expression:
        return self.chain(("+", "-"), lambda: self.chain(("*", "/"), self.power))

    def power(self) -> Expression:
        start = self.token
        if self.take("-"):
            return self.call("negative", start, self.nested(self.power))
        if self.take("("):
            node = self.nested(self.arithmetic)
            self.expect(")")
        elif start.kind == "number":
            node, self.at = Number(float(start.text), start.text), self.at + 1
        else:
            node = self.column(categories=False)
        return (
            self.call("**", start, node, self.nested(self.power)) if self.take("**", "^") else node
        )

    def column(self, categories: bool = True) -> Expression:
        """A name, or a function of names."""
        start = self.token
        if start.kind != "name":
            raise self.unexpected("a column's name")
        self.at += 1
        if not self.take("("):
            return Name(start.text.strip("`"), start.text, start.place)
        if start.text not in self.functions:
            hint = _FROM_MGCV.get(start.text) or nearest(start.text, self.functions)
            raise self.error(
                f"A formula has no function {start.text!r}.{hint} It has {self.functions}.", start
            )
        if start.text not in (*TRANSFORMS, *["C"] * categories):
            hint = " For an interaction, use s(x, by=g)." * (start.text in self.specials)
            raise self.error(f"{start.text}(...) cannot be part of another term.{hint}", start)
        operand = self.nested(self.arithmetic)
        self.expect(")")
        return self.call(start.text, start, operand)

    def varying(self, rule: Callable[[], Expression]) -> Expression:
        start, node = self.token, rule()
        if not any(columns_of(node)):
            raise self.error(f"{node.text} is a constant, and the formula needs a column.", start)
        return node

    def option(self) -> Option:
        name, self.at = self.token, self.at + 2
        start, value = self.token, None
        if start.kind == "string":
            self.at += 1
        else:
            value = self.varying(self.column) if self.next_is_call("C") else self.arithmetic()
        return Option(name.text, value or start.text[1:-1], self.place(name), self.place(start))

    def special(self) -> Special:
        start, self.at = self.token, self.at + 2
        arguments: list[Expression] = []
        options: dict[str, Option] = {}
        while not (arguments or options) or self.take(","):
            name = self.token.text
            if not name or self.tokens[self.at + 1].text != "=":
                arguments.append(self.varying(self.arithmetic))
            elif name in options:
                raise self.error(f"The option {name} is given twice.")
            else:
                options[name] = self.option()
        self.expect(")")
        parts = tuple(arguments), tuple(options.values())
        return Special(start.text, *parts, self.since(start), self.place(start))

    def grouped(self) -> Grouped:
        """As in lme4, the effects have an intercept unless 0 or -1 takes it out."""
        start, self.at = self.token, self.at + 1
        intercept, effects, sign = True, [], self.take("-") or "+"
        while sign:
            if sign == "-":
                self.expect("1")
            if sign == "-" or self.take("0"):
                intercept = False
            elif not self.take("1"):
                effects += self.nested(self.terms)
            sign = self.take("+", "-") or ""
        bar = self.take("|", "||")
        if not bar:
            raise self.error("Brackets hold a random term, such as (1 | site).", start)
        group = as_category(self.chain((":",), lambda: self.varying(self.column)))
        self.expect(")")
        return Grouped(
            intercept, tuple(effects), group, bar == "|", self.since(start), self.place(start)
        )

    def crossing(self) -> list[TermSyntax]:
        """The terms that `a * b:c * ...` stands for."""
        place, products = self.place(), list[tuple[Expression, ...]]([()])
        while len(products) == 1 or self.take("*"):
            factors = [self.varying(self.column)]
            while self.take(":"):
                factors.append(self.varying(self.column))
            products += [tuple(dict.fromkeys((*earlier, *factors))) for earlier in products]
            self.check_terms(len(products) - 1)
        return [Product(factors, place) for factors in dict.fromkeys(products[1:])]

    def check_terms(self, count: int) -> None:
        if count > limits.MOST_TERMS:
            raise self.error(f"The formula has more terms than the limit of {limits.MOST_TERMS}.")

    def terms(self) -> list[TermSyntax]:
        """Those that come before the next +."""
        if any(map(self.next_is_call, self.specials)):
            return [self.special()]
        return [self.grouped()] if self.token.text == "(" else self.crossing()

    def offset(self, earlier: list[Expression]) -> Expression:
        start, self.at = self.token, self.at + 2
        offset = self.varying(self.arithmetic)
        self.expect(")")
        if offset in earlier:
            raise self.error(f"The term {offset.text} is given twice.", start)
        return offset

    def goes_on(self) -> bool:
        """Step over the + before a further term, if there is one."""
        if self.token.text in ("/", "^", "**"):
            raise self.error("Arithmetic goes inside I(...), as in I(a / b).")
        if self.token.text in (":", "*"):
            raise self.error("Only linear terms interact. For a curve, use s(x, by=g).")
        if self.token.kind != "end" and self.token.text != "-":
            self.expect("+")
            return True
        return self.token.kind != "end"

    def formula(self, response: bool, identity: Callable[[TermSyntax], Hashable]) -> Formula:
        left = self.varying(self.arithmetic) if response else None
        if response:
            self.expect("~")
        elif not self.take("~") and any(token.text == "~" for token in self.tokens):
            raise self.error("This formula has no left side. Write it like '~ s(x)'.")
        terms: dict[Hashable, TermSyntax] = {}
        offsets: list[Expression] = []
        alone: set[Hashable] = set()  # terms may recur within products, as `a` does in a*b + a*c
        while True:
            if self.token.text in ("0", "-"):
                raise self.error(
                    "The model always has one intercept, and no term can be taken out."
                )
            if self.next_is_call("offset"):
                offsets.append(self.offset(offsets))
            elif not self.take("1"):
                new = self.terms()
                if len(new) == 1:
                    if identity(new[0]) in alone:
                        raise new[0].place.error(f"The term {new[0].text} is given twice.")
                    alone.add(identity(new[0]))
                for term in new:
                    terms.setdefault(identity(term), term)
            self.check_terms(len(terms) + len(offsets))
            if not self.goes_on():
                return Formula(self.text, left, tuple(terms.values()), tuple(offsets))


def parse(
    text: Any, response: bool, specials: Collection[str], identity: Callable[[TermSyntax], Hashable]
) -> Formula:
    """A formula, with a left side or without.

    `specials` are the functions that make terms. `identity` gives what makes a term that term, and
    refuses one that has no meaning.
    """
    if not isinstance(text, str):
        raise TypeError(f"A formula must be text, such as {'y ' * response + '~ s(x)'!r}.")
    return _Parser(text, specials).formula(response, identity)
