"""Linear terms and their interactions, coded as in R."""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kmpjax._warnings import DataWarning, warn
from kmpjax.data import limits
from kmpjax.data.coding import Variable
from kmpjax.data.levels import TRUTH, label
from kmpjax.formula.frame import Covariate, Values, evaluate
from kmpjax.formula.syntax import Product, TermSyntax
from kmpjax.results import plots
from kmpjax.results.plots import plain
from kmpjax.results.storage import Fields
from kmpjax.terms import contrasts
from kmpjax.terms.base import Report, Term
from kmpjax.terms.contrasts import cell_of, shape_of
from kmpjax.terms.panel import Panel
from kmpjax.terms.part import TermDraws
from kmpjax.terms.rows import SparseRows
from kmpjax.terms.scope import Scope


def _as_factor(covariate: Covariate, scope: Scope) -> Covariate:
    """Return a varying Boolean as a factor with two levels, and any other covariate unchanged."""
    column = evaluate(covariate.expression, scope.context.columns)
    if covariate.levels or not (column.logical and np.ptp(column.values)):
        return covariate
    return covariate._replace(variable=Variable(column.name, "category", levels=TRUTH))


@dataclass(frozen=True)
class Linear(Term, kind="linear"):
    """A linear term, which is a product of numeric covariates and of indicators of levels."""

    example = "a * b"

    text: str
    factors: tuple[Covariate, ...]
    cells: tuple[int, ...]  # those that have a column: see `contrasts`
    seen: tuple[int, ...] | None = None  # those that had rows in the fit, unless all did

    @classmethod
    def identity(cls, syntax: TermSyntax) -> Hashable | None:
        return frozenset(syntax.factors) if isinstance(syntax, Product) else None

    @classmethod
    def _coded(cls, syntax: Product, scope: Scope, held: list[tuple[Covariate, ...]]) -> Self:
        """Return the term for a product, and append its covariates to `held`.

        A Boolean is a factor, as in R. If only True has columns, it is named like a number.
        """
        plain = list(map(scope.coded, syntax.factors))
        factors = tuple(_as_factor(covariate, scope) for covariate in plain)
        cells, seen = contrasts.choose(syntax.text, factors, held, scope.encoded)
        held.append(factors)
        places = np.array(np.unravel_index(np.array(cells, int), shape_of(factors)))
        numeric = [
            not seen and not c.levels and at.all() for c, at in zip(plain, places, strict=True)
        ]
        factors = tuple(
            pair[0] if number else pair[1]
            for number, *pair in zip(numeric, plain, factors, strict=True)
        )
        places[numeric] = 0
        cells = tuple(np.ravel_multi_index(tuple(places), shape_of(factors)).tolist())
        return cls(syntax.text, factors, cells, seen)

    @classmethod
    def expand(cls, written: list[Product], scope: Scope) -> Iterable[Self]:
        terms, held = [], list(scope.held)
        for syntax in sorted(written, key=lambda syntax: len(syntax.factors)):
            term = cls._coded(syntax, scope, held)
            if term.size:
                terms.append(term)
                limits.check_q(sum(t.size for t in terms), max(terms, key=lambda t: t.size).name)
                for factor in term.factors:
                    scope.use(factor)
                term._warn_of_empty_cells()
            elif math.prod(shape_of(term.factors)) == 1 and all(f.levels for f in term.factors):
                raise ValueError(
                    f"The term {term.name} is constant, so it cannot be told apart from the "
                    "intercept."
                )
            elif syntax.alone:
                raise syntax.place.error(
                    f"The term {term.name} cannot be told apart from the others, which hold it "
                    "already, as a smooth term holds its own line. Drop it."
                )
        return terms

    def _warn_of_empty_cells(self) -> None:
        if self.seen:
            empty = np.setdiff1d(np.arange(math.prod(shape_of(self.factors))), self.seen)
            warn(
                f"{self.name} has no rows in {len(empty)} of its cells, such as "
                f"{self._labels(empty[:1])[0]}. The fit leaves out their contrasts, and cannot "
                "predict them.",
                DataWarning,
            )

    @property
    def name(self) -> str:
        return self.text

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return self.factors

    @property
    def size(self) -> int:
        return len(self.cells)

    def _labels(self, cells: Any) -> list[str]:
        label = lambda c, level: f"{c.text}[{c.levels[level]}]" if c.levels else c.text
        places = np.transpose(np.unravel_index(cells, shape_of(self.factors)))
        return [":".join(map(label, self.factors, levels)) for levels in places]

    @property
    def baselines(self) -> list[str]:
        """The first level of each factor, and the empty cells that would have been baselines."""
        shape, leveled = shape_of(self.factors), [bool(c.levels) for c in self.factors]
        empty = np.setdiff1d(np.arange(math.prod(shape)) if self.seen else [0], self.seen or [0])
        first = (np.array(np.unravel_index(empty, shape))[leveled] == 0).any(0)
        return [str(c.levels[0]) for c in self.factors if c.levels] + self._labels(empty[first])

    @property
    def fixed_names(self) -> list[str]:
        return self._labels(self.cells)

    def fixed_columns(self, values: Values) -> np.ndarray:
        cell = cell_of(self.factors, values.__getitem__)
        if self.seen and (empty := np.setdiff1d(cell, self.seen)).size:
            raise ValueError(
                f"The fit had no rows in the cell {self._labels(empty[:1])[0]}, so it cannot "
                "predict there. Leave those rows out, or fit without the interaction."
            )
        numbers = (values[factor][:, None] for factor in self.factors if not factor.levels)
        return functools.reduce(np.multiply, numbers, 1.0 * (cell[:, None] == self.cells))

    def rows(self, values: Values) -> SparseRows:
        return SparseRows.full(self.fixed_columns(values))

    def partition(self, values: Values) -> np.ndarray | None:
        first, *rest = self.factors
        return values[first] if first.levels and not rest else None

    def lines(self, values: Values, terms: Sequence[Term]) -> Iterable[tuple[str, np.ndarray]]:
        return zip(self.fixed_names, self.fixed_columns(values).T, strict=True)

    def report(self, draws: TermDraws) -> Report:
        return Report(
            list(zip(self.fixed_names, np.moveaxis(draws["coefficients"], 2, 0), strict=True))
        )

    def _plot_levels(self, panel: Panel, factor: Covariate, x: np.ndarray, labels: Any) -> None:
        """Draw an interval for the effect at each of a covariate's values x, against the first."""
        band = panel.band({factor: x - x[0]})
        plots.intervals(panel.ax, band, labels)
        if panel.pooling is None:
            shown = panel.shown[factor]
            jitter = np.random.default_rng(0).uniform(-0.3, 0.3, len(shown))
            panel.residuals(np.searchsorted(x, shown) + jitter, {factor: shown - x[0]}, band)
        panel.ax.set_xlabel(plain(factor.text))

    def _plot_slope(self, panel: Panel, number: Covariate) -> None:
        """Draw the line of a numeric covariate, which is zero at the covariate's mean."""
        x, shown = panel.fitted[number], panel.shown[number]
        grid = np.linspace(x.min(), x.max(), 50)
        band = panel.band({number: grid - x.mean()})
        plots.line(panel.ax, number.variable, grid, band)
        panel.residuals(number.variable.decode(shown), {number: shown - x.mean()}, band)

    def plot(self, panel: Panel) -> None:
        first, *rest = self.factors
        if rest:
            plots.intervals(panel.ax, panel.coefficients(), self.fixed_names)
        elif len(x := np.unique(panel.fitted[first])) == 2 or first.levels:
            self._plot_levels(
                panel, first, x, first.levels or [*map(label, first.variable.decode(x))]
            )
        else:
            self._plot_slope(panel, first)

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        coding = {"cells": self.cells, "seen": self.seen}
        return {"name": self.text, "covariates": list(map(number, self.factors))} | coding

    @classmethod
    def unpack(cls, fields: Fields, covariates: Sequence[Covariate]) -> Self:
        factors = tuple(covariates[i] for i in fields["covariates"])
        return cls(
            fields["name"],
            factors,
            tuple(fields["cells"]),
            fields["seen"] and tuple(fields["seen"]),
        )
