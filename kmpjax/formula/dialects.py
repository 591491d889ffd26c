"""Errors for mgcv and patsy syntax that kmpjax lacks, which give the formula to write instead."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kmpjax.data.coding import Variable
from kmpjax.formula.frame import Frame
from kmpjax.formula.syntax import Place
from kmpjax.formula.tokens import tokenise

_SURFACES = ("te", "t2")
_SPLINES = ("bs", "ns", "cr", "cc", "rcs", "pspline")
_UNITS = ("scale", "center", "standardize")
_BASIS_OPTIONS = ("k", "bs", "m", "xt", "d", "np")
# mgcv's bases that have a counterpart here, and then its options that have none
_BASES = ("", "tp", "ts", "cr", "cs", "ps", "bs", "ad", "ds", "gp", "cc", "cp", "fs", "sz")
_CONSTRAINTS = ("fx", "sp", "id", "pc")
_MOST_DEPTH = 4  # of calls within calls, past which the parser's own errors take over
_MOST_DEGREE = 12  # of a polynomial that is written out


class _Piece(NamedTuple):
    sign: str  # the sign before the piece
    text: str
    place: int


def _split(text: str, *signs: str) -> Iterator[_Piece]:
    """Yield the pieces of a text between those of the given signs that lie outside all brackets."""
    cuts = [token for token in tokenise(text) if token.depth == 0 and token.text in signs]
    starts = [("", 0), *((cut.text, cut.place + len(cut.text)) for cut in cuts)]
    for (sign, start), end in zip(starts, [*(cut.place for cut in cuts), len(text)], strict=True):
        piece = text[start:end]
        yield _Piece(sign, piece.strip(), end - len(piece.lstrip()))


class _Call(NamedTuple):
    function: str  # empty for plain brackets
    arguments: list[str]
    options: dict[str, str]

    @classmethod
    def read(cls, text: str) -> "_Call | None":
        match = re.fullmatch(r"([\w.]*)\s*\((.*)\)", text, re.DOTALL)
        if not match or any(token.depth < 0 for token in tokenise(match[2])):
            return None
        parts = [[side.text for side in _split(part.text, "=")] for part in _split(match[2], ",")]
        options = {part[0]: part[-1] for part in parts if len(part) > 1}
        return cls(match[1], [part[0] for part in parts if len(part) == 1], options)

    @property
    def text(self) -> str:
        options = (f"{name}={value}" for name, value in self.options.items())
        return f"{self.function}({', '.join([*self.arguments, *options])})"


class _Translator:
    """A rewriter of mgcv and patsy terms in kmpjax's syntax, which records its reasons."""

    def __init__(self, frame: Frame | None) -> None:
        self.frame, self.reasons = frame, list[str]()

    def because(self, reason: str, text: str) -> str:
        self.reasons.append(reason)
        return text

    def has_levels(self, name: str) -> bool:
        if self.frame is None or name.strip("`") not in self.frame.names:
            return name.startswith(("C(", "factor(", "as.factor("))
        (column,) = self.frame.table([name.strip("`")]).columns
        return column.kind == "text" or column.levels is not None

    def span(self, name: str) -> float:
        """Return a column's range, which is the period that mgcv takes when given no knots."""
        if self.frame is None or name.strip("`") not in self.frame.names or self.has_levels(name):
            return 1.0
        (column,) = self.frame.table([name.strip("`")]).columns
        column = column.select(~column.missing)
        if not len(column.values):
            return 1.0
        return float(np.ptp(Variable.of(column, "x").encode(column, "data")))

    def random(self, arguments: list[str], by: str | None) -> str:
        groups = [name for name in arguments if self.has_levels(name)] or arguments[-1:]
        slopes = [name for name in (*arguments, by) if name and name not in groups]
        effect = f"0 + {':'.join(slopes)}" if slopes else "1"
        return self.because(
            "Random effects are written as in lme4.", f"({effect} | {':'.join(groups)})"
        )

    def smooth(self, call: _Call) -> str:
        basis = "cc" if call.function == "cc" else call.options.get("bs", "").strip("'\"")
        if basis == "re":
            return self.random(call.arguments, call.options.get("by"))
        if basis not in _BASES:
            raise ValueError(
                f"kmpjax has no term like {call.text}. Its smooth terms are curves and surfaces in "
                "numbers, with any period= for a cycle, and its random terms are as in lme4."
            )
        if fixed := [name for name in _CONSTRAINTS if name in call.options]:
            raise ValueError(
                f"kmpjax has no term like {call.text}. Each smooth term learns its own smoothness "
                f"and sums to zero over the rows, so a model without {fixed[0]}= is another model."
            )
        splines = call.function in _SPLINES
        arguments = call.arguments[:1] if splines else call.arguments
        options = {k: v for k, v in call.options.items() if not splines and k not in _BASIS_OPTIONS}
        if basis in ("cc", "cp"):
            reason = "A cycle needs its period. This one is the column's range, so check it."
            options["period"] = self.because(reason, f"{self.span(arguments[0]):.12g}")
        elif basis == "fs" and len(arguments) == 2:
            t, group = sorted(arguments, key=self.has_levels)
            return self.because("A random curve is written as in lme4.", f"(s({t}) | {group})")
        elif basis == "sz" and len(arguments) == 2:
            arguments = sorted(arguments, key=self.has_levels)
            options["by"] = self.because(
                "A curve for each level takes by=.", f"C({arguments.pop()})"
            )
        elif call.function in _SURFACES:
            self.reasons.append("A surface is s(a, b).")
        elif call.function == "ti" and len(arguments) == 1:
            self.reasons.append("A main effect is s(x).")
        elif splines or options != call.options:
            self.reasons.append("s(...) learns its own basis and smoothness.")
        pure = call.function == "ti" and len(arguments) > 1
        return _Call("ti" if pure else "s", arguments, options).text

    def polynomial(self, call: _Call) -> str | None:
        x, *rest = call.arguments
        degree = call.options.get("degree", rest[0] if len(rest) == 1 else "")
        if degree not in map(str, range(1, _MOST_DEGREE + 1)):
            return None
        base = x if len(tokenise(x)) == 1 else f"({x})"
        powers = [x if base == x else f"I{base}"]
        powers += (f"I({base}^{power})" for power in range(2, int(degree) + 1))
        return self.because("A polynomial is written out.", f"({' + '.join(powers)})")

    def factor(self, text: str, depth: int = 0) -> str:
        call, count = _Call.read(text), len(self.reasons)
        if call is None or not call.arguments or depth > _MOST_DEPTH:
            return text
        call = call._replace(arguments=[self.factor(part, depth + 1) for part in call.arguments])
        function, (first, *rest), new = call.function, call.arguments, call.text
        if function in ("s", "ti", *_SURFACES, *_SPLINES):
            new = self.smooth(call)
        elif function == "poly":
            new = self.polynomial(call) or new
        elif function in _UNITS:
            plain = first if depth or len(tokenise(first)) == 1 else f"I({first})"
            new = self.because("Units do not matter, so nothing needs scaling.", plain)
        elif function == "Q" and not rest:
            new = self.because("A name goes between backticks.", f"`{first[1:-1]}`")
        return new if len(self.reasons) > count else text

    def term(self, text: str) -> str:
        count, pieces = len(self.reasons), list(_split(text, ":", "*"))
        factors = [self.power(self.factor(piece.text)) for piece in pieces]
        calls = [
            call if call and call.function == "s" else None for call in map(_Call.read, factors)
        ]
        if len(pieces) == 2 and sum(map(bool, calls)) == 1:
            smooth, other = (calls[0], factors[1]) if calls[0] else (calls[1], factors[0])
            if smooth and "by" not in smooth.options:
                varying = smooth._replace(options=smooth.options | {"by": other}).text
                both = pieces[1].sign == "*" and not self.has_levels(other)
                reason = "A curve interacts through by=."
                return self.because(reason, f"{smooth.text} + {varying}" if both else varying)
        new = "".join(piece.sign + factor for piece, factor in zip(pieces, factors, strict=True))
        return new if len(self.reasons) > count else text

    def power(self, text: str) -> str:
        match list(_split(text, "^", "**")):
            case [base, order] if base.text and order.text and base.text[0] not in "(.":
                return self.because("Arithmetic goes inside I(...).", f"I({text})")
        return text


def refuse_foreign(formula: str, frame: Frame | None) -> None:
    """Refuse a formula in mgcv's or patsy's syntax, with an error that gives its translation.

    `frame`, if it is given, tells factors from numeric columns.
    """
    *_, right = _split(formula, "~")
    translator, terms, first = _Translator(frame), "", None
    for sign, text, place in _split(right.text, "+", "-"):
        if text == "0" or (sign, text) == ("-", "1"):
            translator.reasons.append("The model always has one intercept.")
        elif text:
            terms += f" {sign or '+'} {translator.term(text)}"
        if translator.reasons and first is None:
            first = Place(formula, right.place + place)
    if first:
        whole = formula[: right.place] + (terms.removeprefix(" + ").strip() or "1")
        reasons = " ".join(dict.fromkeys(translator.reasons))
        raise first.error(f"{reasons} Write\n    {whole}\nin place of")
