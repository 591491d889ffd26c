"""The adaptive prior's default K, and the knots of its latent spline.

Both come from unpenalised cubic splines on ever finer grids. A step of the sampler costs the cube
of the number of knots, so a fine grid's knots are used only where they improve the fit.
"""

import itertools
from typing import NamedTuple

import numpy as np

from kmpjax.data.rows import Rows
from kmpjax.model import adaptive as prior
from kmpjax.model import cells, linalg, surface
from kmpjax.model.arrays import AnyArray, Leaf
from kmpjax.paper.gaussian.target import TargetInputs
from kmpjax.paper.problem.problem import Problem
from kmpjax.runtime.plans import Plan, compute

SIZES = (40, 80, 160, 320)  # the default K, and the capacities of the compiled programs
_ROUGH = 11.0  # about the 99% point of a chi-square, for the gains of three cells


class _Spline(NamedTuple):
    squares: Leaf
    rank: Leaf


class _Fitted(NamedTuple):
    spline: _Spline
    x: Leaf
    values: Leaf  # of the whole fit, times the root weights


def reduce_rows(rows: Rows, values: AnyArray) -> AnyArray:
    """Return the triangular root of the cross-product matrix of the columns (z, `values`, y)."""
    xp, q, count = values.__array_namespace__(), len(rows.rest) - 1, values.shape[1]
    body = xp.concat(
        [rows.columns[:, :q], rows.root[:, None] * values, rows.columns[:, q:]], axis=1
    )
    gap = xp.zeros((q + 1, count), values.dtype)
    rest = xp.concat([rows.rest[:, :q], gap, rows.rest[:, q:]], axis=1)
    return linalg.triangle(xp.pad(xp.concat([body, rest]), ((0, count), (0, 0))))


def _unpenalised(capacity: int, inputs: TargetInputs, _: None) -> tuple[None, _Fitted]:
    """Return the least-squares fit of z and a cubic spline on K equal cells."""
    rows, q = inputs.rows, len(inputs.rows.rest) - 1
    splines = prior.splines(rows.x[:, 0], inputs.K, capacity)
    root = reduce_rows(rows, splines)
    xp, size = root.__array_namespace__(), len(root) - 1
    # A slight ridge does the work of an SVD, which a GPU does not batch.
    ridge = xp.finfo(root.dtype).eps ** 0.45 * xp.sqrt((root[:, :-1] ** 2).sum(0).max())
    damping = ridge * xp.eye(size, size + 1, dtype=root.dtype)
    damped = linalg.triangle(xp.concat([root, damping]))
    inverse = linalg.apply("inv", damped[:-1, :-1] / ridge)
    beta, coefficients = xp.split(inverse @ damped[:-1, -1] / ridge, [q])
    values = rows.columns[:, :q] @ beta + rows.root * (splines @ coefficients)
    spline = _Spline(damped[-1, -1] ** 2, size - (inverse**2).sum())
    return None, _Fitted(spline, rows.x[:, 0], values)


def _fit(problem: Problem, K: int, finest: int) -> Plan[_Fitted]:
    """Return the unpenalised spline fit on K cells, to the rows compressed for `finest` cells."""
    rows = yield from problem.rows(finest, 1, finest)
    return (yield from compute(_unpenalised, (K,), problem.target_inputs(rows, K)))[1]


def _noise(problem: Problem, spline: _Spline) -> float:
    return problem.variance(spline.squares) * problem.data.n / (problem.data.n - spline.rank)


def default_K(problem: Problem) -> Plan[int]:
    """Return the adaptive prior's default K, which suits the number of distinct x.

    For p = 1 it is doubled for as long as that clearly improves an unpenalised spline fit.
    """
    if problem.data.p > 1:
        return max(min(surface.SURFACE_K, problem.distinct), 2)
    K, coarse = min(SIZES[0], max(problem.distinct, 4)), None
    while SIZES[0] <= K < SIZES[-1] and 4 * K <= problem.distinct:
        coarse = coarse or (yield from _fit(problem, K, K)).spline
        fine = (yield from _fit(problem, 2 * K, 2 * K)).spline
        extra = max(fine.rank - coarse.rank, 1)
        if (coarse.squares - fine.squares) / _noise(problem, fine) < extra + 3 * np.sqrt(2 * extra):
            break
        K, coarse = 2 * K, fine
    return K


def _around(values: np.ndarray) -> np.ndarray:
    return np.convolve(values, np.ones(3), "same")


def _rough(gains: np.ndarray) -> np.ndarray:
    """Return a mask of the cells to split, given the gain in fit from a knot in each.

    Cells whose gain stands out are marked, and then more until the remaining gains look like noise.
    """
    order = np.argsort(_around(gains))
    count = np.cumsum(gains[order] > 0)
    calm = (np.cumsum(gains[order]) <= count + np.sqrt(2 * count)) & (
        _around(gains)[order] < _ROUGH
    )
    return np.argsort(order) > np.flatnonzero(calm).max(initial=-1)


def latent_knots(problem: Problem, K: int) -> Plan[np.ndarray]:
    """Return the indices of the edges of K equal cells that are knots of the latent spline.

    Every edge is a knot if the user gave K, if p > 1, or if K is at most 40.
    """
    if problem.options.K or problem.data.p > 1 or K <= SIZES[0]:
        return np.arange(K + 1)
    fits = {}
    for size in SIZES[SIZES.index(K) :: -1]:
        fits[size] = yield from _fit(problem, size, K)
    knots, rough = [np.arange(0, K + 1, K // SIZES[0])], np.zeros(K, bool)
    for fine, coarse in itertools.pairwise(fits):
        change = (fits[fine].values - fits[coarse].values) ** 2 / _noise(problem, fits[K].spline)
        gains = np.bincount(cells.locate(fits[K].x, coarse), change, coarse)
        # A cell is halved with its neighbours, so that widths change gently.
        rough = _around(_rough(gains) | rough.reshape(-1, 2).any(1)) > 0
        knots.append((2 * np.flatnonzero(rough) + 1) * (K // fine))
    return np.sort(np.concatenate(knots))
