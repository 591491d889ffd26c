"""Draws of an index model's parameters, their matching, and their curves on the host."""

import functools
from typing import NamedTuple

import numpy as np

from kmpjax.index.knots import Knots, RidgeBasis
from kmpjax.index.problem import IndexProblem


class RidgeDraws(NamedTuple):
    """Draws in the model's units, with leading axes (chains, draws). An estimate is one draw."""

    directions: np.ndarray  # (..., ridges, p)
    coefficients: np.ndarray  # (..., ridges, size)
    linear: np.ndarray  # (..., 1 + q): the intercept and beta
    sigma: np.ndarray
    divergent: np.ndarray

    @property
    def flat(self) -> "RidgeDraws":
        """The draws with the chains laid end to end."""
        return RidgeDraws(*(a.reshape(-1, *a.shape[2:]) for a in self))

    def thinned(self, most: int) -> "RidgeDraws":
        """Return at most about `most` draws, evenly spaced."""
        return RidgeDraws(*(a[:, :: -(-self.sigma.size // most)] for a in self))

    def rearranged(self, order: np.ndarray, signs: np.ndarray, K: int) -> "RidgeDraws":
        """Return the same functions, with the ridges in an order and then turned round by signs."""
        shape = self.directions.shape[:-1]
        order, signs = (np.broadcast_to(a, shape)[..., None] for a in (order, signs))
        directions, coefficients = (np.take_along_axis(a, order, 2) for a in self[:2])
        mirrored = np.concatenate([coefficients[..., K + 2 :: -1], coefficients[..., K + 3 :]], -1)
        coefficients = np.where(signs < 0, mirrored, coefficients)
        return self._replace(directions=signs * directions, coefficients=coefficients)


def _matched(draws: RidgeDraws, correlation: np.ndarray, K: int) -> RidgeDraws:
    """Return draws whose ridges have the order and the signs that are nearest to their mean's."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    reference, count = draws.directions[0, -1], draws.directions.shape[2]
    for _ in range(3):
        cosines = reference @ correlation @ draws.directions.mT
        order = abs(cosines).argmax(-1)
        for place in zip(*np.nonzero((np.sort(order) != np.arange(count)).any(-1)), strict=True):
            order[place] = linear_sum_assignment(-(cosines[place] ** 2))[1]
        signs = np.where(np.take_along_axis(cosines, order[..., None], -1)[..., 0] < 0, -1, 1)
        draws = draws.rearranged(order, signs, K)
        reference = draws.directions.mean((0, 1))
    return draws


class Ridges:
    """The draws of a sum of ridges, as functions of x on the scale of the unit cube."""

    def __init__(self, problem: IndexProblem, knots: Knots, draws: RidgeDraws) -> None:
        self.problem, self.knots, self.draws = problem, knots, draws
        self.shape, self.size, self._flat = draws.sigma.shape, draws.sigma.size, draws.flat
        self.count, coding = draws.directions.shape[2], problem.data.coding
        self.beta = self._flat.linear[:, 1:] * coding.y_scale / np.array(coding.z_scale)
        self.sigma = self._flat.sigma * coding.y_scale * coding.weight_scale**0.5
        level = coding.y_centre + coding.y_scale * self._flat.linear[:, 0]
        self.intercept = level - self.beta @ np.array(coding.z_centre)
        self.directions = problem.unit(self._flat.directions.mean(0))  # in the model's units

    @classmethod
    def matched(cls, problem: IndexProblem, knots: Knots, draws: RidgeDraws) -> "Ridges":
        """Return the draws with their ridges matched, and ordered and signed as users see them."""
        found = cls(problem, knots, _matched(draws, problem.correlation, knots.K))
        order = np.argsort(-found.thinned(100).strengths()[0], kind="stable")
        shown = problem.in_user_units(found.directions[order])
        signs = np.sign(np.take_along_axis(shown, abs(shown).argmax(1)[:, None], 1)[:, 0])
        return cls(problem, knots, found.draws.rearranged(order, signs, knots.K))

    def thinned(self, most: int) -> "Ridges":
        """Return at most about `most` of the draws."""
        return Ridges(self.problem, self.knots, self.draws.thinned(most))

    @functools.cached_property
    def _basis(self) -> RidgeBasis:
        return self.problem.basis(self.knots)

    @functools.cached_property
    def _values(self) -> np.ndarray:
        """Each ridge's draws at every node, in the units of y: (ridges, N + 1, S)."""
        (nodes, values, slopes), scale = self._basis, self.problem.data.coding.y_scale
        values = np.r_[values, values[-1:] + (self.knots.reach - nodes.left[-1]) * slopes[-1:]]
        return values @ (scale * self._flat.coefficients.transpose(1, 2, 0))

    def along(self, r: int, indexes: np.ndarray, order: int = 0) -> np.ndarray:
        """Return one ridge's draws, or a derivative's, at indexes that are (m, 1) or (m, S)."""
        nodes, values = np.r_[self._basis.nodes.left, self.knots.reach], self._values[r]
        for _ in range(order):
            values = np.gradient(values, nodes, axis=0, edge_order=2)
        interval, past = self._basis.nodes.locate(
            indexes.clip(*nodes[[0, -1]]) if order else indexes
        )
        place, past = interval * self.size + np.arange(self.size), past / np.diff(nodes)[interval]
        left = values.take(place)
        found = left + past * (values.take(place + self.size) - left)
        return found * (abs(indexes) <= self.knots.reach) if order > 1 else found

    def each(self, x: np.ndarray, order: int = 0) -> list[np.ndarray]:
        """Return the draws of each ridge at some points, each (m, S)."""
        x, directions = self.problem.standard(x), self._flat.directions
        return [self.along(r, x @ directions[:, r].T, order) for r in range(self.count)]

    def curves(self, x: np.ndarray, orders: tuple[int, ...] = ()) -> np.ndarray:
        """Return the draws of the intercept plus the ridges, or of a derivative: (m, S)."""
        if not any(orders):
            return sum(self.each(x), self.intercept)
        slopes = self._flat.directions / (self.problem.scale * self.problem.data.coding.span)
        factors = np.prod(slopes ** np.array(orders), axis=2).T
        return np.einsum("rms,rs->ms", self.each(x, sum(orders)), factors)

    def means(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the draws of the mean of y: (m, S)."""
        return self.curves(x) + z @ self.beta.T

    def log_likelihood(self, rows: slice | np.ndarray) -> np.ndarray:
        """Return the log likelihood of some fitted rows under each draw: (m, S)."""
        data = self.problem.data
        sd = self.sigma / np.sqrt(data.weights[rows, None])
        residual = (data.y[rows, None] - self.means(data.x[rows], data.z[rows])) / sd
        return -(residual**2 + np.log(2 * np.pi)) / 2 - np.log(sd)

    def strengths(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each ridge's mean square over the rows, and its mean posterior variance there."""
        values = np.array(self.each(self.problem.data.x[self.problem.spread(200)]))
        values -= values.mean(1, keepdims=True)
        return (values.mean(2) ** 2).mean(1), values.var(2).mean(1)
