"""The posterior of the conjugate model, which answers in closed form wherever there is one."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from kmpjax.data.arguments import check_level
from kmpjax.paper import conjugate
from kmpjax.paper.conjugate import ConjugateFit, NormalInverseGamma
from kmpjax.paper.posterior.criteria import Score
from kmpjax.paper.posterior.search import Finished, Search
from kmpjax.paper.problem.problem import Problem
from kmpjax.paper.results import fit_warnings, misfit, schema
from kmpjax.paper.results.ensemble import Ensemble
from kmpjax.paper.results.posterior import Posterior
from kmpjax.results import bands
from kmpjax.results.bands import Band
from kmpjax.results.curves import CurveDraws
from kmpjax.results.storage import Arrays, Fields
from kmpjax.results.tables import Coefficients
from kmpjax.runtime import driver
from kmpjax.runtime.progress import Progress

_SAMPLES, _NUMBERS = ("mean", "root"), ("shape", "scale", "squares")


class ConjugatePosterior(Posterior, kind="conjugate"):
    """The posterior of the conjugate model, which `fit_conjugate` returns.

    Means, pointwise bands, predictive intervals and coefficients come from Student-t distributions.
    These are exact for one K. For an average over K, they have the mixture's mean and variance.
    """

    _criterion = "AICc"

    def __init__(
        self, problem: Problem, fit: ConjugateFit, finished: dict[int, Finished] | None = None
    ) -> None:
        self._laws, self._law, coding = fit.laws, fit.laws[0], problem.data.coding
        shapes = zip(fit.laws, conjugate.draws_shapes(problem, len(fit.laws)), strict=True)
        finished = finished or {
            law.mean.K: Finished(conjugate.draw(problem, law, shape), fit.error, False)
            for law, shape in shapes
            if all(shape)
        }
        scores = {K: Score(score) for K, score in fit.scores.items()}
        super().__init__(problem, Search(scores, finished), self._law.mean.K)
        uncentred = dataclasses.replace(coding, y_centre=0)
        self._centres = [Ensemble(coding, problem.options, [law.mean]) for law in fit.laws]
        self._roots = [Ensemble(uncentred, problem.options, [law.root]) for law in fit.laws]

    def _mix(self) -> Ensemble:
        if len(samples := [run.sample for run in self._search.finished.values()]) == 1:
            return super()._mix()
        source = conjugate.sources(self._problem, len(self._laws))
        return Ensemble(self._data.coding, self._options, samples, source)

    def _other(self, K: int) -> "Posterior":
        scores = {count: score.value for count, score in self._search.scores.items()}
        plan = conjugate.finish(self._problem, K, scores)
        return ConjugatePosterior(self._problem, driver.run(plan, self._options.route, Progress()))

    def _warn(self) -> None:
        """Warn of compression error or misfit. Independent draws need no check of convergence."""
        fit_warnings.on_compression(self._search.finished[self.K].error or 0.0)
        crowded = misfit.on_crowding(self._data, max(self.scores))
        if not (crowded or misfit.on_conjugate_prior(self._problem, self._law, self._ensemble)):
            misfit.on_basis(self._problem, self._ensemble, self.K)

    def _moments(self, values: Callable[[Ensemble], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of a linear quantity, and its variance in units of sigma**2."""
        means = [values(centre)[:, 0] for centre in self._centres]
        variances = [(values(root) ** 2).sum(1) for root in self._roots]
        return conjugate.moments(means, variances, self._law.mean_variance)

    def _student(self, mean: np.ndarray, variance: np.ndarray, level: float) -> Band:
        return bands.student(mean, variance, self._law.reach(level))

    def _mean(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return np.mean([centre.predict(x, z) for centre in self._centres], 0)

    def _curve(self, x: np.ndarray, orders: tuple[int, ...] | None = None) -> CurveDraws:
        def band(level: float, x: np.ndarray) -> Band:
            return self._student(*self._moments(lambda part: part.curves(x, orders)), level)

        return super()._curve(x, orders)._replace(closed_form=band)

    def _predictive(self, x: np.ndarray, z: np.ndarray, w: np.ndarray, level: float) -> Band:
        mean, variance = self._moments(lambda part: part.means(x, z))
        return self._student(mean, variance + self._centres[0].sigma ** 2 / w, level)

    def coefficients(self, level: float = 0.95) -> Coefficients:
        """Return the posterior mean, sd and central interval of each linear coefficient beta."""
        mean, variance = self._moments(lambda part: part.beta.T)
        _, lower, upper = self._student(mean, variance, check_level(level))
        sd = np.sqrt(variance * self._law.mean_variance)
        return Coefficients(self._data.coding.names, mean, sd, lower, upper)

    def _choice(self) -> str:
        if len(self._laws) == 1:
            return super()._choice()
        return f"an average over K = {', '.join(str(law.mean.K) for law in self._laws[::-1])}"

    def _method(self) -> str:
        return "conjugate model, {} x {} independent draws".format(*self._ensemble.shape)

    def _pack(self) -> tuple[Fields, Arrays]:
        fields, arrays = super()._pack()
        fields["laws"] = [{name: getattr(law, name) for name in _NUMBERS} for law in self._laws]
        for j, law in enumerate(self._laws):
            mean, root = (schema.pack_sample(getattr(law, f), f"{f}{j}") for f in _SAMPLES)
            arrays = {**arrays, **mean, **root}
        return fields, arrays

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, code: Any) -> Self:
        laws = []
        for j, numbers in enumerate(fields["laws"]):
            mean, root = (schema.unpack_sample(arrays, f"{name}{j}") for name in _SAMPLES)
            laws.append(NormalInverseGamma(mean, root, *(numbers[name] for name in _NUMBERS)))
        search = schema.unpack_search(fields, arrays)
        scores = {K: score.value for K, score in search.scores.items()}
        fit = ConjugateFit(laws, scores, search.finished[fields["K"]].error or 0.0)
        return cls(schema.unpack_problem(fields, arrays, code), fit, search.finished)
