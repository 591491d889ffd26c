"""The grammar of terms, with the operators and the precedence that R gives them."""

import dataclasses
import itertools
from collections.abc import Callable, Collection, Hashable, Iterable
from typing import Any, NamedTuple

from kmpjax.data import limits
from kmpjax.formula.expressions import ExpressionParser
from kmpjax.formula.syntax import (
    Call,
    Correlation,
    Expression,
    Formula,
    Grouped,
    Name,
    Number,
    Option,
    Product,
    Special,
    TermSyntax,
    as_category,
    columns_of,
    crossed,
)
from kmpjax.formula.tokens import Token, quoted

Terms = list[TermSyntax]


class Vocabulary(NamedTuple):
    """The functions, columns and rule of equality for terms that the parser needs to know."""

    specials: Collection[str]  # the functions that make terms
    identity: Callable[[TermSyntax], Hashable]  # a key for equal terms. It refuses invalid ones.
    names: Collection[str] | None = None  # the data's columns, if they are known
    reserved: Collection[str] = ()  # the columns that a dot leaves out
    left_sides: Collection[str] = ("cbind",)  # the functions that name several response columns


class _Parser(ExpressionParser):
    """A recursive-descent parser of formulas. Each rule consumes tokens and returns a tree."""

    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        super().__init__(text, vocabulary.specials, vocabulary.names or ())
        self.vocabulary, self.reserved = vocabulary, set(vocabulary.reserved)
        self.offsets: list[Expression] = []

    def value(self) -> Expression:
        start = self.token
        one = lambda: self.varying(self.column) if self.next_is_category() else self.condition()
        node = self.chain((":",), one)
        if not (isinstance(node, Call) and node.function == ":"):
            return node
        if not all(any(columns_of(part)) for part in crossed(node)):
            raise self.error(f"{node.text} needs a column on each side of the colon.", start)
        return as_category(node)

    def option(self) -> Option:
        name, self.at = self.token, self.at + 2
        start = self.token
        self.at += start.kind == "string"
        value = start.text[1:-1] if start.kind == "string" else self.value()
        return Option(name.text, value, self.place(name), self.place(start))

    def lag(self) -> Call:
        """Parse and return `lag(x, steps, along=time)`, which may end with `within=series`."""
        start, self.at = self.token, self.at + 2
        x, options = self.varying(self.arithmetic), {}
        steps = self.token if self.take(",") and self.token.text.isdecimal() else None
        self.at += steps is not None
        while steps and self.take(",") and self.tokens[self.at + 1].text == "=":
            option = self.option()
            options[option.name] = option.value
        values = [
            options.pop("along", ""),
            *([options.pop("within")] if "within" in options else []),
        ]
        columns = [v for v in values if not isinstance(v, str) and any(columns_of(v))]
        if not steps or columns != values or options:
            raise self.error("Write a lag like lag(x, 21, along=day), or add within=city.", start)
        if not 1 <= float(steps.text) <= limits.MOST_LAGS:
            raise self.error(
                f"A lag's steps must be from 1 to the limit of {limits.MOST_LAGS}.", steps
            )
        self.expect(")")
        return self.call("lag", start, x, Number(float(steps.text), steps.text), *columns)

    def lagged(self) -> Special:
        """Parse and return the term `lag(...)` or `s(lag(...))`."""
        start, smooth = self.token, self.token.text == "s"
        self.at += 2 * smooth
        call = self.lag()
        if smooth and not self.take(")"):
            raise self.error("s(lag(...)) takes nothing but the lag.")
        return Special(
            "s(lag)" if smooth else "lag", (call,), (), self.since(start), self.place(start)
        )

    def special(self) -> Special:
        opening = "".join(token.text for token in self.tokens[self.at : self.at + 4])
        if opening.startswith(("lag(", "s(lag(")):
            return self.lagged()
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

    def has_bar(self) -> bool:
        """Return whether the bracket that opens at the current token holds a random term."""
        depth, rest = self.token.depth + 1, self.tokens[self.at + 1 :]
        inside = itertools.takewhile(lambda token: token.depth >= depth, rest)
        return any(token.depth == depth and token.text in ("|", "||") for token in inside)

    def groups(self) -> list[Expression]:
        """Parse a nested grouping, and return its factors: `a / b:c` gives `a` and `a:b:c`."""
        one = lambda: self.chain((":",), lambda: self.varying(self.column))
        start, groups = self.token, [one()]
        while self.take("/"):
            nested = self.call(":", start, groups[-1], inner := one())
            groups.append(dataclasses.replace(nested, text=f"{groups[-1].text}:{inner.text}"))
        return list(map(as_category, groups))

    def grouped(self) -> Terms:
        """Parse `(effects | group)` or `(effects || group)`, and return its random terms.

        As in lme4, the effects include an intercept unless 0 or -1 removes it.
        """
        start, self.at = self.token, self.at + 1
        intercept, effects, sign = True, [], self.take("-") or "+"
        while sign:
            if sign == "-":
                self.expect("1")
            if sign == "-" or self.take("0"):
                intercept = False
            elif not self.take("1"):
                effects += self.nested(self.crossing)
            sign = self.take("+", "-") or ""
        parts = [(intercept, tuple(effects))]
        if self.take("||"):
            apart: list[tuple[bool, tuple[TermSyntax, ...]]] = [
                (False, (effect,)) for effect in effects
            ]
            parts = [(True, ()), *apart] if intercept else apart or parts
        else:
            self.expect("|")
        groups = self.groups()
        self.expect(")")
        return [
            Grouped(*part, group, self.since(start), self.place(start))
            for group in groups
            for part in parts
        ]

    def atom(self) -> Terms:
        start, place = self.token, self.place()
        if any(map(self.next_is_call, self.specials)):
            return [self.special()]
        if start.text == "(" and self.has_bar():
            return self.grouped()
        if self.take("("):
            terms = self.nested(self.sum)
            self.expect(")")
            return terms
        if self.take("."):
            names = (name for name in self.names if name not in self.reserved)
            return self.distinct(Product((Name(n, quoted(n), start.place),), place) for n in names)
        return [Product((self.varying(self.column),), place)]

    def check_terms(self, count: int) -> None:
        if count + len(self.offsets) > limits.MOST_TERMS:
            raise self.error(f"The formula has more terms than the limit of {limits.MOST_TERMS}.")

    def distinct(self, terms: Iterable[TermSyntax]) -> Terms:
        known: dict[Hashable, TermSyntax] = {}
        for term in terms:
            known.setdefault(self.vocabulary.identity(term), term)
            self.check_terms(len(known))
        return list(known.values())

    def joined(self, terms: Iterable[TermSyntax], sign: Token) -> Product:
        """Return the one linear term that has the factors of all the given terms."""
        terms = list(terms)
        if not all(isinstance(term, Product) for term in terms):
            raise self.error("Only linear terms interact. For a curve, use s(x, by=g).", sign)
        factors = dict.fromkeys(factor for term in terms for factor in term.expressions)
        return Product(tuple(factors), terms[0].place if terms else self.place(sign))

    def pairs(self, left: Terms, right: Terms, sign: Token) -> Terms:
        return self.distinct(self.joined(pair, sign) for pair in itertools.product(left, right))

    def raised(self) -> Terms:
        """Parse a power, and return its terms: `(a + b + c)^2` gives a, b, c and their pairs."""
        terms = base = self.atom()
        if (sign := self.token).text not in ("^", "**"):
            return terms
        self.at += 1
        if len(base) == 1:
            raise self.error("Arithmetic goes inside I(...), as in I(a^2).", sign)
        if not (self.token.text.isascii() and self.token.text.isdecimal()):
            raise self.unexpected("a whole number")
        order, self.at = float(self.token.text), self.at + 1
        if order < 1:
            raise self.error("A power of terms must be at least 1.", sign)
        # Past this order there are more terms than the limit, or else no new ones.
        for _ in range(1, int(min(order, limits.MOST_TERMS.bit_length()))):
            terms = self.pairs(terms, base, sign)
        return terms

    def interaction(self) -> Terms:
        terms = self.raised()
        while (sign := self.token).text == ":":
            self.at += 1
            terms = self.pairs(terms, self.raised(), sign)
        return terms

    def within(self) -> Terms:
        terms = self.interaction()
        while (sign := self.token).text == "%in%":
            self.at += 1
            terms = self.pairs(terms, [self.joined(self.interaction(), sign)], sign)
        return terms

    def crossing(self) -> Terms:
        """Parse and return crossed terms: `a * b` is `a + b + a:b`, and `a / b` is `a + a:b`."""
        terms = self.within()
        while (sign := self.token).text in ("*", "/"):
            self.at += 1
            right = self.within()
            if sign.text == "*":
                terms = self.distinct([*terms, *right, *self.pairs(terms, right, sign)])
            else:
                outer: Terms = [self.joined(terms, sign)]
                terms = self.distinct([*terms, *self.pairs(outer, right, sign)])
        return terms

    def offset(self) -> None:
        start, self.at = self.token, self.at + 2
        offset = self.varying(self.arithmetic)
        self.expect(")")
        if offset in self.offsets:
            raise self.error(f"The term {offset.text} is given twice.", start)
        self.offsets.append(offset)

    def sum(self) -> Terms:
        identity, terms = self.vocabulary.identity, dict[Hashable, TermSyntax]()
        alone: set[Hashable] = set()  # terms may recur within products, as `a` does in a*b + a*c
        sign: str | None = self.take("-") or "+"
        while sign:
            start = self.token
            if start.text == "0" or (sign, start.text) == ("-", "1"):
                raise self.error("The model always has one intercept.")
            if sign == "-":
                gone = [terms.pop(identity(term), None) for term in self.crossing()]
                if not any(gone) and self.vocabulary.names is not None:
                    raise self.error(f"There is no term {self.since(start)} to take out.", start)
            elif self.next_is_call("offset") and not self.nesting:
                self.offset()
            elif not self.take("1"):
                new = self.crossing()
                if len(new) == 1 and start.text != ".":
                    if identity(new[0]) in alone:
                        raise self.error(f"The term {new[0].text} is given twice.", start)
                    alone.add(identity(new[0]))
                terms |= {identity(term): term for term in new if identity(term) not in terms}
                self.check_terms(len(terms))
            sign = self.take("+", "-")
        return [
            dataclasses.replace(term, alone=key in alone) if isinstance(term, Product) else term
            for key, term in terms.items()
        ]

    def left_side(self) -> Formula:
        """Parse the left side, and return it as a formula with no terms.

        The left side is a response, `cbind(events, others)`, or a call that a family defines.
        """
        if not (function := next(filter(self.next_is_call, self.vocabulary.left_sides), None)):
            return Formula(self.text, self.varying(self.condition), (), ())
        start, self.at = self.token, self.at + 2
        first = self.varying(self.arithmetic)
        self.expect(",")
        rest = [self.varying(self.arithmetic if function == "cbind" else self.condition)]
        while function != "cbind" and self.take(","):
            rest.append(self.varying(self.condition))
        self.expect(")")
        if function == "cbind":
            return Formula(self.text, first, (), (), self.call("+", start, first, *rest))
        return Formula(self.text, first, (), (), None, function, tuple(rest))

    def formula(self, response: bool) -> Formula:
        left = self.left_side() if response else Formula(self.text, None, (), ())
        if response:
            self.reserved |= {name.name for name in left.columns}
            self.expect("~")
        elif not self.take("~") and any(token.text == "~" for token in self.tokens):
            raise self.error("This formula has no left side. Write it like '~ s(x)'.")
        terms = self.sum()
        self.check_terms(len(terms))
        if self.token.kind != "end":
            raise self.unexpected("'+'")
        return left._replace(terms=tuple(terms), offsets=tuple(self.offsets))

    def correlation(self) -> Correlation:
        if not self.next_is_call("ar1"):
            raise self.error('correlation must be like "ar1(day)" or "ar1(day | subject)".')
        self.at += 2
        time = self.varying(self.arithmetic)
        subject = self.groups()[-1] if self.take("|") else None
        self.expect(")")
        if self.token.kind != "end":
            raise self.unexpected("the end")
        return Correlation(self.text, "ar1", time, subject)


def parse_correlation(text: Any, names: Collection[str] | None) -> Correlation:
    """Return the syntax of a correlation structure such as "ar1(day | subject)".

    `names` are the data's columns, if they are known.
    """
    if not isinstance(text, str):
        raise TypeError(f'correlation must be text, such as "ar1(day)", not {text!r}.')
    limits.check_count(len(text), limits.MOST_FORMULA_LENGTH, "characters in it", "Shorten it.")
    return _Parser(text, Vocabulary((), id, names)).correlation()


def parse_lag(text: str) -> Call:
    """Return the syntax of one call of `lag`."""
    return _Parser(text, Vocabulary((), id)).lag()


def parse(text: str, response: bool, vocabulary: Vocabulary) -> Formula:
    """Return the syntax of a formula, which has a left side only if `response` is true."""
    return _Parser(text, vocabulary).formula(response)
