"""A fitted additive model, with all that its file holds."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from kmpjax.additive.draws.report import AlgorithmReport
from kmpjax.additive.draws.sample import AdditiveSample
from kmpjax.additive.inputs.data import AdditiveData
from kmpjax.additive.inputs.response import Response, observations, side_tables
from kmpjax.additive.noise import Given, Noise
from kmpjax.additive.recipe import Recipe
from kmpjax.additive.results.covariates import Covariates, Needs
from kmpjax.additive.results.evaluator import Evaluator
from kmpjax.data.columns import Column, check_complete
from kmpjax.families.base import AbstractFamily
from kmpjax.families.observations import Observations, Predictive
from kmpjax.families.refusals import check_sides
from kmpjax.formula.frame import Frame, evaluate
from kmpjax.formula.syntax import columns_of, nearest, spelling
from kmpjax.results.loo import LooScope
from kmpjax.terms.base import Term
from kmpjax.terms.part import TermDraws

T = TypeVar("T")


class Named(NamedTuple):
    """A term, with the index of its predictor and the name that the user sees."""

    k: int
    term: Term
    name: str


class Cases(NamedTuple):
    """Some rows' covariates, weights and trials, with their response if that is wanted."""

    at: Covariates
    rows: Observations
    given: Given = ()  # the fitted rows whose noise bears on theirs

    def take(self, rows: Any) -> "Cases":
        """Return the cases at some rows, given as a slice or as row numbers."""
        given = jax.tree.map(lambda column: column[rows], self.given)
        return Cases(self.at.take(rows), self.rows.take(rows), given)

    def alone(self) -> "Cases":
        """Return these cases with one code for all new levels, for questions about single rows."""
        return self._replace(at=self.at.alone())


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fitted additive model: its formulas, data, draws, noise model and algorithm's report."""

    formulas: tuple[str, ...]
    response: Response
    cases: Cases  # the rows that were fitted
    sample: AdditiveSample
    positions: np.ndarray | None  # of the rows in the user's frame, which format 2 did not store
    noise: Noise
    report: AlgorithmReport
    recipe: Recipe | None = None  # which format 3 and earlier did not store
    whole: bool = True  # whether it has all its terms

    @classmethod
    def of(
        cls, data: AdditiveData, sample: AdditiveSample, report: Any = None, recipe: Any = None
    ) -> "Fitted":
        """Return the fit of some checked data, from a sample and its algorithm's report."""
        values, rows = data.lifetimes or (data.values, data.rows)
        cases = Cases(Covariates(values, len(rows.y)), rows)
        return cls(
            data.formulas, data.response, cases, sample, data.positions, data.noise, report, recipe
        )

    @property
    def family(self) -> AbstractFamily:
        return self.sample.likelihood.family

    @property
    def recipe_or_refuse(self) -> Recipe:
        """The recipe by which the model can be fitted again."""
        if self.recipe is None:
            raise ValueError("This fit was saved before format 4, without its data. Fit it again.")
        return self.recipe

    def column(self, given: Any, role: str) -> Column:
        """Return a column at the fitted rows, from its name in the data or from its values."""
        recipe = self.recipe_or_refuse
        assert self.positions is not None
        return recipe.column(given, role, self.positions)

    def scope(self, task: str, rows: np.ndarray, groups: np.ndarray | None = None) -> LooScope:
        """Return the scope of a cross-validation that predicted these fitted rows."""
        responses = self.cases.rows.take(rows)
        repeats = self.family.coding.repeats(responses.weights)
        return LooScope(task, jax.tree.leaves(responses._replace(weights=repeats)), rows, groups)

    @functools.cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.sample)

    @property
    def terms(self) -> list[Named]:
        """The terms of all the predictors, each with the name that the user sees."""
        return [
            Named(k, term, sample.prefix + term.name)
            for k, sample in enumerate(self.sample.predictors)
            for term in sample.predictor.terms
        ]

    def draws_of(self, named: Named) -> TermDraws:
        """Return the draws of one term."""
        return self.sample.predictors[named.k].terms[named.term.name]

    def find(self, name: Any, argument: int = 0) -> Named:
        """Return the term with this name, ignoring spaces and backticks if no name matches exactly.

        If `argument` is not zero, only the terms of that argument of the family are searched, and
        the name needs no prefix.
        """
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
        """Return a list of the term with this name, or else of its curves by level of `by`."""
        stems = tuple(spelling(str(name)) + end for end in ":[")
        spellings = {spelling(named.name): named for named in self.terms}
        levels = [n for text, n in spellings.items() if n.term.axes and text.startswith(stems)]
        return levels if levels and stems[0][:-1] not in spellings else [self.find(name)]

    def without(self, exclude: str | Iterable[str] | None) -> "Fitted":
        """Return the fit with the named terms left out. "random" stands for every random term."""
        if exclude is None:
            return self
        if not isinstance(exclude, Iterable):
            raise TypeError(f'exclude must be "random" or names of terms, not {exclude!r}.')
        random = [named for named in self.terms if named.term.is_random]
        gone = {
            (named.k, named.term.name)
            for name in ([exclude] if isinstance(exclude, str) else exclude)
            for named in (random if name == "random" else self.find_all(name))
        }
        sample = self.sample.keeping(lambda k, term: (k, term.name) not in gone)
        return dataclasses.replace(self, sample=sample, whole=False) if gone else self

    @property
    def relative(self) -> "Fitted":
        """The fit without the terms of any baseline hazard."""
        if (timeline := self.family.timeline) is None:
            return self
        sample = self.sample.keeping(lambda _, term: term.name not in timeline.baseline)
        return dataclasses.replace(self, sample=sample)

    def needs(self, argument: int | None = None) -> Needs:
        """Return the covariates that one of the family's arguments needs, or that all need.

        The distribution of a lifetime needs all but the time.
        """
        pairs = zip(self.sample.likelihood.modelled, self.sample.predictors, strict=True)
        predictors = [sample.predictor for i, sample in pairs if argument in (None, i)]
        terms = [term for predictor in predictors for term in predictor.terms]
        needs = Needs.of(terms, [c for predictor in predictors for c in predictor.offsets])
        timeline = self.family.timeline if argument is None else None
        return needs.timeless(timeline.column, self.cases.at.values) if timeline else needs

    def read(self, needs: Needs, data: Any) -> Covariates:
        """Return the needed covariates at the rows of `data`, and warn of any extrapolation.

        If `data` is None, they are those of the fitted rows.
        """
        if data is None:
            return needs.among(self.cases.at)
        needs.warn_if_far(at := needs.read(data), self.cases.at)
        return at

    def _trials(self, frame: Frame) -> Any:
        """Return new rows' trials, found as the fit's were: as values, a column's name, or None."""
        response = self.response
        names = [name.name for name in columns_of(response.total)] if response.total else []
        if response.total and set(names) <= set(frame.names):
            return evaluate(response.total, frame.columns(names)[0]).values
        if response.needs_trials and response.trials is None:
            raise ValueError("The fit's trials are not a column of these data, so pass trials=.")
        return response.trials if response.needs_trials or response.trials in frame.names else None

    def _censored(self, frame: Frame) -> str | None:
        """Return the name of new rows' censoring column, which is required if the fit had any."""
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
        """Return the cases in `data`, or the fitted cases if it is None.

        Weights, trials and censoring that are not given are read from the columns that the fit
        used. The response is read too if `observed` is true.
        """
        sides = {"weights": weights, "trials": trials, "censored": censored}
        if data is None:
            if any(value is not None for value in sides.values()):
                raise ValueError(
                    "weights, trials and censored are for new rows, so they need data too."
                )
            return self.cases
        frame, response = Frame(data), self.response
        check_sides(self.family, sides)
        if weights is None and response.weights in frame.names:
            sides["weights"] = response.weights
        if trials is None:
            sides["trials"] = self._trials(frame)
        if observed and censored is None:
            sides["censored"] = self._censored(frame)
        check_complete(list((tables := side_tables(frame, sides)).values()))
        at, given = self.read(self.needs(), data), self.given_past(data)
        rows = observations(np.zeros(at.size), tables)
        if "weights" not in tables:
            usual = self.noise.new_weights(given, self.cases.rows.weights)
            rows = rows._replace(weights=usual * rows.weights)
        if self.family.coding.weights_divide_variance and not rows.weights.all():
            raise ValueError("The weights of new observations must be positive, not zero.")
        if observed:
            rows = response.observed(self.family, rows, frame.columns(response.columns)[0])
        return Cases(at, rows, given)

    def given_past(self, data: Any) -> Given:
        """Return the fitted rows whose noise bears on each row of a frame.

        There are none if a term has been left out.
        """
        return self.noise.given_past(data) if self.whole else ()

    def among_neighbours(self, both_sides: bool) -> Cases:
        """Return the fitted cases, each conditioned on the noise of the rows before it.

        If `both_sides` is true, each is conditioned on the noise of the rows after it too.
        """
        return self.cases._replace(given=self.noise.given_neighbours(both_sides))

    def residuals(self, evaluator: Evaluator, rows: np.ndarray) -> np.ndarray:
        """Return the standardised residuals of some fitted rows, under normal noise: (m, S)."""
        (y, weights, *_), (eta, log_sigma, *_) = self.predictive(self.cases.take(rows), evaluator)
        return (y - eta) * np.sqrt(weights) * np.exp(-log_sigma)

    def predictive(self, cases: Cases, evaluator: Evaluator | None = None) -> Predictive:
        """Return the distribution of some cases' responses, under each of the evaluator's draws."""
        evaluator = evaluator or self.evaluator
        marginal = Predictive(cases.rows.take(np.s_[:, None]), evaluator.arguments(cases.at))
        residuals = functools.partial(self.residuals, evaluator)
        return self.noise.conditional(marginal, cases.given, residuals) if cases.given else marginal

    def each_block(
        self,
        cases: Cases,
        function: Callable[[Predictive, slice], T],
        evaluator: Evaluator | None = None,
    ) -> Iterator[T]:
        """Yield a function's results on the predictive distribution of a few cases at a time.

        The function also gets the slice of those cases.
        """
        block = lambda rows: function(self.predictive(cases.take(rows), evaluator), rows)
        return (evaluator or self.evaluator).in_blocks(block, cases.at.size)

    def log_likelihood(self, predictive: Predictive, _: slice | None = None) -> np.ndarray:
        """Return each row's contribution to the log likelihood that was fitted: (m, S)."""
        return self.family.log_density(
            predictive.rows, *predictive.arguments
        ) * self.family.coding.repeats(predictive.rows.weights)
