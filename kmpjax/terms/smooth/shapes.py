"""Monotone, convex and concave curves, by projecting each draw (Lin and Dunson, 2014).

A spline has a shape if its coefficients have it, as a function of their Greville places.
"""

import numpy as np

from kmpjax.model.splines import Cells

_DIRECTIONS, _BENDS = {"increasing": 1, "decreasing": -1}, {"convex": 1, "concave": -1}
SHAPES = (*_DIRECTIONS, *_BENDS, *(f"{a} {b}" for a in _DIRECTIONS for b in _BENDS))
_RIDGE = 1e-4  # of a typical coefficient's precision, for those that no row bears on
_ROUNDS, _FEW = 3, 200  # of the search for a shift and a stretch, and the draws that it looks at
_MOST_STRETCH = 1.5  # since none can restore the variance where the data contradict the shape


def bends(shape: str | None) -> bool:
    """Whether it holds only along a linear axis."""
    return any(word in _BENDS for word in (shape or "").split())


def _generators(shape: str, cells: Cells) -> np.ndarray:
    """Columns whose positive sums, plus a constant, are all the coefficients with the shape."""
    t = cells.at(np.linspace(0, 1, 4 * cells.size))
    places = np.linalg.lstsq(cells.splines(t), t)[0]
    direction, bend = (
        sum(signs.get(word, 0) for word in shape.split()) for signs in (_DIRECTIONS, _BENDS)
    )
    past = places[:, None] - places
    if not bend:
        return direction * (past[:, :-1] > 0.0)
    if direction == bend:
        return bend * past[:, :-1].clip(0)
    hinges = bend * (-past[:, 1:]).clip(0)
    return hinges if direction else np.column_stack([hinges, bend * places])


class Cone:
    """The curves with a shape. Distances are by the rows' precision, and ignore a constant."""

    def __init__(self, shape: str, cells: Cells, precision: np.ndarray) -> None:
        eye = np.eye(cells.size)
        root = np.linalg.cholesky(precision + _RIDGE * np.diagonal(precision).mean() * eye).T
        constant = root.sum(1) / np.linalg.norm(root.sum(1))
        self._metric = (eye - np.outer(constant, constant)) @ root
        generators = _generators(shape, cells)
        self._generators = generators / np.linalg.norm(self._metric @ generators, axis=0)

    def project(self, curves: np.ndarray) -> np.ndarray:
        """The nearest, for each row of coefficients."""
        from scipy.optimize import nnls  # slow to import

        columns = self._metric @ self._generators
        amounts = [nnls(columns, y, maxiter=50 * len(y))[0] for y in curves @ self._metric.T]
        return np.array(amounts) @ self._generators.T

    def squares(self, curves: np.ndarray) -> np.ndarray:
        return ((curves @ self._metric.T) ** 2).sum(-1)

    def strain(self, draws: np.ndarray) -> np.ndarray:
        """Their squared distances from the shape."""
        return self.squares(draws - self.project(draws))

    def impose(self, draws: np.ndarray) -> np.ndarray:
        """Project them, after a shift and a stretch that are nil where the shape does not bind.

        Projection alone would tilt a flat stretch, and narrow its band until that missed the truth.
        So the result is to have the projection of the mean as its mean, and to keep the variance.
        """
        deviations = draws - draws.mean(0)
        few, target = deviations[:: -(-len(draws) // _FEW)], self.project(draws.mean(0)[None])
        variance = lambda curves: self.squares(curves - curves.mean(0)).mean() + 1e-30
        centre, stretch = target, 1.0
        for _ in range(_ROUNDS):
            projected = self.project(centre + stretch * (few - few.mean(0)))
            centre = centre + target - projected.mean(0)
            stretch = min(stretch * (variance(few) / variance(projected)) ** 0.5, _MOST_STRETCH)
        return self.project(centre + stretch * deviations)
