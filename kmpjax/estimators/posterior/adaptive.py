"""From the rows to the adaptive prior's target, and the K that it takes by default."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from kmpjax.data.rows import Rows
from kmpjax.gaussian.pilot import fit_pilot
from kmpjax.gaussian.target import TargetInputs, Units, rescale
from kmpjax.gaussian.tiles import Layout
from kmpjax.mcmc.adaptive import AdaptiveTarget
from kmpjax.mcmc.hmc import HMCConfig
from kmpjax.model import adaptive as prior
from kmpjax.model import cells, linalg, surface
from kmpjax.model.basis import monomials
from kmpjax.model.cells import AnyArray
from kmpjax.model.splines import Cells
from kmpjax.problem.curves import Curves, Evaluation
from kmpjax.problem.problem import Problem
from kmpjax.runtime.plans import Plan

SIZES = (40, 80, 160, 320)  # the default K, and the capacities of the compiled programs
_WORST_CONDITION = 1e11
_LONGEST_COLUMN = 3e5  # of W, where I + W W' is formed: beyond it, rounding swamps the I


class _Dictionary(NamedTuple):
    """The prior's features for one K, padded to a capacity."""

    features: AnyArray  # (J, splines)
    labels: prior.Labels
    projection: AnyArray  # (splines, slots, terms)


class _Inputs(NamedTuple):
    common: TargetInputs
    pilot_K: AnyArray
    dictionary: _Dictionary
    config: HMCConfig


def _fixed(K: AnyArray, xi: AnyArray, p: int) -> Curves:
    xp = xi.__array_namespace__()
    shift = xp.zeros((len(xi), p, xi.shape[2]), xi.dtype)
    return Curves(K, shift, xp.full_like(xi[0, 0], prior.WIDTH), xi)


def _splines(x: np.ndarray, K: int) -> np.ndarray:
    """The latent splines, or for two axes their products: (m, (K + 3)**p)."""
    first, *rest = (prior.splines(column, K, K) for column in x.T)
    return (first[:, :, None] * rest[0][:, None]).reshape(len(x), -1) if rest else first


def _projection(evaluation: Evaluation, K: int) -> np.ndarray:
    """The xi that best match each spline: (K**p, terms, splines)."""
    p, degree = evaluation.basis.p, evaluation.basis.degree
    size, points = K**p * evaluation.basis.terms, 4 // p * (degree + 1)
    x = cells.centres(K * points, p)
    design = evaluation(_fixed(K, np.eye(size).reshape(K**p, -1, size), p))(x)
    # Start from each cell's own polynomial, which is exact for polynomials, and correct that.
    local = cells.lattice(points + 1, p) / points - 0.5
    values = _splines((cells.centres(K, p)[:, None] + local / K).reshape(-1, p), K)
    start = np.linalg.pinv(monomials(local, degree)) @ values.reshape(K**p, len(local), -1)
    miss = _splines(x, K) - design @ start.reshape(size, -1)
    change = np.linalg.solve(design.T @ design + 1e-6 * np.eye(size), design.T @ miss)
    return start + change.reshape(start.shape)


@functools.lru_cache(maxsize=16)
def _dictionary(evaluation: Evaluation, K: int) -> _Dictionary:
    p = evaluation.basis.p
    layout = Layout(evaluation.basis, _capacity(K, p))
    count, splines = surface.dictionary([Cells.equal(layout.capacity)] * p).features.shape
    projection = np.moveaxis(_projection(evaluation, K), -1, 0)
    slots = layout.lead, layout.slots - layout.lead - K**p
    return _Dictionary(
        *surface.dictionary([Cells.equal(K)] * p).padded(count, splines),
        np.pad(projection, ((0, splines - len(projection)), slots, (0, 0))),
    )


def _capacity(K: int, p: int) -> int:
    return K if p > 1 else next(size for size in SIZES if size >= K)


def _layout(problem: Problem, K: int) -> Layout:
    return Layout(
        problem.basis, _capacity(K, problem.data.p), vectorised=problem.options.vectorised
    )


def _reduce(rows: Rows, values: AnyArray) -> AnyArray:
    """The triangular root of the normal equations in (z, the given columns, y)."""
    xp, q, count = values.__array_namespace__(), len(rows.rest) - 1, values.shape[1]
    body = xp.concat(
        [rows.columns[:, :q], rows.root[:, None] * values, rows.columns[:, q:]], axis=1
    )
    gap = xp.zeros((q + 1, count), values.dtype)
    rest = xp.concat([rows.rest[:, :q], gap, rows.rest[:, q:]], axis=1)
    return linalg.apply("qr", xp.pad(xp.concat([body, rest]), ((0, count), (0, 0))), mode="r")


def _unpenalised(
    capacity: int, inputs: TargetInputs, _: None
) -> tuple[None, tuple[AnyArray, AnyArray]]:
    """The sum of squares of a cubic spline on K cells, and the rank of its design."""
    root = _reduce(inputs.rows, prior.splines(inputs.rows.x[:, 0], inputs.K, capacity))
    xp, size = root.__array_namespace__(), len(root) - 1
    # A slight ridge does the work of an SVD, which a GPU does not batch.
    ridge = xp.finfo(root.dtype).eps ** 0.45 * xp.sqrt((root[:, :-1] ** 2).sum(0).max())
    damping = ridge * xp.eye(size, size + 1, dtype=root.dtype)
    damped = linalg.apply("qr", xp.concat([root, damping]), mode="r")
    unseen = (linalg.apply("inv", damped[:-1, :-1] / ridge) ** 2).sum()
    return None, (damped[-1, -1] ** 2, size - unseen)


def default_K(problem: Problem) -> Plan[int]:
    """A K that suits the count of distinct x, doubled while that improves the fit clearly."""
    if problem.data.p > 1:
        return max(min(surface.SURFACE_K, problem.distinct), 2)
    n, K = problem.data.n, min(SIZES[0], max(problem.distinct, 4))

    def unpenalised(K: int) -> Plan[tuple[AnyArray, AnyArray]]:
        rows = yield from problem.rows(K, 1, _layout(problem, K).cells)
        return (yield from problem.compute(_unpenalised, (K,), problem.target_inputs(rows, K)))[1]

    while SIZES[0] <= K < SIZES[-1] and 4 * K <= problem.distinct:
        (coarse, used), (fine, more) = (yield from unpenalised(K)), (yield from unpenalised(2 * K))
        gain, extra = (coarse - fine) / problem.variance(fine) * (n - more) / n, max(more - used, 1)
        if gain < extra + 3 * np.sqrt(2 * extra):
            break
        K *= 2
    return K


def _needs_qr(evaluation: Evaluation, units: Units, K: AnyArray) -> AnyArray:
    return (evaluation.dtype == "float32") | (units.condition * K > _WORST_CONDITION)


def build_adaptive_target(
    evaluation: Evaluation, layout: Layout, inputs: _Inputs, _: None
) -> tuple[AdaptiveTarget, Units]:
    (rows, hyper, n, K), (features, labels, projection) = inputs.common, inputs.dictionary
    xp, p = features.__array_namespace__(), layout.basis.p
    rows, units = rescale(rows, fit_pilot(rows, inputs.pilot_K, 2, layout.cells), hyper, n)
    splines = _fixed(K, xp.moveaxis(projection[:, layout.real(layout.capacity)], 0, -1), p)
    root = _reduce(rows, evaluation(splines)(rows.x))

    q, floor, features = len(units.beta), root[-1, -1] ** 2, features / units.sigma
    curve, beta_mean = root[:-1, q:-1] @ features.T, -units.beta / units.sigma
    lengths = xp.maximum(xp.linalg.norm(curve, axis=0), 1e-30)
    target = AdaptiveTarget(
        design=xp.concat([root[:-1, :q], curve], axis=1),
        y=root[:-1, -1] - root[:-1, :q] @ beta_mean,
        features=features,
        projection=projection,
        beta_mean=beta_mean,
        beta_sd=xp.ones_like(beta_mean) * hyper.beta_scale / units.sigma,
        labels=labels,
        ceiling=xp.where(
            _needs_qr(evaluation, units, K), xp.inf, xp.log(_LONGEST_COLUMN / lengths)
        ),
        xi_bound=xp.full_like(projection[0, 0], xp.inf),
        n=n,
        floor=floor,
        noise=xp.stack([hyper.noise[0], hyper.noise[1] / units.sigma**2]),
        config=inputs.config,
    )
    return target, units._replace(deviance=units.deviance - rows.rest[-1, -1] ** 2 + floor)


def prepare(
    problem: Problem, K: int, parts: int, config: HMCConfig
) -> Plan[tuple[Layout, AdaptiveTarget, Units]]:
    layout, evaluation, p = _layout(problem, K), problem.evaluation, problem.data.p
    rows = yield from problem.rows(K, parts, layout.cells)
    # The pilot only sets the units, so it can have coarser cells, with data to spare in each.
    pilot_K = np.int32(max(min(K, (problem.data.n / (12 * p)) ** (1 / p)), 1))
    config = HMCConfig(*map(np.float64, config))
    inputs = _Inputs(problem.target_inputs(rows, K), pilot_K, _dictionary(evaluation, K), config)
    target, units = yield from problem.compute(build_adaptive_target, (evaluation, layout), inputs)
    stable = bool(_needs_qr(evaluation, units, K))
    return dataclasses.replace(layout, stable=stable), problem.in_engine_precision(target), units
