"""Evaluate the draws of an additive model's predictors at some rows."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from kmpjax.additive.draws.sample import AdditiveSample
from kmpjax.additive.inputs.episodes import at_time
from kmpjax.additive.results.covariates import Covariates
from kmpjax.families.observations import Timeline
from kmpjax.formula.frame import Values
from kmpjax.runtime.blocks import in_blocks
from kmpjax.terms.base import Term
from kmpjax.terms.rows import SparseRows

T = TypeVar("T")
Rows = Callable[[Values], SparseRows]


def _flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


class Evaluator:
    """The draws of an additive model, as functions of the covariates.

    Values at m rows under S draws have the shape (m, S).
    """

    def __init__(self, sample: AdditiveSample) -> None:
        self.sample = sample
        self.shape, self.size = sample.divergent.shape, sample.divergent.size
        self._columns: dict[tuple[int, str], np.ndarray] = {}

    def _reduced(self, reduce: Callable[[np.ndarray], np.ndarray]) -> "Evaluator":
        reduced = functools.partial(jax.tree.map, lambda values: reduce(_flat(values))[None])
        likelihood, predictors, auxiliary, divergent, *_ = self.sample
        predictors = tuple(
            p._replace(intercept=reduced(p.intercept), terms=reduced(p.terms)) for p in predictors
        )
        sample = AdditiveSample(likelihood, predictors, reduced(auxiliary), reduced(divergent))
        return Evaluator(sample)

    @functools.cached_property
    def mean(self) -> "Evaluator":
        """An evaluator whose one draw holds the posterior means."""
        return self._reduced(lambda a: a.mean(0, keepdims=True))

    def thinned(self, count: int | None) -> "Evaluator":
        """Return an evaluator of at most `count` evenly spaced draws, or of all if that is None."""
        if count is None or count >= self.size:
            return self
        index = np.linspace(0, self.size - 1, count).astype(int)
        return self._reduced(lambda a: a[index])

    def single(self, index: Any) -> AdditiveSample:
        """Return a sample that has one of the draws alone."""
        return self._reduced(lambda a: a[[index]]).sample

    def term(self, k: int, term: Term, values: Values, rows: Rows | None = None) -> np.ndarray:
        """Return the draws of one term of predictor k, at the covariates' `values`: (m, S).

        `rows` replaces the function that gives the term's design, as it does for a derivative.
        """
        draws, key = self.sample.predictors[k].terms[term.name], (k, term.name)
        if key not in self._columns:
            self._columns[key] = np.ascontiguousarray(_flat(draws["coefficients"]).T)
        rows = rows or term.rows
        effect, unseen = rows(values).matrix @ self._columns[key], term.unseen(values, draws, rows)
        return effect if unseen is None else effect + unseen

    def predictor(self, k: int, at: Covariates) -> np.ndarray:
        """Return the draws of predictor k, with its intercept and offsets, at some rows: (m, S)."""
        _, predictor, intercept, _ = self.sample.predictors[k]
        total = predictor.offset(at.values, at.size)[:, None] + intercept.ravel()
        for term in predictor.terms:
            total += self.term(k, term, at.values)
        return total

    def _slope(self, k: int, at: Covariates) -> np.ndarray:
        """Return the draws of predictor k's derivative in the column that `at.slopes` is for.

        A term is affine in each of its covariates that is not an axis, so a difference is exact
        there.
        """
        _, (terms, offsets), _, _ = self.sample.predictors[k]
        total = np.zeros((at.size, self.size))
        for covariate, slope in at.slopes.items():
            total += slope[:, None] if covariate in offsets else 0
            for term in terms:
                if covariate in term.axes:
                    rows = term.derivative(tuple(int(axis == covariate) for axis in term.axes))
                    total += slope[:, None] * self.term(k, term, at.values, rows)
                elif covariate in term.covariates:
                    total += self.term(k, term, {**at.values, covariate: slope})
                    total -= self.term(k, term, {**at.values, covariate: 0 * slope})
        return total

    def slope(self, i: int, at: Covariates) -> np.ndarray:
        """Return the draws of the derivative of the family's argument i, along `at.slopes`.

        The result is a (1, 1) zero if that argument has no formula.
        """
        modelled = self.sample.likelihood.modelled
        return self._slope(modelled.index(i), at) if i in modelled else np.zeros((1, 1))

    def argument(self, i: int, at: Covariates) -> np.ndarray:
        """Return the draws of the family's argument i: (m, S), or (1, S) if it has no formula."""
        likelihood = self.sample.likelihood
        if i in likelihood.modelled:
            return self.predictor(likelihood.modelled.index(i), at)
        return self.sample.auxiliary[..., likelihood.auxiliary.index(i)].reshape(1, -1)

    def arguments(self, at: Covariates) -> list[np.ndarray]:
        """Return the draws of each of the family's arguments, or of each interval's log hazard."""
        family = self.sample.likelihood.family
        if family.timeline:
            return self._log_hazards(family.timeline, at)
        return [self.argument(i, at) for i in range(len(family.arguments))]

    def _log_hazards(self, timeline: Timeline, at: Covariates) -> list[np.ndarray]:
        _, predictor, intercept, _ = self.sample.predictors[0]
        is_timed = lambda *covariates: any(timeline.column in c.columns for c in covariates)
        timed = [term for term in predictor.terms if is_timed(*term.covariates)]
        steady = (self.term(0, term, at.values) for term in predictor.terms if term not in timed)
        level, read = sum(steady, intercept.ravel()), {*predictor.offsets}
        read |= {c for term in timed for c in term.covariates}

        def at_node(time: float) -> np.ndarray:
            columns = at_time(at.columns, timeline, np.full(at.size, time))
            values = {**at.values, **{c: c.encode(columns) for c in read if is_timed(c)}}
            start = predictor.offset(values, at.size)[:, None] + level
            return sum((self.term(0, term, values) for term in timed), start)

        return list(map(at_node, timeline.nodes))

    def in_blocks(self, function: Callable[[slice], T], size: int) -> Iterator[T]:
        """Yield a function's results on slices of `size` rows, small enough to bound the memory."""
        return in_blocks(function, np.empty((size, 0)), self.size)
