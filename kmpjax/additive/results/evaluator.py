"""Rows at which an additive model is evaluated, and the draws of its predictors there."""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kmpjax._warnings import ExtrapolationWarning, warn
from kmpjax.additive.sample import AdditiveSample, PredictorSample, TermDraws
from kmpjax.data.columns import check_complete
from kmpjax.formula.frame import Covariate, Frame, Values
from kmpjax.paper.problem.curves import in_blocks
from kmpjax.terms.linear import Random
from kmpjax.terms.predictor import Term
from kmpjax.terms.smooth.term import Smooth

T = TypeVar("T")


class Scenario(NamedTuple):
    values: Values
    size: int

    @classmethod
    def read(
        cls, frame: Frame, terms: Iterable[Term], others: Iterable[Covariate] = ()
    ) -> "Scenario":
        """New rows, from the columns that some terms and some other covariates need."""
        terms = list(terms)
        closed = [c for term in terms if not isinstance(term, Random) for c in term.covariates]
        closed += others
        every = dict.fromkeys(
            [*closed, *(term.group for term in terms if isinstance(term, Random))]
        )
        table = frame.table(name for covariate in every for name in covariate.columns)
        check_complete([table])
        columns = {column.name: column for column in table.columns}
        values = {each: each.encode(columns, open_ended=each not in closed) for each in every}
        outside = {term.name: term.outside(values) for term in terms if isinstance(term, Smooth)}
        if names := [name for name, rows in outside.items() if rows.any()]:
            count = functools.reduce(np.logical_or, outside.values()).sum()
            warn(
                f"{count} of {table.rows} rows lie outside the range of the fit for {names}. There "
                "each draw continues as a straight line.",
                ExtrapolationWarning,
            )
        return cls(values, table.rows)

    def take(self, rows: Any) -> "Scenario":
        size = len(range(self.size)[rows]) if isinstance(rows, slice) else len(rows)
        return Scenario({key: values[rows] for key, values in self.values.items()}, size)


def _flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


class Evaluator:
    """Draws of an additive model as functions of a scenario. Each result is (m, S)."""

    def __init__(self, sample: AdditiveSample, dtype: str) -> None:
        self.sample, self.dtype = sample, dtype
        self.shape, self.size = sample.divergent.shape, sample.divergent.size
        self._columns: dict[int, np.ndarray] = {}

    def _reduced(self, reduce: Callable[[np.ndarray], np.ndarray]) -> "Evaluator":
        def each(values: Any) -> Any:
            return None if values is None else reduce(_flat(values))[None]

        def predictor(own: PredictorSample) -> PredictorSample:
            terms = {name: TermDraws(*map(each, draws)) for name, draws in own.terms.items()}
            return PredictorSample(own.predictor, each(own.intercept), terms)

        predictors, *rest = self.sample
        return Evaluator(
            AdditiveSample(tuple(map(predictor, predictors)), *map(each, rest)), self.dtype
        )

    @functools.cached_property
    def mean(self) -> "Evaluator":
        """The posterior means, as one draw."""
        return self._reduced(lambda a: a.mean(0, keepdims=True))

    def thinned(self, count: int) -> "Evaluator":
        index = np.linspace(0, self.size - 1, min(count, self.size)).astype(int)
        return self._reduced(lambda a: a[index])

    def term(
        self, k: int, term: Term, at: Scenario, orders: tuple[int, ...] | None = None
    ) -> np.ndarray:
        """One term of predictor k, or a smooth one's derivative."""
        draws = self.sample.predictors[k].terms[term.name]
        if id(draws) not in self._columns:
            self._columns[id(draws)] = np.ascontiguousarray(_flat(draws.coefficients).T)
        slab = (
            term.slab(at.values, self.dtype, orders)
            if isinstance(term, Smooth)
            else term.slab(at.values)
        )
        found = slab.matrix @ self._columns[id(draws)]
        if isinstance(term, Random) and (at.values[term.group] < 0).any():
            found += term.new_effects(at.values, draws.sd.ravel())
        return found

    def predictor(self, k: int, at: Scenario) -> np.ndarray:
        own = self.sample.predictors[k]
        found = own.predictor.offset(at.values, at.size)[:, None] + own.intercept.ravel()
        for term in own.predictor.terms:
            found += self.term(k, term, at)
        return found

    def argument(self, k: int, at: Scenario) -> np.ndarray:
        """The family's argument number k, which is (1, S) if it has no formula."""
        count = len(self.sample.predictors)
        return (
            self.predictor(k, at)
            if k < count
            else self.sample.others[..., k - count].reshape(1, -1)
        )

    def arguments(self, at: Scenario) -> list[np.ndarray]:
        count = len(self.sample.predictors) + self.sample.others.shape[2]
        return [self.argument(k, at) for k in range(count)]

    def in_blocks(self, function: Callable[[slice], T], size: int) -> Iterator[T]:
        """Apply a function to slices of some rows, small enough to bound the memory."""
        return in_blocks(function, np.empty((size, 0)), self.size)
