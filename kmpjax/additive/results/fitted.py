"""All that is known of a fitted additive model, which is what its file holds."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kmpjax.additive.data import Response, side_tables, weights_and_trials
from kmpjax.additive.results.evaluator import Evaluator, Scenario
from kmpjax.additive.sample import AdditiveSample, diagnose
from kmpjax.data.columns import check_complete
from kmpjax.families.base import Likelihood, Observations
from kmpjax.families.predictive import Predictive
from kmpjax.formula.frame import Frame
from kmpjax.formula.syntax import nearest
from kmpjax.mcmc.diagnostics import Diagnostics
from kmpjax.terms.predictor import Term
from kmpjax.terms.smooth.term import Smooth

T = TypeVar("T")
PREFIXES = ("", "sigma:")  # of the names in each predictor


class Named(NamedTuple):
    """A term, with the number of its predictor."""

    k: int
    term: Term

    @property
    def name(self) -> str:
        return PREFIXES[self.k] + self.term.name


class Cases(NamedTuple):
    """A scenario with its weights and trials, and with its response if that is wanted."""

    at: Scenario
    rows: Observations

    def take(self, rows: Any) -> "Cases":
        return Cases(self.at.take(rows), Observations(*(each[rows] for each in self.rows)))


def _spelling(name: str) -> str:
    return name.replace(" ", "").replace("`", "")


@dataclass(frozen=True, eq=False)
class Fitted:
    formulas: tuple[str, ...]
    family: Likelihood
    response: Response
    cases: Cases  # the rows that were fitted
    sample: AdditiveSample
    dtype: str

    @functools.cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.sample, self.dtype)

    @functools.cached_property
    def convergence(self) -> tuple[Diagnostics, str]:
        return diagnose(self.sample)

    @property
    def terms(self) -> list[Named]:
        each = enumerate(self.sample.predictors)
        return [Named(k, term) for k, own in each for term in own.predictor.terms]

    def find(self, name: Any, k: int = 0) -> Named:
        """A term by its name, spaces and backticks aside. Predictor k's need no prefix."""
        for spell in (str, _spelling):
            known = {spell(each.name): each for each in self.terms}
            for key in (spell(PREFIXES[k] + str(name)), spell(str(name))):
                if key in known and known[key].k >= k:
                    return known[key]
        names = [each.name for each in self.terms if each.k >= k]
        raise ValueError(
            f"The model has no term {name!r}.{nearest(str(name), names)} It has {names}."
        )

    def scenario(self, data: Any, predictors: range) -> Scenario:
        """New rows for some of the predictors. None is the rows that were fitted."""
        if data is None:
            return self.cases.at
        own = [
            each.predictor for each in self.sample.predictors[predictors.start : predictors.stop]
        ]
        terms, offsets = [t for p in own for t in p.terms], [c for p in own for c in p.offsets]
        return Scenario.read(Frame(data), terms, offsets)

    def term_scenario(self, data: Any, term: Term) -> Scenario:
        """New rows for one term. A smooth one can do without its `by`."""
        if data is None:
            return self.cases.at
        frame = Frame(data)
        if isinstance(term, Smooth) and term.by and not set(term.by.columns) <= set(frame.names):
            term = term._replace(by=None)
        return Scenario.read(frame, [term])

    def new_cases(self, data: Any, weights: Any, trials: Any, observed: bool = False) -> Cases:
        """New rows. Their weights and trials are those given, or else the fit's columns."""
        if data is None:
            if weights is not None or trials is not None:
                raise ValueError("weights and trials are for new rows, so they need data too.")
            return self.cases
        frame, response = Frame(data), self.response
        if weights is None and response.weights in frame.names:
            weights = response.weights
        if trials is not None and self.family.name != "binomial":
            raise ValueError('trials has a meaning only with family="binomial".')
        if trials is None and (response.needs_trials or response.trials in frame.names):
            trials = response.trials
            if trials is None:
                raise ValueError(
                    "The fit was given its trials as values, so pass trials= here too."
                )
        check_complete(
            list((tables := side_tables(frame, {"weights": weights, "trials": trials})).values())
        )
        at = self.scenario(data, range(len(PREFIXES)))
        rows = Observations(np.zeros(at.size), *weights_and_trials(tables, at.size))
        if not self.family.weights_are_counts and not rows.weights.all():
            raise ValueError("The weights of new observations must be positive, not zero.")
        if observed:
            (y,) = Scenario.read(frame, [], [response.covariate]).values.values()
            self.family.check(y, rows.trials, response.covariate.text)
            rows = rows._replace(y=y.astype(float))
        return Cases(at, rows)

    def predictive(self, cases: Cases, evaluator: Evaluator | None = None) -> Predictive:
        arguments = (evaluator or self.evaluator).arguments(cases.at)
        return Predictive(self.family, Observations(*(a[:, None] for a in cases.rows)), arguments)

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
        return law.log_densities() * (law.rows.weights if self.family.weights_are_counts else 1)
