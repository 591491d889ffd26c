"""The `SieveEstimate` class, which `sieve_mle` returns."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from kmpjax._warnings import ConvergenceWarning, warn
from kmpjax.data.gaps import REACH
from kmpjax.model.kernels import Profile
from kmpjax.paper.problem.problem import Problem
from kmpjax.paper.results import figures, misfit, schema
from kmpjax.paper.results.ensemble import Ensemble, warn_if_far
from kmpjax.paper.results.text import choice, model
from kmpjax.paper.sieve.search import Estimate
from kmpjax.results.bands import Band
from kmpjax.results.result import Result
from kmpjax.results.storage import Arrays, Fields
from kmpjax.results.text import Summary


class SieveEstimate(Result, kind="sieve"):
    """The sieve maximum-likelihood estimate of a curve, or of a partial linear model.

    Attributes:
        K: The number of cells along each axis.
        scores: The BIC of each candidate K.
        sigma: The maximum-likelihood noise sd.
        beta: The linear coefficients, (q,), named by `names`.
        converged: Whether the optimiser ended at a local minimum. There are many local minima, and
            a fit that compares several K tries few starts. For the highest likelihood, fit again
            with the chosen K, or raise `starts`.
    """

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self._problem, self._estimate, self._data = problem, estimate, problem.data
        self._ensemble = Ensemble(problem.data.coding, problem.options, [estimate.sample])
        self.K: int = estimate.sample.K
        self.scores = {K: s - 2 * problem.data.log_jacobian for K, s in estimate.scores.items()}
        self.sigma = float(self._ensemble.sigma[0])
        self.beta: np.ndarray = self._ensemble.beta[0].copy()
        self.names = problem.data.coding.names
        self.converged: bool = estimate.converged

    @property
    def params(self) -> Mapping[str, np.ndarray]:
        """The estimates of `mu`, `h` and `xi` on the unit cube, as `kmp.evaluate` takes them."""
        values = self._ensemble.parameters()
        return MappingProxyType({name: values[name][0, 0] for name in ("mu", "h", "xi")})

    def _warn(self) -> None:
        if not misfit.on_crowding(self._data, max(self.scores)):
            misfit.on_basis(self._problem, self._ensemble, self.K)
        if not self.converged:
            warn(
                "The optimiser has not converged. Use the default optimizer or another learning "
                "rate, or set coef_bound to tame the coefficients.",
                ConvergenceWarning,
            )

    def predict(self, x: Any, z: Any = None) -> np.ndarray:
        """Return the estimate of f(x), or of z'beta + eta(x), at m points: (m,)."""
        x, z, _ = self._data.coding.new_rows(x, z)
        warn_if_far(x, self._data.x, min(REACH, 0.5 / self.K))  # an empty cell is unconstrained
        return self._ensemble.predict(x, z)

    def summary(self) -> Summary:
        """Return a string that gives the model and a table of beta and sigma."""
        lines = [
            f"Sieve estimate of {model(self._problem)}",
            choice(self.K, self.scores, "BIC")
            + ("; converged" if self.converged else "; NOT converged"),
            *misfit.remarks(self._data, self._ensemble),
        ]
        rows = zip(self.names, self.beta, strict=True)
        return Summary.of(lines, [("", "estimate"), *rows, ("sigma", self.sigma)])

    def plot(self, ax: Any = None) -> Any:
        """Plot the data and the estimate, and return the Matplotlib axes."""
        curve = lambda x: Band(*[self._ensemble.curves(x)[:, 0]] * 3)
        return figures.fit(ax, self._data, self.beta, curve, ("sieve estimate",))

    def plot_scores(self, ax: Any = None) -> Any:
        """Plot the BIC against K, and return the Matplotlib axes."""
        return figures.scores(ax, self.scores, self.K, "BIC")

    @property
    def _custom_code(self) -> Profile | None:
        return self._problem.options.kernel.custom

    def _pack(self) -> tuple[Fields, Arrays]:
        fields, arrays = schema.pack_problem(self._problem)
        fields |= {"converged": self.converged, "scores": list(self._estimate.scores.items())}
        return fields, {**arrays, **schema.pack_sample(self._estimate.sample, "estimate")}

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, code: Any) -> Self:
        sample = schema.unpack_sample(arrays, "estimate")
        estimate = Estimate(sample, fields["converged"], dict(fields["scores"]))
        return cls(schema.unpack_problem(fields, arrays, code), estimate)
