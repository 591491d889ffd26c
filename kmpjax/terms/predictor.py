"""The terms that a formula stands for on some data, and the checks that they can be fitted."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from kmpjax.data import limits
from kmpjax.formula.frame import Columns, Covariate, Values, evaluate, numbers_in
from kmpjax.formula.syntax import Call, Expression, Formula, LinearSyntax, SmoothSyntax
from kmpjax.model.axis import Axis
from kmpjax.model.splines import Cells
from kmpjax.terms.linear import Linear, Random
from kmpjax.terms.smooth.term import Margin, Smooth

Term = Linear | Smooth | Random


class Predictor(NamedTuple):
    """An intercept, plus terms, plus offsets."""

    linear: tuple[Linear, ...]
    smooths: tuple[Smooth, ...]
    random: tuple[Random, ...]
    offsets: tuple[Covariate, ...]

    @property
    def terms(self) -> tuple[Term, ...]:
        return *self.linear, *self.smooths, *self.random

    @property
    def covariates(self) -> list[Covariate]:
        return list(dict.fromkeys([*(c for t in self.terms for c in t.covariates), *self.offsets]))

    def offset(self, values: Values, rows: int) -> np.ndarray:
        return sum((values[each] for each in self.offsets), np.zeros(rows))


class Outline(NamedTuple):
    """A predictor whose smooth terms have no cells yet."""

    predictor: Predictor
    values: Values
    asked_K: dict[str, int | None]  # by the name of the smooth term
    carried: dict[str, str]  # the linear terms that only hold a varying coefficient's mean


def _bare(expression: Expression) -> Expression:
    """An expression without any `C` around it."""
    if isinstance(expression, Call) and expression.function == "C":
        return expression.operands[0]
    return expression


class _Builder:
    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.values: dict[Covariate, np.ndarray] = {}
        self._known: dict[tuple[Expression, bool], Covariate] = {}

    def covariate(self, expression: Expression, numeric: bool = False) -> Covariate:
        if (key := (expression, numeric)) not in self._known:
            self._known[key] = found = Covariate.of(expression, self.columns, numeric)
            self.values[found] = found.encode(self.columns).copy()  # the user's may change
        return self._known[key]

    def linear(self, term: LinearSyntax, present: set[frozenset[Expression]]) -> Linear:
        """Treatment coding, as in R: a factor keeps its first level if no other term holds that."""
        covariates, own = tuple(map(self.covariate, term.factors)), frozenset(term.factors)
        baselines = tuple(own - {factor} in present for factor in term.factors)
        whole = all(each.levels for each in covariates) and not any(baselines)
        found = Linear(term.name, covariates, baselines, whole)
        if not found.size:
            raise ValueError(
                f"The term {term.name} is constant, so it cannot be told apart from the intercept."
            )
        return found

    def margin(self, term: SmoothSyntax, name: str, argument: Expression, rows: Any) -> Margin:
        covariate = self.covariate(argument, numeric=True)
        x = self.values[covariate]
        distinct = np.unique(x[rows])
        timed = covariate.variable.kind != "number" and len(distinct) > 1
        if timed and term.period and term.period < np.diff(distinct).min():
            raise ValueError(
                f"The period of {name} is less than the time between rows. For dates and durations "
                "it is in seconds: a day is 86400, and a year is 31557600."
            )
        if term.period:
            distinct = (distinct / term.period % 1).round(9) % 1
        if (count := len(np.unique(distinct))) < 3:
            found = "is constant" if count == 1 else "has only two distinct values"
            advice = "Drop the term." if count == 1 else f"Use the linear term {argument.text}."
            raise ValueError(
                f"{name} needs at least 3 distinct values, but there {argument.text} {found}"
                f"{' modulo the period' * bool(term.period)}. {advice}"
            )
        axis = Axis(0.0, term.period, "periodic") if term.period else Axis(x.min(), x.max())
        return Margin(covariate, axis, Cells(np.array([0.0, 1.0]), bool(term.period)))

    def smooths(self, term: SmoothSyntax, name: str) -> Iterator[Smooth]:
        by = self.covariate(term.by) if term.by else None
        if by and by.variable.kind not in ("number", "category"):
            raise ValueError(f"In {name}, by must hold numbers or levels, not {by.variable.kind}s.")
        for level in range(len(by.levels)) if by and by.levels else [None]:
            own = name if by is None or level is None else f"{name}[{by.levels[level]}]"
            rows = slice(None) if by is None or level is None else self.values[by] == level
            margins = (self.margin(term, own, each, rows) for each in term.arguments)
            yield Smooth(own, tuple(margins), by, level)

    def random(self, group: Expression) -> Random:
        term = Random(self.covariate(group))
        limits.check_count(term.size, limits.MOST_LEVELS, f"levels in {term.name}", "Merge some.")
        if term.size < 2:
            raise ValueError(
                f"{term.name} has one level, so it cannot be told apart from the intercept."
            )
        return term

    def offset(self, expression: Expression) -> Covariate:
        numbers_in(evaluate(expression, self.columns))
        return self.covariate(expression, numeric=True)


def _names(terms: tuple[SmoothSyntax, ...]) -> list[str]:
    """Each term's name, with its period where another would have the same."""
    names = [term.name for term in terms]
    found = []
    for term, name in zip(terms, names, strict=True):
        if term.period and names.count(name) > 1:
            by = f":{term.by.text}" if term.by else ""
            name = f"s({term.arguments[0].text}, period={term.period:.12g}){by}"
        found.append(name)
    return found


def outline(formula: Formula, columns: Columns) -> Outline:
    """Code the covariates of a formula, and expand its terms."""
    build = _Builder(columns)
    count = sum(len(build.covariate(t.by).levels) or 1 if t.by else 1 for t in formula.smooths)
    limits.check_count(
        count, limits.MOST_SMOOTHS, "smooth terms", "Use fewer, or merge levels of by."
    )
    asked_K: dict[str, int | None] = {}
    carried: dict[str, str] = {}
    smooths, linear = [], list(formula.linear)
    for term, name in zip(formula.smooths, _names(formula.smooths), strict=True):
        smooths += (own := list(build.smooths(term, name)))
        asked_K |= {each.name: term.K for each in own}
        # A smooth term sums to zero, so its mean needs a home: a linear term, unless it has one.
        homes = [t.factors[0] for t in linear if len(t.factors) == 1]
        homes += [t.arguments[0] for t in formula.smooths if not (t.by or t.period)]
        homes += formula.groups
        if term.by and _bare(term.by) not in map(_bare, homes):
            linear.append(LinearSyntax((term.by,)))
            carried |= {} if own[0].level is not None else {term.by.text: name}

    present = {frozenset[Expression](), *(frozenset(term.factors) for term in linear)}
    present |= {frozenset([a]) for t in formula.smooths if not t.by for a in t.arguments}
    terms = tuple(build.linear(t, present) for t in sorted(linear, key=lambda t: len(t.factors)))
    if terms:
        limits.check_q(sum(term.size for term in terms), max(terms, key=lambda t: t.size).name)
    random, offsets = map(build.random, formula.groups), map(build.offset, formula.offsets)
    predictor = Predictor(terms, tuple(smooths), tuple(random), tuple(offsets))
    return Outline(predictor, build.values, asked_K, carried)
