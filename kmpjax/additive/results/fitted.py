"""All that is known of a fitted additive model, which is what its file holds."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from kmpjax.additive.ar1.series import FAR, Links, Series
from kmpjax.additive.draws.sample import AdditiveSample
from kmpjax.additive.inputs.data import Response, observations, side_tables, with_transformed_sides
from kmpjax.additive.results.covariates import Covariates, Needs
from kmpjax.additive.results.evaluator import Evaluator
from kmpjax.additive.sweep.diagnosis import Diagnosis, diagnose
from kmpjax.data.columns import check_complete
from kmpjax.families.base import AbstractFamily, Observations
from kmpjax.families.bases import SerialFamily
from kmpjax.formula.frame import Frame, Values, evaluate
from kmpjax.formula.syntax import columns_of, nearest, spelling
from kmpjax.runtime.plans import result_of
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
    given: tuple[Links, ...] = ()  # fitted rows, before and after, whose noise bears on theirs

    def take(self, rows: Any) -> "Cases":
        observed = Observations(*(column[rows] for column in self.rows))
        return Cases(self.at.take(rows), observed, tuple(links.take(rows) for links in self.given))

    def alone(self) -> "Cases":
        """Return these cases for questions about one row at a time."""
        return self._replace(at=self.at.alone())


class Predictive(NamedTuple):
    """What the family needs for the law of m responses under S draws."""

    rows: Observations  # each (m, 1)
    arguments: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Fitted:
    formulas: tuple[str, ...]
    response: Response
    cases: Cases  # the rows that were fitted
    sample: AdditiveSample
    dtype: str
    positions: np.ndarray | None  # of the rows in the user's frame, which format 2 did not keep
    series: Series | None = None
    known_diagnosis: Diagnosis | None = None  # a file has none
    whole: bool = True  # whether it has all its terms

    @property
    def family(self) -> AbstractFamily:
        return self.sample.likelihood.family

    @functools.cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.sample)

    @functools.cached_property
    def diagnosis(self) -> Diagnosis:
        return self.known_diagnosis or result_of(diagnose(self.sample))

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
        for spell in (str, spelling):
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
        stems = tuple(spelling(str(name)) + end for end in ":[")
        spellings = {spelling(named.name): named for named in self.terms}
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
        return dataclasses.replace(self, sample=sample, whole=False)

    def needs(self, argument: int | None = None) -> Needs:
        """Those of one of the family's arguments, or of them all."""
        pairs = zip(self.sample.likelihood.modelled, self.sample.predictors, strict=True)
        predictors = [sample.predictor for i, sample in pairs if argument in (None, i)]
        terms = [term for predictor in predictors for term in predictor.terms]
        return Needs.of(terms, [c for predictor in predictors for c in predictor.offsets])

    def read(self, needs: Needs, data: Any) -> Covariates:
        """None is the rows that were fitted."""
        if data is None:
            return needs.among(self.cases.at)
        needs.warn_if_far(at := needs.read(data), self.cases.at)
        return at

    def _trials(self, frame: Frame) -> Any:
        """Those of new rows, found as the fit's were."""
        response = self.response
        names = [name.name for name in columns_of(response.total)] if response.total else []
        if response.total and set(names) <= set(frame.names):
            return evaluate(response.total, frame.columns(names)[0]).values
        if response.needs_trials and response.trials is None:
            raise ValueError("The fit's trials are not a column of these data, so pass trials=.")
        return response.trials if response.needs_trials or response.trials in frame.names else None

    def _censored(self, frame: Frame) -> str | None:
        """Return the column of new rows' censoring, which a fit with censored rows must have."""
        if self.response.censored in frame.names:
            return self.response.censored
        if self.cases.rows.censored.any():
            raise ValueError(
                "The fit has censored rows, and these data do not say which of theirs are. Pass "
                "censored=, or censored=False if every response was seen."
            )
        return None

    def new_cases(
        self, data: Any, weights: Any, trials: Any, observed: bool = False, censored: Any = None
    ) -> Cases:
        """Return new rows, whose columns beside y are those given, or else those of the fit."""
        sides = {"weights": weights, "trials": trials, "censored": censored}
        if data is None:
            if any(value is not None for value in sides.values()):
                raise ValueError(
                    "weights, trials and censored are for new rows, so they need data too."
                )
            return self.cases
        frame, response = Frame(data), self.response
        self.family.check_sides(sides)
        if weights is None and response.weights in frame.names:
            sides["weights"] = response.weights
        if trials is None:
            sides["trials"] = self._trials(frame)
        if observed and censored is None:
            sides["censored"] = self._censored(frame)
        check_complete(list((tables := side_tables(frame, sides)).values()))
        at, given = self.read(self.needs(), data), self.forecasts(data)
        rows = observations(np.zeros(at.size), tables)
        if given and "weights" not in tables:  # a series goes on with noise of the same size
            last = self.cases.rows.weights[given[0].rows]
            rows = rows._replace(weights=np.where(given[0].gaps < FAR, last, 1))
        self.family.check_new_weights(rows.weights)
        if observed:
            columns, _ = frame.columns(response.covariate.columns)
            rows = rows._replace(y=response.covariate.encode(columns).astype(float))
            rows = with_transformed_sides(rows, response.covariate, columns)
            self.family.check(rows, response.covariate.text)
        return Cases(at, rows, given)

    def times(self, data: Any) -> Values | None:
        """The times and the subjects of some rows, if they are given and the noise needs them."""
        if self.series is None or data is None:
            return self.series and self.cases.at.values
        covariates, frame = self.series.covariates, Frame(data)
        if not set(names := [name for c in covariates for name in c.columns]) <= set(frame.names):
            return None
        return {c: c.encode(frame.columns(names)[0], open_ended=True) for c in covariates}

    def forecasts(self, data: Any) -> tuple[Links, ...]:
        """Links from rows that lie past the end of their series to its last row, if any do."""
        if not (self.series and self.whole and (values := self.times(data))):
            return ()
        times, subjects = self.series.places(self.cases.at.values)
        order = np.lexsort([times, subjects])
        ends = order[np.r_[np.diff(subjects[order]) != 0, True]]
        new_times, new_subjects = self.series.places(values)
        last = ends[new_subjects.clip(0)]
        gaps = self.series.steps(new_times - times[last], self.series.unit)
        later = (gaps > 0) & (new_subjects >= 0)
        return (Links(last, np.where(later, gaps, FAR)),) if later.any() else ()

    def among_neighbours(self, both_sides: bool) -> Cases:
        """The fitted rows, each given the one before it, and perhaps the one after."""
        series, directions = self.series, [False, True][: 1 + both_sides]
        given = (
            (series.links(self.cases.at.values, series.unit, d) for d in directions)
            if series
            else ()
        )
        return self.cases._replace(given=tuple(given))

    def noise(self, rows: np.ndarray, evaluator: Evaluator) -> np.ndarray:
        """That of some fitted rows, in its own sds: (m, S)."""
        (y, weights, *_), (eta, log_sigma, _) = self.predictive(self.cases.take(rows), evaluator)
        return (y - eta) * np.sqrt(weights) * np.exp(-log_sigma)

    def predictive(self, cases: Cases, evaluator: Evaluator | None = None) -> Predictive:
        evaluator, rows = (
            evaluator or self.evaluator,
            Observations(*(a[:, None] for a in cases.rows)),
        )
        arguments = evaluator.arguments(cases.at)
        if not (cases.given and isinstance(self.family, SerialFamily)):
            return Predictive(rows, arguments)
        (eta, log_sigma, rho), precision, pull = arguments, np.ones((1, 1)), 0.0
        for links in cases.given:
            correlation, fresh = self.family.decay(rho, links.gaps[:, None])
            precision = precision + correlation**2 / fresh
            pull = pull + correlation / fresh * self.noise(links.rows, evaluator)
        eta = eta + np.exp(log_sigma) / np.sqrt(rows.weights) * pull / precision
        return Predictive(rows, [eta, log_sigma - np.log(precision) / 2, rho])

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
