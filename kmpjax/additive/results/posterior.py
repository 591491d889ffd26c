"""The posterior of an additive model."""

import functools
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any, Self

import jax
import numpy as np
from scipy.special import logsumexp

from kmpjax._warnings import DataWarning, SelectionWarning, held, warn
from kmpjax.additive.prior import sample_prior
from kmpjax.additive.procedure import Framed, Procedure
from kmpjax.additive.recipe import as_frame
from kmpjax.additive.results import effects, files, plots, simulation, summary, survival, tables
from kmpjax.additive.results.covariates import Needs
from kmpjax.additive.results.curves import Question
from kmpjax.additive.results.fitted import Fitted
from kmpjax.additive.results.folds import cross_validate
from kmpjax.additive.results.tables import Terms
from kmpjax.data import limits
from kmpjax.data.arguments import check_level, integer, one_of
from kmpjax.families.base import AbstractFamily
from kmpjax.families.observations import Predictive
from kmpjax.mcmc.diagnostics import Diagnostics, ErrorEstimate
from kmpjax.results import export
from kmpjax.results.bands import KINDS, Band, LevelBands
from kmpjax.results.curves import by_draw
from kmpjax.results.loo import RELIABLE_K, Loo, psis_loo
from kmpjax.results.result import Result
from kmpjax.results.storage import Arrays, Fields
from kmpjax.results.tables import Coefficients
from kmpjax.results.text import Summary
from kmpjax.runtime import driver
from kmpjax.runtime.options import run_options
from kmpjax.runtime.progress import Progress


def _blanked(answer: Any, needs: Needs, frames: Iterable[Any], axis: int = 0) -> Any:
    """Return an answer with NaN, and a warning, at any rows that lack the history of a lag."""
    if not any(term.histories for term in needs.terms):
        return answer
    masks = (needs.completed(frame)[1] for frame in frames if frame is not None)
    if not (lacking := functools.reduce(np.logical_or, masks, np.zeros(1, bool))).any():
        return answer
    warn(
        f"{lacking.sum()} of {len(lacking)} rows lack the history of a lag, and get NaN.",
        DataWarning,
    )
    blank = lambda a: np.where(lacking.reshape(-1, *[1] * (a.ndim - axis - 1)), np.nan, a)
    return jax.tree.map(blank, answer)


class AdditivePosterior(Result, kind="additive"):
    """Draws from the posterior of an additive model.

    Wherever a method takes `data`, that is a frame or a dictionary with the columns needed, and
    None stands for the rows that were fitted.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._evaluator = fitted, fitted.evaluator

    @property
    def draws(self) -> Mapping[str, np.ndarray]:
        """The draws in the user's units, by name. The first two axes of each are (chains, draws).

        They are `intercept`, `beta`, the family's parameters, the sd of each random term, such as
        `sd(g)` for `(1 | g)`, and the coefficients of each other term under that term's name.
        """
        return MappingProxyType(self._draws)

    @functools.cached_property
    def _draws(self) -> dict[str, np.ndarray]:
        return tables.all_draws(self._fitted)

    @property
    def diagnostics(self) -> Diagnostics | ErrorEstimate:
        """The largest `rhat` and least `ess` of any term or parameter, and the `divergences`.

        `error` estimates the largest error of a posterior mean, in posterior sds. An approximate
        posterior has that alone, and None for the others.
        """
        return self._fitted.report.diagnostics

    def _warn(self) -> None:
        summary.warn_of_faults(self._fitted)

    @property
    def rows(self) -> np.ndarray:
        """The positions, in the data, of the rows that were fitted."""
        if self._fitted.positions is None:
            raise AttributeError("This fit was saved in format 2, which did not keep its rows.")
        return self._fitted.positions.copy()

    def predict(
        self,
        data: Any = None,
        scale: str = "response",
        *,
        term: str | None = None,
        derivative: int | tuple[int, ...] = 0,
        along: str | None = None,
        exclude: str | Iterable[str] | None = None,
        over: Any = None,
    ) -> np.ndarray:
        """Return the posterior mean of what `curves` gives: (m,), or (m, levels) for classes."""
        question = Question.of(scale, term, derivative, along, exclude, over)
        return self._each(
            question, lambda q: q.answer(self._fitted, data, for_mean=True).mean(), data
        )

    def _each(
        self, question: Question, ask: Callable[[Question], Any], *frames: Any, axis: int = 0
    ) -> Any:
        """Return a question's answer, or one for each of the family's outcomes on a last axis.

        `frames` hold the rows that are asked about, which lie along `axis` of the answer.
        """
        each = [question._replace(outcome=name) for name in question.outcomes(self._fitted)]
        stacked = lambda *arrays: np.stack(arrays, -1)
        answer = jax.tree.map(stacked, *map(ask, each)) if each else ask(question)
        if any(named.term.histories for named in self._fitted.terms):
            needs = [*each, question][0].quantity(self._fitted, frames[0]).needs
            answer = _blanked(answer, needs, frames, axis)
        levels = self._fitted.family.coding.levels
        return LevelBands.of(answer, levels) if each and type(answer) is Band else answer

    def _mean(self, data: Any) -> np.ndarray:
        return Question().answer(self._fitted, data, for_mean=True).mean()

    def _sd(self, data: Any) -> np.ndarray:
        return Question().answer(self._fitted, data).sd()

    def curves(
        self,
        data: Any = None,
        scale: str = "response",
        term: str | None = None,
        derivative: int | tuple[int, ...] = 0,
        *,
        along: str | None = None,
        exclude: str | Iterable[str] | None = None,
        over: Any = None,
    ) -> np.ndarray:
        """Return draws of the prediction, or of one term: (chains, draws, m).

        Args:
            data: The rows.
            scale: "response" for the mean of y, which for "binomial" is a probability, and for
                "ordinal" and "categorical" each level's probability along a last axis, and for
                "cox" the hazard ratio; "link" for the predictor;
                or the name of another parameter, such as "sigma".
            term: A term's name. A term is on the link scale, and needs only its own columns.
                Without the column of its `by`, a smooth term is the curve itself.
            derivative: Its order, up to 2, in the smooth term's argument. A surface takes a pair.
            along: A column's name. With `derivative=1`, the result is the slope in that column.
            exclude: "random", or names of terms. They are left out, and need no columns.
            over: A frame. Each row of `data` is set in every row of it, and the results are
                averaged. With no `data`, nothing is set.
        """

        def values(question: Question) -> np.ndarray:
            curve = question.answer(self._fitted, data)
            limits.check_values(len(curve.points) * curve.size, "The draws", "Use fewer rows.")
            return curve.values()

        return self._each(
            Question.of(scale, term, derivative, along, exclude, over), values, data, axis=2
        )

    def band(
        self,
        data: Any = None,
        level: float = 0.95,
        kind: str = "pointwise",
        scale: str = "response",
        term: str | None = None,
        derivative: int | tuple[int, ...] = 0,
        *,
        along: str | None = None,
        exclude: str | Iterable[str] | None = None,
        over: Any = None,
    ) -> Band:
        """Return the posterior mean of what `curves` gives, with a credible band.

        Args:
            data: The rows.
            level: The posterior probability of the band.
            kind: "pointwise", "simultaneous" over the given rows, or "l2" in the norm of the rows
                that were fitted. For an average, that is the norm of the given rows.

        The other arguments are those of `curves`.
        """
        question = Question.of(scale, term, derivative, along, exclude, over)
        return self._each(question, lambda q: q.answer(self._fitted, data).band(level, kind), data)

    def difference(
        self,
        first: Any,
        second: Any,
        level: float = 0.95,
        kind: str = "pointwise",
        scale: str = "response",
        *,
        term: str | None = None,
        derivative: int | tuple[int, ...] = 0,
        along: str | None = None,
        exclude: str | Iterable[str] | None = None,
        over: Any = None,
    ) -> Band:
        """Return a band for the prediction at the rows of `first`, minus that at those of `second`.

        The two have the same number of rows, or one of them has a single row. The other arguments
        are those of `band`.
        """
        question = Question.of(scale, term, derivative, along, exclude, over)
        return self._each(
            question,
            lambda q: q.difference(self._fitted, first, second).band(level, kind),
            first,
            second,
        )

    def predict_interval(
        self,
        data: Any = None,
        level: float = 0.95,
        *,
        weights: Any = None,
        trials: Any = None,
        exclude: str | Iterable[str] | None = None,
    ) -> Band:
        """Return the mean of a new response at each row, with a central prediction interval.

        Args:
            data: The rows.
            level: The interval's probability. For counts it is at least that.
            weights: A column's name, or values. None is the fit's column if `data` has it, or else
                1. A forecast of AR(1) noise then has the last weight of its series.
            trials: The trials of "binomial", as a column's name or values. None is the fit's
                column.
            exclude: As in `curves`.
        """
        fitted = self._fitted.without(exclude)
        family = self._fitted.family
        level = check_level(level)
        cases = fitted.new_cases(data, weights, trials).alone()
        if not cases.at.size:
            return Band(*np.zeros((3, 0)))
        # A new level's effect varies far more from draw to draw than a fitted one's.
        count = family.interval_draws
        few = fitted.evaluator.thinned(count and max(count, 1600 * cases.at.has_new_levels))
        blocks = fitted.each_block(
            cases, lambda predictive, _: family.interval(*predictive, level), few
        )
        _, lower, upper = np.concatenate(list(blocks), axis=-1)
        mean = lambda predictive, _: (
            predictive.rows.trials * family.mean(*predictive.arguments)
        ).mean(1)
        band = Band(np.concatenate(list(fitted.each_block(cases, mean))), lower, upper)
        return _blanked(band, fitted.needs(), [data])

    def simulate(
        self,
        data: Any = None,
        seed: Any = 0,
        *,
        weights: Any = None,
        trials: Any = None,
        exclude: str | Iterable[str] | None = None,
    ) -> np.ndarray:
        """Return one new response for each draw and row: (chains, draws, m).

        An event is coded as 1, and ordered categories come as their own levels. Each seed draws
        different effects for any new level of a random term. `seed` is an integer or a JAX key, and
        the other arguments are those of `predict_interval`.
        """
        options, fitted = run_options(seed=seed), self._fitted.without(exclude)
        cases = fitted.new_cases(data, weights, trials)
        limits.check_values(cases.at.size * self._evaluator.size, "The draws", "Use fewer rows.")
        y = fitted.family.coding.as_given(simulation.simulate(fitted, cases, data, options))
        return _blanked(y, fitted.needs(), [data], 2)

    def log_density(
        self, data: Any, *, weights: Any = None, trials: Any = None, censored: Any = None
    ) -> np.ndarray:
        """Return the log predictive density of each row's response, after any transform: (m,).

        `censored` is as in `gam`. If the fit has censored rows, it is needed unless `data` has the
        fit's column for it. The other arguments are those of `predict_interval`.
        """

        def block(predictive: Predictive, _: slice) -> np.ndarray:
            under_draws = self._fitted.family.log_density(predictive.rows, *predictive.arguments)
            return logsumexp(under_draws, axis=1) - np.log(under_draws.shape[1])

        cases = self._fitted.new_cases(data, weights, trials, True, censored).alone()
        values = np.concatenate(list(self._fitted.each_block(cases, block)))
        return _blanked(values, self._fitted.needs(), [data])

    @property
    def classes(self) -> np.ndarray:
        """The levels of a categorical or ordinal response, in the order of `predict`'s columns."""
        if not self._fitted.family.outcomes:
            raise AttributeError(f"The {self._fitted.family.name} family has no classes.")
        return self._fitted.family.coding.levels

    def survival(
        self,
        data: Any,
        times: Any,
        level: float = 0.95,
        kind: str = "pointwise",
        *,
        over: Any = None,
        exclude: str | Iterable[str] | None = None,
        restricted_mean: bool = False,
    ) -> Band:
        """Return the chance of surviving past each time, for each row: a band of (m, times).

        Args:
            data: The rows. Their covariates stay as they are throughout, and they need no time.
            times: The times, in the units of the fit.
            level: The posterior probability of the band.
            kind: As in `band`. A simultaneous band holds over the times of each row.
            over: A frame over which the curves are averaged, as in `curves`.
            exclude: As in `curves`.
            restricted_mean: True gives the integral of the curve up to each time, which is the
                mean time alive until then.
        """
        fitted, level, kind = (
            self._fitted.without(exclude),
            check_level(level),
            one_of("kind", kind, KINDS),
        )
        band = survival.band(fitted, data, times, level, kind, over, restricted_mean)
        return _blanked(band, fitted.needs(), [data])

    def plot_survival(
        self,
        data: Any = None,
        ax: Any = None,
        level: float = 0.95,
        *,
        over: Any = None,
        exclude: str | Iterable[str] | None = None,
    ) -> Any:
        """Draw a survival curve with its band for each row of `data`, and return the axes.

        With neither `data` nor `over`, it draws the average curve of the fitted rows. The other
        arguments are those of `survival`.
        """
        return survival.plot(self._fitted.without(exclude), data, ax, check_level(level), over)

    def lags(
        self,
        name: str | None = None,
        level: float = 0.95,
        kind: str = "pointwise",
        *,
        cumulative: bool = False,
        at: Any = None,
        reference: Any = None,
    ) -> Band:
        """Return a distributed lag's effect at each lag from 0 on, on the link scale.

        Args:
            name: The term's name, such as "lag(x)", or its column's. None is the only such term.
            level: The posterior probability of the band.
            kind: As in `band`.
            cumulative: True gives the running sum over the lags.
            at: A value of x, whose effect is set against that of `reference`. A list gives a band
                of (values, lags). A surface needs it, and otherwise None is a rise of one unit.
            reference: A value of x. None is its median for a surface, and otherwise its mean.
        """
        return effects.lags(self._fitted, name, level, kind, cumulative, at, reference)

    def areas(self, name: str | None = None, level: float = 0.95) -> Any:
        """Return a pandas frame of the effects of `mrf(area)`, with a row for every area.

        It has the column of the area, by which it joins to a map, and `mean`, `sd`, `lower` and
        `upper` on the link scale. `name` is the term's or its column's, and None is the only one.
        """
        return effects.areas(self._fitted, name, check_level(level))

    def coefficients(self, level: float = 0.95) -> Coefficients:
        """Return the mean, sd and central interval of each linear coefficient but the intercept."""
        return Coefficients.of(tables.linear_draws(self._fitted), check_level(level))

    def terms(self) -> Terms:
        """Return each smooth term's `edf`, and its probabilities `not_flat` and `not_straight`.

        A term matters if `not_flat` is above 0.95.
        """
        return tables.smooth_terms(self._fitted)

    def loo(self) -> Loo:
        """Return the leave-one-out `elpd`, its `se`, and `pareto_k` and `pointwise` by row."""
        fitted = self._fitted
        blocks = fitted.each_block(
            fitted.among_neighbours(True),
            lambda predictive, _: psis_loo(fitted.log_likelihood(predictive)),
        )
        elpd, k = np.concatenate(list(blocks), axis=1)
        if count := int((k > RELIABLE_K).sum()):
            warn(
                f"The Pareto k is above {RELIABLE_K} in {count} of {len(k)} rows, so their elpd is "
                "unreliable. Raise draws, look for outliers and isolated rows, or use "
                "cross_validate.",
                SelectionWarning,
            )
        return Loo.of(elpd, k, fitted.scope("rows", np.arange(len(k))))

    def cross_validate(
        self,
        folds: int = 10,
        *,
        by: Any = None,
        forward: Any = None,
        progress: bool | str = "auto",
        **options: Any,
    ) -> Loo:
        """Return what `loo` estimates, from refits that each leave out a fold of the rows.

        Args:
            folds: The number of refits. There are fewer if there are fewer groups or times.
            by: A column's name, or values. Each of its groups is left out whole, and is predicted
                as a new one.
            forward: A column of times, by name or as values. The rows are cut into `folds + 1`
                stretches, and each but the first is forecast from those before it.
            progress: Whether to show a progress bar, as in `gam`.
            **options: Options of `gam` that differ from the fit's, such as `algorithm`. `seed`
                also sets the folds.
        """
        return cross_validate(self._fitted, folds, by, forward, progress, options)

    def prior(self, draws: int = 1000, **options: Any) -> "AdditivePosterior":
        """Return a result whose draws are from the prior, in the units that the pilot chose.

        Args:
            draws: The number of independent draws.
            **options: Options of `gam` that differ from the fit's, such as `priors` or `seed`.
        """
        recipe = self._fitted.recipe_or_refuse
        procedure = Procedure.of(recipe.changed(options))
        with held():
            checked = procedure.prepare(Framed(as_frame(recipe.columns), procedure.sides))
        plan = sample_prior(checked, procedure.options, integer("draws", draws, 4))
        findings = driver.run(plan, procedure.options.route, Progress())
        checked = checked._replace(positions=self.rows)
        return AdditivePosterior(Fitted.of(checked, *findings, recipe))

    def summary(self) -> Summary:
        """Return a string that reports the model, its convergence, fit, faults and terms."""
        return self._summary

    @functools.cached_property
    def _summary(self) -> Summary:
        return summary.summarise(self._fitted)

    def plot(
        self,
        term: str | None = None,
        ax: Any = None,
        level: float = 0.95,
        *,
        along: str | None = None,
        by: str | None = None,
        exclude: str | Iterable[str] | None = None,
    ) -> Any:
        """Draw each term with its band and partial residuals, and return the axes.

        Args:
            term: A term's name, for that panel alone. "s(x)" draws the curves of `s(x, by=g)`
                together. None gives an array of panels for all the terms.
            ax: Axes to draw on, one for each panel.
            level: The probability of the bands. A surface's contours show half their width.
            along: A column's name. It draws the response's mean against that column, averaged over
                the fitted rows of the others.
            by: A factor's name. With `along`, there is a line and a band for each of its levels.
            exclude: As in `curves`.
        """
        fitted, level = self._fitted.without(exclude), check_level(level)
        if along is not None:
            if term is not None:
                raise ValueError("along draws the whole response, so it cannot go with term.")
            return plots.response(fitted, along, by, ax, level)
        if by is not None:
            raise ValueError('by goes with along, as in plot(along="week", by="arm").')
        if term is None:
            return plots.terms(fitted, fitted.relative.terms, ax, level)
        chosen = fitted.find_all(term)
        if len(chosen) > 1 and all(len(named.term.axes) == 1 for named in chosen):
            return plots.together(fitted, chosen, str(term), ax, level)
        axes = plots.terms(fitted, chosen, ax, level)
        return axes if len(chosen) > 1 else axes[0]

    def plot_check(self, kind: str = "residuals", ax: Any = None) -> Any:
        """Draw a check of the model against its data, and return the axes.

        Args:
            kind: "residuals" for three panels of quantile residuals: a normal QQ plot, and plots
                against the fitted predictor and the row order. "predictive" for one panel, with
                the response's distribution beside those of simulated ones. It may be left out.
            ax: Axes to draw on, one for each panel.
        """
        kind, ax = (kind, ax) if isinstance(kind, str) else ("residuals", kind)
        draw = {"residuals": plots.check, "predictive": plots.predictive}
        return draw[one_of("kind", kind, list(draw))](self._fitted, ax)

    def to_arviz(self, latent: bool = False) -> Any:
        """Return the draws as ArviZ data, with each row's log likelihood and simulated response.

        The posterior group holds the parameters, the random effects, and the predictor `eta` at
        seven rows. `latent` adds the coefficients of the smooth terms.
        """
        fitted, shape, n = self._fitted, self._evaluator.shape, self._fitted.cases.at.size
        export.check_possible(n * self._evaluator.size, "Use fewer draws, or loo.")
        reports = {named.name: report for named, _, report in tables.reports(fitted)}
        levels = {name: report.levels for name, report in reports.items() if report.levels}
        hidden = (
            set()
            if latent
            else {name for name, r in reports.items() if r.effects is not None} - set(levels)
        )
        rows = export.spread_rows(n)
        simulated = lambda: simulation.simulate(fitted, fitted.cases, None, run_options())
        blocks = fitted.each_block(fitted.among_neighbours(True), fitted.log_likelihood)
        return export.Export(
            parameters={
                name: a for name, a in self._draws.items() if a.size and name not in hidden
            },
            dims={name: [axis] for name, (axis, _) in levels.items()},
            coords={axis: list(labels) for axis, labels in levels.values()}
            | {"coefficient": self.coefficients().names},
            curve_name="eta",
            curve=by_draw([self._evaluator.predictor(0, fitted.cases.at.take(rows))], shape),
            curve_rows=rows,
            divergent=fitted.sample.divergent,
            y=fitted.family.coding.exported(fitted.cases.rows.y),
            log_likelihood=by_draw(blocks, shape) if fitted.family.has_distribution else None,
            simulated=fitted.family.coding.exported(simulated())
            if fitted.family.has_distribution
            else None,
        ).to_arviz()

    @property
    def _custom_code(self) -> AbstractFamily | None:
        return self._fitted.family if self._fitted.family.is_custom else None

    def _pack(self) -> tuple[Fields, Arrays]:
        return files.pack(self._fitted)

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, code: Any) -> Self:
        return cls(files.unpack(fields, arrays, code))
