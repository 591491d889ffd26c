"""Simulated repeats of the study that a `gam` was fitted to, at any size."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kmpjax._warnings import held
from kmpjax.additive.draws.sample import AdditiveSample
from kmpjax.additive.recipe import as_frame
from kmpjax.additive.results import tables
from kmpjax.additive.results.evaluator import Evaluator
from kmpjax.additive.results.fitted import Fitted, Named
from kmpjax.batch.sources import numpy_rng
from kmpjax.data.columns import Column, typed
from kmpjax.data.levels import distinct
from kmpjax.families.observations import Predictive
from kmpjax.formula.syntax import nearest, spelling
from kmpjax.formula.tokens import tokenise

_DRAWS = 500  # of the posterior, among which an uncertain trial chooses


class Hypothesis(NamedTuple):
    """The coefficient or the smooth term whose effect a trial is to find."""

    name: str
    named: Named  # the term
    place: int | None  # of the coefficient in its term, or None for a smooth term

    @classmethod
    def of(cls, fitted: Fitted, name: Any) -> "Hypothesis":
        """Return the target that has this name in a fit's summary."""
        known: dict[str, Hypothesis] = {}
        for named, prefix, report in tables.reports(fitted):
            known |= {
                prefix + n: cls(prefix + n, named, i) for i, (n, _) in enumerate(report.linear)
            }
            known |= {named.name: cls(named.name, named, None)} if report.evidence else {}
        if found := known.get(name) or {spelling(n): t for n, t in known.items()}.get(
            spelling(str(name))
        ):
            return found
        raise ValueError(
            f"The model has no coefficient or smooth term {name!r}.{nearest(str(name), known)} It "
            f"has {list(known)}."
        )

    def with_effect(self, sample: AdditiveSample, effect: float | None) -> AdditiveSample:
        """Return a sample in which the coefficient is `effect`, or the term is scaled by it."""
        if effect is None:
            return sample
        (k, term, _), predictors = self.named, list(sample.predictors)
        own = (draws := predictors[k].terms[term.name])["coefficients"]
        if self.place is None:  # the mean of a varying coefficient is no part of its curve
            mean = draws["mean"][..., None] if "mean" in draws else 0
            changed = mean + effect * (own - mean)
        else:
            changed = np.where(np.arange(own.shape[2]) == self.place, effect, own)
        terms = predictors[k].terms | {term.name: {**draws, "coefficients": changed}}
        predictors[k] = predictors[k]._replace(terms=terms)
        return sample._replace(predictors=tuple(predictors))


class _Units(NamedTuple):
    """The units that are resampled, and the columns whose levels each lie within one unit."""

    rows: list[np.ndarray] | None  # of each unit, or None if every row is one
    nested: Mapping[str, np.ndarray]  # the code of each row's level, by column

    @classmethod
    def of(cls, fitted: Fitted, unit: Any) -> "_Units":
        needs, columns = fitted.needs(), fitted.recipe_or_refuse.columns
        series = [c for c in fitted.noise.values if c.levels]
        groups = [name for c in (*needs.groups, *series) for name in c.columns]
        if unit is None:
            if groups or fitted.noise.linked is not None:
                raise ValueError(
                    "The model's rows are not independent, so a size must count whole groups. Pass "
                    f"unit={(groups or ['subject'])[0]!r}, or another column that holds them."
                )
            return cls(None, {})
        fixed = {name for c in needs.covariates if c not in needs.groups for name in c.columns}
        if isinstance(unit, str) and unit in fixed:
            raise ValueError(
                f"unit={unit!r} is in a term that is not random, such as a fixed effect or an mrf, "
                "so new ones cannot be drawn. Make the term random, or leave unit out."
            )
        units = distinct(fitted.column(unit, "unit"))[1]
        codes = {name: distinct(columns[name])[1] for name in groups if name not in fixed}
        within = lambda a: len(np.unique(a * len(units) + units)) == a.max() + 1
        nested = {name: a for name, a in codes.items() if within(a)}
        if fitted.noise.linked is not None and not any(
            n in nested for c in series for n in c.columns
        ):
            raise ValueError(
                "Under correlated noise, each unit must hold whole series, as a subject does."
            )
        order = np.argsort(units, kind="stable")
        return cls(np.split(order, np.cumsum(np.bincount(units))[:-1]), nested)


def _new_column(name: str, values: np.ndarray) -> Column:
    return typed(name, values, np.zeros(len(values), bool))


class Trials:
    """A function for `experiment` that simulates a trial of some size from a fit.

    Attributes:
        arguments: Those of `gam` that fit such a trial as the model was fitted.
    """

    def __init__(
        self,
        fitted: Fitted,
        target: Hypothesis,
        unit: Any,
        effect: float | None,
        uncertain: bool,
        options: Mapping[str, Any],
    ) -> None:
        if not fitted.family.has_distribution:
            raise ValueError(
                f"The {fitted.family.name} family has no distribution to simulate from."
            )
        recipe, self._units = fitted.recipe_or_refuse, _Units.of(fitted, unit)
        evaluator = fitted.evaluator.thinned(_DRAWS) if uncertain else fitted.evaluator.mean
        self._fitted = dataclasses.replace(
            fitted, sample=evaluator.sample, recipe=recipe._replace(frame=None)
        )
        self._samples = [target.with_effect(evaluator.sample, a) for a in (effect, 0.0)]
        # The response is simulated after any transform, so it gets a column of its own.
        self.arguments = given = recipe.changed(options)
        tilde = next((t.place for t in tokenise(given["formula"]) if t.text == "~"), 0)
        given["formula"] = fitted.family.coding.simulated_left_side + " " + given["formula"][tilde:]
        given["trials"] = "(trials)" if fitted.response.needs_trials else None
        given["censored"] = "(censored)" if fitted.cases.rows.censored.any() else None

    def _resampled(
        self, size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, Column]]:
        """Return the fitted rows that a trial copies, and its columns, in which units are new."""
        recipe, (units, nested) = self._fitted.recipe_or_refuse, self._units
        if units is None:
            return (rows := rng.integers(self._fitted.cases.at.size, size=size)), recipe.rows(rows)
        chosen = [units[i] for i in rng.integers(len(units), size=size)]
        rows, copies = np.concatenate(chosen), np.arange(size).repeat(list(map(len, chosen)))
        renamed = {n: _new_column(n, copies * (a.max() + 1) + a[rows]) for n, a in nested.items()}
        return rows, recipe.rows(rows) | renamed

    def _arguments(
        self, sample: AdditiveSample, columns: Mapping[str, Column], rng: Any
    ) -> list[np.ndarray]:
        """Return the family's arguments at a trial's rows, with new effects for every group."""
        with held():
            at = self._fitted.needs().encode(columns, len(next(iter(columns.values())).values))
        arguments = Evaluator(sample.keeping(lambda _, term: not term.is_random)).arguments(at)
        for i, predictor in zip(sample.likelihood.modelled, sample.predictors, strict=True):
            for term in (term for term in predictor.predictor.terms if term.is_random):
                effects = term.fresh(at.values, predictor.terms[term.name], rng)[:, None]
                for argument in arguments if self._fitted.family.timeline else [arguments[i]]:
                    argument += effects
        return arguments

    def __call__(self, key: Any, size: int, null: bool) -> dict[str, Any]:
        """Return a trial's data. If it is `null`, the target has no effect."""
        fitted, rng = self._fitted, numpy_rng(key).spawn(2)[null]
        sample = Evaluator(self._samples[null]).single(
            rng.integers(self._samples[null].divergent.size)
        )
        rows, columns = self._resampled(size, rng)
        observed, coding = fitted.cases.rows.take(rows), fitted.family.coding
        marginal = Predictive(observed.take(np.s_[:, None]), self._arguments(sample, columns, rng))
        with held():
            linked = fitted.noise.simulator(
                as_frame(columns), (), sample.auxiliary, np.zeros_like, rng
            )
        if linked:
            y = linked(marginal, slice(None))
        else:
            y = fitted.family.distribution(marginal.rows, *marginal.arguments).rvs(
                size=(len(rows), 1), random_state=rng
            )
        y, sides = coding.as_observed(1.0 * y[:, 0], fitted.cases.rows, rng, observed)
        new = coding.simulated_columns(y, sides, observed) | {"(trials)": observed.trials}
        new["(censored)"] = np.array(["none", "right", "left"])[sides.astype(int)]
        return as_frame(columns) | new
