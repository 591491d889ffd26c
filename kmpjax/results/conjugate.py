"""The posterior of the conjugate model, which answers in closed form wherever there is one."""

import dataclasses
from typing import Any, Self

import numpy as np
from scipy.special import stdtrit

from kmpjax.estimators import conjugate
from kmpjax.estimators.conjugate import NormalInverseGamma
from kmpjax.estimators.posterior.criteria import Score
from kmpjax.estimators.posterior.search import Finished, Search
from kmpjax.model.kernels import Profile
from kmpjax.problem.options import check_level
from kmpjax.problem.problem import Problem
from kmpjax.problem.sample import Sample
from kmpjax.results import schema
from kmpjax.results.bands import Band
from kmpjax.results.ensemble import Ensemble
from kmpjax.results.posterior import Coefficients, Posterior
from kmpjax.results.storage import Arrays
from kmpjax.runtime import driver
from kmpjax.runtime.progress import Progress


class ConjugatePosterior(Posterior, kind="conjugate"):
    """Means, pointwise bands, predictive intervals and coefficients are exact Student-t values."""

    _criterion = "AICc"

    def __init__(
        self,
        problem: Problem,
        law: NormalInverseGamma,
        scores: dict[int, Score],
        sample: Sample | None = None,
    ) -> None:
        finished = Finished(sample or conjugate.draw(problem, law), 0.0, False)
        super().__init__(problem, Search(scores, {law.mean.K: finished}), law.mean.K)
        coding = problem.data.coding
        self._law = law
        self._centre = Ensemble(coding, problem.options, [law.mean])
        self._root = Ensemble(dataclasses.replace(coding, y_centre=0), problem.options, [law.root])

    def _other(self, K: int) -> "Posterior":
        plan = conjugate.laws(self._problem, [K], whole=True)
        (law,) = driver.run(plan, self._options.vectorised, Progress())
        return ConjugatePosterior(self._problem, law, self._search.scores)

    def _warn(self) -> None:
        """Independent draws have nothing to converge."""

    def _student(self, mean: np.ndarray, variance: np.ndarray, level: float) -> Band:
        """The central interval of a quantity whose variance is `variance` times sigma**2."""
        shape, scale = self._law.shape, self._law.scale
        reach = stdtrit(2 * shape, (1 + level) / 2) * np.sqrt(variance * scale / shape)
        return Band(mean, mean - reach, mean + reach)

    def _mean(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self._centre.predict(x, z)

    def _pointwise(self, x: np.ndarray, f: np.ndarray, level: float, orders: Any) -> Band:
        variance = (self._root.curves(x, orders) ** 2).sum(1)
        return self._student(self._centre.curves(x, orders)[:, 0], variance, level)

    def _predictive(self, x: np.ndarray, z: np.ndarray, w: np.ndarray, level: float) -> Band:
        variance = (self._root.means(x, z) ** 2).sum(1) + self._centre.sigma**2 / w
        return self._student(self._centre.means(x, z)[:, 0], variance, level)

    def coefficients(self, level: float = 0.95) -> Coefficients:
        """The mean, sd and central interval of each beta."""
        variance = (self._root.beta**2).sum(0)
        mean, lower, upper = self._student(
            self._centre.beta[0].copy(), variance, check_level(level)
        )
        sd = np.sqrt(variance * self._law.scale / (self._law.shape - 1))
        return Coefficients(self._data.coding.names, mean, sd, lower, upper)

    def _method(self) -> str:
        return "conjugate model, {} x {} independent draws".format(*self._ensemble.shape)

    def _pack(self) -> tuple[schema.Fields, Arrays]:
        fields, arrays = super()._pack()
        parts = schema.pack_sample(self._law.mean, "mean") | schema.pack_sample(
            self._law.root, "root"
        )
        return fields | {"law": self._law[2:]}, {**arrays, **parts}

    @classmethod
    def _unpack(cls, fields: schema.Fields, arrays: Arrays, kernel: Profile | None) -> Self:
        mean, root, sample = (
            schema.unpack_sample(arrays, f) for f in ("mean", "root", f"K{fields['K']}")
        )
        problem = schema.unpack_problem(fields, arrays, kernel)
        return cls(
            problem,
            NormalInverseGamma(mean, root, *fields["law"]),
            {K: Score(*score) for K, score in fields["scores"]},
            sample,
        )
