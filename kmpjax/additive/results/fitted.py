"""All that is known of a fitted additive model, which is what its file holds."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kmpjax.additive.data import Response, side_tables, weights_and_trials
from kmpjax.additive.results.evaluator import Covariates, Evaluator
from kmpjax.additive.sample import AdditiveSample, diagnose
from kmpjax.data.columns import check_complete
from kmpjax.families.base import AbstractFamily, Observations
from kmpjax.formula.frame import Frame
from kmpjax.formula.syntax import nearest
from kmpjax.mcmc.stopping import Convergence
from kmpjax.terms.base import Term
from kmpjax.terms.part import TermDraws

T = TypeVar("T")


class Named(NamedTuple):
    """A term, with the number of its predictor and the name that the user sees."""

    k: int
    term: Term
    name: str


class Cases(NamedTuple):
    """Covariates with their weights and trials, and with their response if that is wanted."""

    at: Covariates
    rows: Observations

    def take(self, rows: Any) -> "Cases":
        return Cases(self.at.take(rows), Observations(*(column[rows] for column in self.rows)))


class Predictive(NamedTuple):
    """What the family needs for the law of m responses under S draws."""

    rows: Observations  # each (m, 1)
    arguments: list[np.ndarray]


def _spelling(name: str) -> str:
    return name.replace(" ", "").replace("`", "")


@dataclass(frozen=True, eq=False)
class Fitted:
    formulas: tuple[str, ...]
    response: Response
    cases: Cases  # the rows that were fitted
    sample: AdditiveSample
    dtype: str

    @property
    def family(self) -> AbstractFamily:
        return self.sample.likelihood.family

    @functools.cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.sample, self.dtype)

    @functools.cached_property
    def convergence(self) -> tuple[Convergence, str]:
        return diagnose(self.sample)

    @property
    def terms(self) -> list[Named]:
        return [
            Named(k, term, sample.prefix + term.name)
            for k, sample in enumerate(self.sample.predictors)
            for term in sample.predictor.terms
        ]

    def draws_of(self, named: Named) -> TermDraws:
        return self.sample.predictors[named.k].terms[named.term.name]

    def find(self, name: Any, argument: int = 0) -> Named:
        """A term by name, spaces and backticks aside. Given its argument, it needs no prefix."""
        modelled = self.sample.likelihood.modelled
        terms = [named for named in self.terms if argument in (0, modelled[named.k])]
        for spell in (str, _spelling):
            for named in terms:
                if spell(str(name)) in map(
                    spell, [named.name, *[named.term.name] * (argument > 0)]
                ):
                    return named
        names = [named.name for named in terms]
        raise ValueError(
            f"The model has no term {name!r}.{nearest(str(name), names)} It has {names}."
        )

    def covariates(self, data: Any, argument: int | None = None) -> Covariates:
        """New rows for one of the family's arguments, or for all. None is the fitted rows."""
        if data is None:
            return self.cases.at
        pairs = zip(self.sample.likelihood.modelled, self.sample.predictors, strict=True)
        predictors = [sample.predictor for i, sample in pairs if argument in (None, i)]
        terms = [term for predictor in predictors for term in predictor.terms]
        return Covariates.read(Frame(data), terms, [c for p in predictors for c in p.offsets])

    def term_covariates(self, data: Any, term: Term) -> Covariates:
        return self.cases.at if data is None else Covariates.read(Frame(data), [term], alone=True)

    def new_cases(self, data: Any, weights: Any, trials: Any, observed: bool = False) -> Cases:
        """New rows. Their weights and trials are those given, or else the fit's columns."""
        if data is None:
            if weights is not None or trials is not None:
                raise ValueError("weights and trials are for new rows, so they need data too.")
            return self.cases
        frame, response = Frame(data), self.response
        self.family.check_sides({"weights": weights, "trials": trials})
        if weights is None and response.weights in frame.names:
            weights = response.weights
        if trials is None and (response.needs_trials or response.trials in frame.names):
            trials = response.trials
            if trials is None:
                raise ValueError(
                    "The fit was given its trials as values, so pass trials= here too."
                )
        tables = side_tables(frame, {"weights": weights, "trials": trials})
        check_complete(list(tables.values()))
        at = self.covariates(data)
        rows = Observations(np.zeros(at.size), *weights_and_trials(tables, at.size))
        self.family.check_new_weights(rows.weights)
        if observed:
            (y,) = Covariates.read(frame, [], [response.covariate]).values.values()
            self.family.check(y, rows.trials, response.covariate.text)
            rows = rows._replace(y=y.astype(float))
        return Cases(at, rows)

    def predictive(self, cases: Cases, evaluator: Evaluator | None = None) -> Predictive:
        arguments = (evaluator or self.evaluator).arguments(cases.at)
        return Predictive(Observations(*(a[:, None] for a in cases.rows)), arguments)

    def each_block(
        self,
        cases: Cases,
        function: Callable[[Predictive, slice], T],
        evaluator: Evaluator | None = None,
    ) -> Iterator[T]:
        """Apply a function to the predictive law of a few rows at a time."""
        block = lambda rows: function(self.predictive(cases.take(rows), evaluator), rows)
        return (evaluator or self.evaluator).in_blocks(block, cases.at.size)

    def log_likelihood(self, law: Predictive, _: slice | None = None) -> np.ndarray:
        """Each row's share of the likelihood that was fitted: (m, S)."""
        return self.family.log_density(law.rows, *law.arguments) * self.family.repeats(
            law.rows.weights
        )
