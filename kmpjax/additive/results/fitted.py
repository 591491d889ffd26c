"""All that is known of a fitted additive model, which is what its file holds."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kmpjax.additive.data import Response, side_tables, weights_and_trials
from kmpjax.additive.results.covariates import Covariates, Needs
from kmpjax.additive.results.evaluator import Evaluator
from kmpjax.additive.sample import AdditiveSample, diagnose
from kmpjax.data.columns import check_complete
from kmpjax.families.base import AbstractFamily, Observations
from kmpjax.formula.frame import Frame, evaluate
from kmpjax.formula.syntax import columns_of, nearest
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
    positions: np.ndarray | None  # of the rows in the user's frame, which format 2 did not keep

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

    def find_all(self, name: Any) -> list[Named]:
        """The term of that name, or else the curves of its levels."""
        stems = tuple(_spelling(str(name)) + end for end in ":[")
        spellings = {_spelling(named.name): named for named in self.terms}
        levels = [n for text, n in spellings.items() if n.term.axes and text.startswith(stems)]
        return levels if levels and stems[0][:-1] not in spellings else [self.find(name)]

    def without(self, exclude: str | Iterable[str] | None) -> "Fitted":
        """The fit with some terms left out. "random" stands for all the random ones."""
        if exclude is None:
            return self
        if not isinstance(exclude, Iterable):
            raise TypeError(f'exclude must be "random" or names of terms, not {exclude!r}.')
        random = [named for named in self.terms if named.term.groups]
        gone = {
            (named.k, named.term.name)
            for name in ([exclude] if isinstance(exclude, str) else exclude)
            for named in (random if name == "random" else self.find_all(name))
        }
        sample = self.sample.keeping(lambda k, term: (k, term.name) not in gone)
        return dataclasses.replace(self, sample=sample)

    def needs(self, argument: int | None = None) -> Needs:
        """Those of one of the family's arguments, or of them all."""
        pairs = zip(self.sample.likelihood.modelled, self.sample.predictors, strict=True)
        predictors = [sample.predictor for i, sample in pairs if argument in (None, i)]
        terms = [term for predictor in predictors for term in predictor.terms]
        return Needs.of(terms, [c for predictor in predictors for c in predictor.offsets])

    def read(self, needs: Needs, data: Any) -> Covariates:
        """None is the rows that were fitted."""
        return (
            needs.among(self.cases.at) if data is None else needs.read(Frame(data), self.cases.at)
        )

    def _trials(self, frame: Frame) -> Any:
        """Those of new rows, found as the fit's were."""
        response = self.response
        names = [name.name for name in columns_of(response.total)] if response.total else []
        if response.total and set(names) <= set(frame.names):
            return evaluate(response.total, frame.columns(names)[0]).values
        if response.needs_trials and response.trials is None:
            raise ValueError("The fit's trials are not a column of these data, so pass trials=.")
        return response.trials if response.needs_trials or response.trials in frame.names else None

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
        trials = self._trials(frame) if trials is None else trials
        tables = side_tables(frame, {"weights": weights, "trials": trials})
        check_complete(list(tables.values()))
        at = self.read(self.needs(), data)
        rows = Observations(np.zeros(at.size), *weights_and_trials(tables, at.size))
        self.family.check_new_weights(rows.weights)
        if observed:
            y = response.covariate.encode(frame.columns(response.covariate.columns)[0])
            rows = rows._replace(y=y.astype(float))
            self.family.check(rows, response.covariate.text)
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
