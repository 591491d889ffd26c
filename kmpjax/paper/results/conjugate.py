"""The posterior of the conjugate model, which answers in closed form wherever there is one."""

import dataclasses
from typing import Any, Self

import numpy as np

from kmpjax.data.arguments import check_level
from kmpjax.paper import conjugate
from kmpjax.paper.conjugate import ConjugateFit, NormalInverseGamma
from kmpjax.paper.posterior.criteria import Score
from kmpjax.paper.posterior.search import Finished, Search
from kmpjax.paper.problem.problem import Problem
from kmpjax.paper.problem.sample import Sample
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


class ConjugatePosterior(Posterior, kind="conjugate"):
    """Means, pointwise bands, predictive intervals and coefficients are exact Student-t values."""

    _criterion = "AICc"

    def __init__(self, problem: Problem, fit: ConjugateFit, sample: Sample | None = None) -> None:
        law, coding = fit.law, problem.data.coding
        sample = sample or conjugate.draw(problem, law, conjugate.draws_shape(problem))
        scores = {K: Score(score) for K, score in fit.scores.items()}
        finished = {law.mean.K: Finished(sample, fit.error, False)}
        super().__init__(problem, Search(scores, finished), law.mean.K)
        self._law = law
        self._centre = Ensemble(coding, problem.options, [law.mean])
        self._root = Ensemble(dataclasses.replace(coding, y_centre=0), problem.options, [law.root])

    def _other(self, K: int) -> "Posterior":
        scores = {count: score.value for count, score in self._search.scores.items()}
        plan = conjugate.finish(self._problem, K, scores)
        return ConjugatePosterior(self._problem, driver.run(plan, self._options.route, Progress()))

    def _warn(self) -> None:
        """Independent draws have nothing to converge."""
        fit_warnings.on_compression(self._search.finished[self.K].error or 0.0)
        crowded = misfit.on_crowding(self._data, max(self.scores))
        if not (crowded or misfit.on_conjugate_prior(self._problem, self._law, self._ensemble)):
            misfit.on_basis(self._problem, self._ensemble, self.K)

    def _student(self, mean: np.ndarray, variance: np.ndarray, level: float) -> Band:
        return bands.student(mean, variance, self._law.reach(level))

    def _mean(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self._centre.predict(x, z)

    def _curve(self, x: np.ndarray, orders: tuple[int, ...] | None = None) -> CurveDraws:
        def band(level: float, x: np.ndarray) -> Band:
            variance = (self._root.curves(x, orders) ** 2).sum(1)
            return self._student(self._centre.curves(x, orders)[:, 0], variance, level)

        return super()._curve(x, orders)._replace(closed_form=band)

    def _predictive(self, x: np.ndarray, z: np.ndarray, w: np.ndarray, level: float) -> Band:
        variance = (self._root.means(x, z) ** 2).sum(1) + self._centre.sigma**2 / w
        return self._student(self._centre.means(x, z)[:, 0], variance, level)

    def coefficients(self, level: float = 0.95) -> Coefficients:
        """The mean, sd and central interval of each beta."""
        variance = (self._root.beta**2).sum(0)
        mean, lower, upper = self._student(
            self._centre.beta[0].copy(), variance, check_level(level)
        )
        sd = np.sqrt(variance * self._law.mean_variance)
        return Coefficients(self._data.coding.names, mean, sd, lower, upper)

    def _method(self) -> str:
        return "conjugate model, {} x {} independent draws".format(*self._ensemble.shape)

    def _pack(self) -> tuple[Fields, Arrays]:
        (fields, arrays), law = super()._pack(), self._law
        fields["law"] = {"shape": law.shape, "scale": law.scale, "squares": law.squares}
        mean, root = schema.pack_sample(law.mean, "mean"), schema.pack_sample(law.root, "root")
        return fields, {**arrays, **mean, **root}

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, code: Any) -> Self:
        mean, root = (schema.unpack_sample(arrays, folder) for folder in ("mean", "root"))
        numbers = (fields["law"][name] for name in ("shape", "scale", "squares"))
        search = schema.unpack_search(fields, arrays)
        scores, chosen = (
            {K: s.value for K, s in search.scores.items()},
            search.finished[fields["K"]],
        )
        fit = ConjugateFit(NormalInverseGamma(mean, root, *numbers), scores, chosen.error or 0.0)
        return cls(schema.unpack_problem(fields, arrays, code), fit, chosen.sample)
