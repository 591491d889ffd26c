"""Monotone, convex and concave curves, as cones of coefficients.

A spline has a shape if its coefficients have it, as a function of their Greville abscissae.
"""

import numpy as np

from kmpjax.model.splines import Cells

_DIRECTIONS, _BENDS = {"increasing": 1, "decreasing": -1}, {"convex": 1, "concave": -1}
SHAPES = (*_DIRECTIONS, *_BENDS, *(f"{a} {b}" for a in _DIRECTIONS for b in _BENDS))


def bends(shape: str | None) -> bool:
    """Return whether a shape is convex or concave, and so holds only along a linear axis."""
    return any(word in _BENDS for word in (shape or "").split())


def generators(shape: str, cells: Cells) -> np.ndarray:
    """Return columns whose nonnegative sums, plus a constant, are the coefficients with a shape."""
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
