"""The grammar of expressions, such as `log(a / b)`, by recursive descent.

Python's own parser knows neither backticks nor the precedence of `~` and `:`, and the formula
libraries run their text as code.
"""

import math
from collections.abc import Callable, Collection
from typing import TypeVar

from kmpjax.data import limits
from kmpjax.formula.syntax import (
    COMPARISONS,
    TRANSFORMS,
    Call,
    Expression,
    Label,
    Name,
    Number,
    Place,
    columns_of,
    nearest,
)
from kmpjax.formula.tokens import Token, tokenise

T = TypeVar("T")
_ALIASES = {"factor": "C", "as.factor": "C"} | {f"np.{name}": name for name in TRANSFORMS[:-1]}


_ELSEWHERE = {"Surv": ' It goes on the left, with family="cox".'}


def _is_slip(typed: str, function: str) -> bool:
    """Return whether `typed` is `function` with letters swapped, doubled or dropped.

    A word with any other letter is taken for a different function, and not for a typing error.
    """
    dropped = (function[:i] + function[i + 1 :] for i in range(len(function)))
    return set(typed) == set(function.casefold()) or (len(typed) > 2 and typed in dropped)


def _depth(expression: Expression) -> int:
    return 1 + max(map(_depth, getattr(expression, "operands", ())), default=0)


class ExpressionParser:
    """A recursive-descent parser of expressions, which holds its position among a text's tokens.

    `specials` are the functions that make terms, and `names` are the data's columns.
    """

    def __init__(self, text: str, specials: Collection[str], names: Collection[str]) -> None:
        self.text, self.tokens = text, [*tokenise(text), *[Token("end", "", len(text), 0)] * 2]
        self.specials, self.functions = specials, [*specials, "C", "offset", *TRANSFORMS]
        self.names, self.at, self.nesting = names, 0, 0

    @property
    def token(self) -> Token:
        """The next token to be consumed."""
        return self.tokens[self.at]

    def place(self, token: Token | None = None) -> Place:
        """Return the position of a token, by default the next one."""
        return Place(self.text, (token or self.token).place)

    def error(self, message: str, token: Token | None = None) -> ValueError:
        """Return an error that points at a token, by default the next one."""
        return self.place(token).error(message)

    def since(self, start: Token) -> str:
        """Return the text from the token `start` to the end of the last token consumed."""
        last = self.tokens[self.at - 1]
        return self.text[start.place : last.place + len(last.text)]

    def unexpected(self, wanted: str) -> ValueError:
        """Return the error that says that `wanted` should stand in place of the next token."""
        seen = repr(self.token.text) if self.token.text else "its end"
        hint = " Put an unusual column name between two backticks." * (
            self.token.kind in ("stray", "string")
        )
        return self.error(f"The formula needs {wanted} here, not {seen}.{hint}")

    def take(self, *signs: str) -> str | None:
        """Consume the next token and return its text if it is among `signs`, or return None."""
        if self.token.text not in signs:
            return None
        self.at += 1
        return self.tokens[self.at - 1].text

    def expect(self, sign: str) -> None:
        """Consume the next token, and refuse the formula unless that token is `sign`."""
        if not self.take(sign):
            raise self.unexpected(repr(sign))

    def next_is_call(self, function: str) -> bool:
        """Return whether the next tokens are `function` and an opening bracket."""
        return self.token.text == function and self.tokens[self.at + 1].text == "("

    def too_deep(self) -> ValueError:
        """Return the error for a formula that nests too deeply."""
        return self.error(f"The formula nests deeper than the limit of {limits.MOST_NESTING}.")

    def nested(self, rule: Callable[[], T]) -> T:
        """Return what `rule` parses one level deeper, and refuse nesting past the limit."""
        self.nesting += 1
        if self.nesting > limits.MOST_NESTING:
            raise self.too_deep()
        node = rule()
        self.nesting -= 1
        return node

    def call(self, function: str, start: Token, *operands: Expression) -> Call:
        """Return the node that applies `function` to operands, with the text since `start`."""
        node = Call(function, operands, self.since(start))
        if _depth(node) > limits.MOST_NESTING:
            raise self.too_deep()
        return node

    def chain(self, signs: tuple[str, ...], rule: Callable[[], Expression]) -> Expression:
        """Parse operands by `rule`, joined by `signs`, and return their left-associative tree."""
        start, node = self.token, rule()
        while sign := self.take(*signs):
            node = self.call(sign, start, node, rule())
        return node

    def condition(self) -> Expression:
        """Parse and return a whole expression: comparisons joined by `&` and `|`."""
        return self.chain(("|",), lambda: self.chain(("&",), self.comparison))

    def comparison(self) -> Expression:
        """Parse and return arithmetic, a comparison, or the negation of either by `!`."""
        start = self.token
        if self.take("!"):
            return self.call("!", start, self.nested(self.comparison))
        left = self.arithmetic()
        if not (sign := self.take(*COMPARISONS)):
            return left
        if sign in ("==", "!=") and self.token.kind == "string" and any(columns_of(left)):
            text, self.at = self.token.text, self.at + 1
            return self.call(sign, start, left, Label(text[1:-1], text))
        return self.call(sign, start, left, self.arithmetic())

    def arithmetic(self) -> Expression:
        """Parse and return powers joined by `+`, `-`, `*` and `/`."""
        return self.chain(("+", "-"), lambda: self.chain(("*", "/"), self.power))

    def power(self) -> Expression:
        """Parse and return a number, column, call or bracket, with any minus sign and exponent."""
        start = self.token
        if self.take("-"):
            return self.call("negative", start, self.nested(self.power))
        if self.take("("):
            node = self.nested(self.condition)
            self.expect(")")
        elif start.kind == "number":
            node, self.at = Number(float(start.text), start.text), self.at + 1
        elif start.text == "pi" and "pi" not in self.names:
            node, self.at = Number(math.pi, start.text), self.at + 1
        else:
            node = self.column(categories=False)
        return (
            self.call("**", start, node, self.nested(self.power)) if self.take("**", "^") else node
        )

    def next_is_category(self) -> bool:
        """Return whether the next tokens open a call of `C`, `factor` or `as.factor`."""
        name = self.token.text
        return _ALIASES.get(name, name) == "C" and self.next_is_call(name)

    def column(self, categories: bool = True) -> Expression:
        """Parse and return a column's name or a function call. `categories` allows `C(...)`."""
        start = self.token
        if start.kind != "name":
            raise self.unexpected("a column's name")
        self.at += 1
        if not self.take("("):
            return Name(start.text.strip("`"), start.text, start.place)
        function = _ALIASES.get(start.text, start.text)
        if function not in self.functions:
            slips = [name for name in self.functions if _is_slip(function.casefold(), name)]
            hint = _ELSEWHERE.get(function) or nearest(function, slips)
            raise self.error(
                f"A formula has no function {function!r}.{hint} It has {self.functions}.", start
            )
        if function not in (*TRANSFORMS, *["C"] * categories):
            hint = " For an interaction, use s(x, by=g)." * (function in ("s", "ti"))
            raise self.error(f"{start.text}(...) cannot be part of another term.{hint}", start)
        operand = self.nested(self.condition)
        self.expect(")")
        return self.call(function, start, operand)

    def varying(self, rule: Callable[[], Expression]) -> Expression:
        """Return the expression that `rule` parses, and refuse one that mentions no column."""
        start, node = self.token, rule()
        if not any(columns_of(node)):
            raise self.error(f"{node.text} is a constant, and the formula needs a column.", start)
        return node
