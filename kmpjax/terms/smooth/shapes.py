"""Monotone, convex and concave curves, by projecting each draw (Lin and Dunson, 2014).

A spline has a shape if its coefficients have it, as a function of their Greville places.
"""

import numpy as np

from kmpjax.model.splines import Cells

_DIRECTIONS, _BENDS = {"increasing": 1, "decreasing": -1}, {"convex": 1, "concave": -1}
SHAPES = (*_DIRECTIONS, *_BENDS, *(f"{a} {b}" for a in _DIRECTIONS for b in _BENDS))
_RIDGE = 1e-4  # of a typical coefficient's precision, for those that no row bears on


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


def project(
    coefficients: np.ndarray, shape: str, cells: Cells, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest curves with the shape, up to a constant, and their squared distances."""
    from scipy.optimize import nnls  # slow to import

    eye = np.eye(cells.size)
    root = np.linalg.cholesky(precision + _RIDGE * np.diagonal(precision).mean() * eye).T
    constant = root.sum(1) / np.linalg.norm(root.sum(1))
    metric, generators = (eye - np.outer(constant, constant)) @ root, _generators(shape, cells)
    generators = generators / np.linalg.norm(metric @ generators, axis=0)
    columns, draws = metric @ generators, coefficients.reshape(-1, cells.size) @ metric.T
    amounts, distances = zip(
        *(nnls(columns, y, maxiter=50 * cells.size) for y in draws), strict=True
    )
    projected = np.array(amounts) @ generators.T
    return projected.reshape(coefficients.shape), np.reshape(
        distances, coefficients.shape[:-1]
    ) ** 2
