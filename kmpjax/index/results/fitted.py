"""What the posterior and the sieve estimate of an index model have in common."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np

from kmpjax._warnings import DataWarning, ExtrapolationWarning, warn
from kmpjax.index.knots import Knots
from kmpjax.index.problem import IndexProblem
from kmpjax.index.ridges import RidgeDraws, Ridges
from kmpjax.index.sieve import IndexFindings, Scores
from kmpjax.mcmc.stopping import Convergence
from kmpjax.model.kernels import Profile
from kmpjax.paper.results import figures, schema
from kmpjax.paper.results.text import choice
from kmpjax.results import residuals
from kmpjax.results.fields import attributes, same_names, written
from kmpjax.results.result import Result
from kmpjax.results.storage import Arrays, Fields
from kmpjax.runtime.blocks import in_blocks

_DRAWS = same_names("directions", "coefficients", "linear", "sigma", "divergent")
_KNOTS = same_names("K", "core", "reach")
_CONVERGENCE = same_names("rhat", "ess", "divergences", "paths", "slowest")
_MARGIN = 0.1  # the share of an index's fitted range by which a new point may pass its ends
_CROWDED = 0.9  # the share of the rows in one cell that gets a warning
_ADVICE = {"uneven": "Give weights.", "tails": "Look for outliers, or transform y."}


def warn_if_beyond(ridges: Ridges, x: np.ndarray) -> None:
    """Warn of points whose index lies well outside the range of the fitted rows' indexes."""
    fitted = ridges.problem.indexes(ridges.directions)
    away = abs(
        ridges.problem.standard(x) @ ridges.directions.T - (fitted.min(0) + fitted.max(0)) / 2
    )
    if count := int((away > (0.5 + _MARGIN) * np.ptp(fitted, axis=0)).any(1).sum()):
        warn(
            f"{count} of {len(x)} points have an index outside the domain of the fit. There each "
            "ridge goes on to a straight line.",
            ExtrapolationWarning,
        )


class IndexFit(Result, kind=None):
    """The members that both results of an index model have."""

    _criterion: str
    _title: ClassVar[str]

    def __init__(self, findings: IndexFindings) -> None:
        self._findings, self._ridges = findings, findings.ridges
        self._problem, self._data = findings.ridges.problem, findings.ridges.problem.data
        self.K: int = self._ridges.knots.K
        self.ridges: int = self._ridges.count
        self.directions: np.ndarray = self._problem.in_user_units(self._ridges.directions)

    @functools.cached_property
    def _scores(self) -> Scores:
        return self._findings.scores

    @property
    def scores(self) -> dict[int, float]:
        """The criterion for each candidate K, with the chosen number of ridges. Lower is better."""
        return {K: value for (count, K), value in self._scores.items() if count == self.ridges}

    @property
    def ridge_scores(self) -> dict[int, float]:
        """The criterion for each candidate number of ridges, at its best K. Lower is better."""
        least = lambda count: min(a for (own, _), a in self._scores.items() if own == count)
        return {count: least(count) for count in self._problem.ridges}

    def index(self, x: Any) -> np.ndarray:
        """Return `x @ directions.T` at m points: (m, ridges). Dates and durations count seconds."""
        coding = self._data.coding
        return (coding.low + coding.new_x(x) * coding.span) @ self.directions.T

    def _new_rows(self, x: Any, z: Any, weights: Any = None) -> tuple[np.ndarray, ...]:
        rows = self._data.coding.new_rows(x, z, weights)
        warn_if_beyond(self._ridges, rows[0])
        return rows

    def _by_block(self, function: Callable[[slice], Any], x: np.ndarray) -> np.ndarray:
        return np.concatenate(list(in_blocks(function, x, self._ridges.size)), axis=-1)

    def predict(self, x: Any, z: Any = None) -> np.ndarray:
        """Return the fitted mean of y at m points: (m,)."""
        x, z, _ = self._new_rows(x, z)
        return self._by_block(lambda rows: self._ridges.means(x[rows], z[rows]).mean(1), x)

    def _warn(self) -> None:
        knots, indexes = (
            self._ridges.knots._replace(K=21),
            self._problem.indexes(self._ridges.directions),
        )
        shares = [
            np.bincount(knots.cells.locate(knots.unit(u))[0]).max() / len(u) for u in indexes.T
        ]
        if max(shares) >= _CROWDED:
            warn(
                f"{max(shares):.0%} of the rows share one cell of an index, so the fit cannot "
                f"resolve "
                "much within it. Look for outliers in x, or transform its skewed columns, for "
                "example to logarithms or ranks.",
                DataWarning,
            )

    def _headline(self) -> list[str]:
        data, options, counts = self._data, self._problem.options, self._problem.ridges
        ridges = f"{self.ridges} ridge{'s' * (self.ridges > 1)} in {data.p} columns"
        among = f", by {self._criterion} among {', '.join(map(str, counts))}" * (len(counts) > 1)
        Ks = [K for count, K in self._findings.scores if count == self.ridges]
        linear = "z'beta + " * bool(data.coding.z)
        return [
            f"{self._title} of {data.coding.y_name} = {linear}ridges + noise; n = {data.n}, degree "
            f"{options.degree}, {options.kernel.name} kernel",
            f"{ridges}{among}; {choice(self.K, Ks, self._criterion)}",
        ]

    def _remarks(self) -> list[str]:
        data, few = self._data, self._ridges.thinned(64)
        rows = data.order[residuals.rows_to_check(data.n)]
        left = data.y[rows] - few.means(data.x[rows], data.z[rows]).mean(1)
        sigma = max(float(np.median(few.sigma)), 1e-3 * data.noise_scale)
        indexes = self._problem.standard(data.x[rows]) @ self._ridges.directions.T
        named = {f"index {r + 1}": u for r, u in enumerate(indexes.T)}
        return residuals.remarks(left * data.weights[rows] ** 0.5 / sigma, named, _ADVICE)

    def plot_scores(self, ax: Any = None) -> Any:
        """Plot the criterion against the number of ridges if that was chosen, or else against K.

        It returns the Matplotlib axes.
        """
        if len(self._problem.ridges) == 1:
            return figures.scores(ax, self.scores, self.K, self._criterion)
        ax = figures.scores(ax, self.ridge_scores, self.ridges, self._criterion)
        ax.set_xlabel("ridges")
        return ax

    @property
    def _custom_code(self) -> Profile | None:
        return self._problem.options.kernel.custom

    def _pack(self) -> tuple[Fields, Arrays]:
        fields, arrays = schema.pack_problem(self._problem)
        ridges, scores, convergence = self._findings
        if isinstance(convergence, Convergence):
            convergence = {name: float(a) for name, a in written(convergence, _CONVERGENCE).items()}
        fields |= {"ridges": self._problem.ridges, "knots": written(ridges.knots, _KNOTS)}
        fields |= {"scores": [[*key, a] for key, a in scores.items()], "convergence": convergence}
        return fields, {**arrays, **written(ridges.draws, _DRAWS, "draws/")}

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, code: Any) -> Self:
        options, convergence = schema.unpack_options(fields["options"], code), fields["convergence"]
        problem = IndexProblem(schema.unpack_data(fields, arrays), options, tuple(fields["ridges"]))
        knots = Knots(**attributes(fields["knots"], _KNOTS))
        ridges = Ridges(problem, knots, RidgeDraws(**attributes(arrays, _DRAWS, "draws/")))
        if isinstance(convergence, dict):
            convergence = Convergence(**attributes(convergence, _CONVERGENCE))
        return cls(IndexFindings(ridges, {(r, K): a for r, K, a in fields["scores"]}, convergence))
