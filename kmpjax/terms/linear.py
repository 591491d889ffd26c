"""Linear terms and their interactions, coded as in R."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from kmpjax.data import limits
from kmpjax.formula.frame import Covariate, Values
from kmpjax.formula.syntax import Expression, Product, TermSyntax
from kmpjax.results import plots
from kmpjax.results.plots import plain
from kmpjax.results.storage import Fields
from kmpjax.terms.base import Report, Term
from kmpjax.terms.panel import Panel
from kmpjax.terms.part import TermDraws
from kmpjax.terms.rows import SparseRows
from kmpjax.terms.scope import Scope


@dataclass(frozen=True)
class Linear(Term, kind="linear"):
    """A product of numbers and of the indicators of levels."""

    example = "a * b"

    text: str
    factors: tuple[Covariate, ...]
    baselines: tuple[bool, ...]  # whether each factor's first level is left out
    lacks_first: bool = False  # whether the first column is left out too, for the intercept

    @classmethod
    def identity(cls, syntax: TermSyntax) -> Hashable | None:
        return frozenset(syntax.factors) if isinstance(syntax, Product) else None

    @classmethod
    def spans(cls, syntax: Product) -> list[frozenset[Expression]]:
        return [frozenset(syntax.factors)]

    @classmethod
    def _coded(cls, syntax: Product, scope: Scope) -> Self:
        """Treatment coding: a factor keeps its first level if no other term holds that."""
        factors, whole = tuple(map(scope.covariate, syntax.factors)), frozenset(syntax.factors)
        baselines = tuple(whole - {factor} in scope.spanned for factor in syntax.factors)
        has_every_cell = all(factor.levels for factor in factors) and not any(baselines)
        term = cls(syntax.text, factors, baselines, has_every_cell)
        if not term.size:
            raise ValueError(
                f"The term {term.name} is constant, so it cannot be told apart from the intercept."
            )
        return term

    @classmethod
    def expand(cls, written: list[Product], scope: Scope) -> Iterable[Self]:
        terms = [
            cls._coded(syntax, scope) for syntax in sorted(written, key=lambda s: len(s.factors))
        ]
        limits.check_q(sum(term.size for term in terms), max(terms, key=lambda t: t.size).name)
        return terms

    @property
    def name(self) -> str:
        return self.text

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return self.factors

    def _labels(self) -> list[list[str]]:
        def of(factor: Covariate, baseline: bool) -> list[str]:
            levels = [f"{factor.text}[{level}]" for level in factor.levels[baseline:]]
            return levels if factor.levels else [factor.text]

        return list(map(of, self.factors, self.baselines))

    @property
    def size(self) -> int:
        return math.prod(map(len, self._labels())) - self.lacks_first

    @property
    def names(self) -> list[str]:
        """The names of its coefficients."""
        return list(map(":".join, itertools.product(*self._labels())))[self.lacks_first :]

    def fixed_columns(self, values: Values) -> np.ndarray:
        def coded(factor: Covariate, baseline: bool) -> SparseRows:
            column, count = values[factor][:, None], len(factor.levels)
            return SparseRows.full(
                1.0 * (column == np.arange(baseline, count)) if count else column
            )

        product = functools.reduce(SparseRows.tensor, map(coded, self.factors, self.baselines))
        return product.values[:, self.lacks_first :]

    def rows(self, values: Values, dtype: str) -> SparseRows:
        return SparseRows.full(self.fixed_columns(values))

    def partition(self, values: Values) -> np.ndarray | None:
        first, *rest = self.factors
        return values[first] if first.levels and not rest else None

    def lines(self, values: Values, terms: Sequence[Term]) -> Iterable[tuple[str, np.ndarray]]:
        return zip(self.names, self.fixed_columns(values).T, strict=True)

    def report(self, draws: TermDraws) -> Report:
        return Report(list(zip(self.names, np.moveaxis(draws["coefficients"], 2, 0), strict=True)))

    def _plot_levels(self, panel: Panel, factor: Covariate) -> None:
        band = panel.band({factor: np.arange(len(factor.levels))})
        panel.intervals(band, factor.levels)
        jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(panel.shown[factor]))
        panel.residuals(panel.shown[factor] + jitter, panel.shown, band)
        panel.ax.set_xlabel(plain(factor.text))

    def _plot_slope(self, panel: Panel, number: Covariate) -> None:
        """It is drawn through the covariate's mean."""
        x, shown = panel.fitted[number], panel.shown[number]
        grid = np.linspace(x.min(), x.max(), 50)
        band = panel.band({number: grid - x.mean()})
        plots.line(panel.ax, number.variable, grid, band)
        panel.residuals(number.variable.decode(shown), {number: shown - x.mean()}, band)

    def plot(self, panel: Panel) -> None:
        first, *rest = self.factors
        if rest:
            panel.intervals(panel.coefficients(), self.names)
        else:
            (self._plot_levels if first.levels else self._plot_slope)(panel, first)

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        coding = {"baselines": self.baselines, "lacks_first": self.lacks_first}
        return {"name": self.text, "covariates": list(map(number, self.factors))} | coding

    @classmethod
    def unpack(cls, fields: Fields, covariates: Sequence[Covariate]) -> Self:
        factors = tuple(covariates[i] for i in fields["covariates"])
        return cls(fields["name"], factors, tuple(fields["baselines"]), fields["lacks_first"])
