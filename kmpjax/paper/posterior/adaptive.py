"""Construction of the sampler's target under the adaptive prior, from the rows."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from kmpjax.mcmc.hmc import HMCConfig
from kmpjax.model import adaptive as prior
from kmpjax.model import cells, surface
from kmpjax.model.arrays import AnyArray, Leaf
from kmpjax.model.basis import monomials
from kmpjax.model.splines import Cells
from kmpjax.paper.gaussian.pilot import fit_pilot
from kmpjax.paper.gaussian.target import TargetInputs, Units, rescale
from kmpjax.paper.gaussian.tiles import Layout
from kmpjax.paper.posterior.knots import SIZES, latent_knots, reduce_rows
from kmpjax.paper.posterior.marginal_model import MarginalModel
from kmpjax.paper.problem.curves import Curves, Evaluation
from kmpjax.paper.problem.problem import Problem
from kmpjax.paper.samplers.adaptive import AdaptiveMarginal, AdaptiveTarget
from kmpjax.runtime.plans import Plan, compute

_LATENT_SIZES = (60, 80, 120, 160, 240, 320)  # capacities, where only some edges are knots
_WORST_CONDITION = 1e11  # past it, QR takes over from the faster Cholesky
_LONGEST_COLUMN = 3e5  # of W: beyond it, rounding swamps the I of I + W W', or float32's QR
_USUAL, _SHARP = HMCConfig(), HMCConfig(0.9, 28.0)  # sharp posteriors need smaller steps


class _Dictionary(NamedTuple):
    """The adaptive prior's features for one K, padded to a fixed capacity."""

    features: Leaf  # (J, splines)
    labels: prior.Labels
    projection: Leaf  # (splines, slots, terms)


class _Inputs(NamedTuple):
    common: TargetInputs
    pilot_K: Leaf
    dictionary: _Dictionary


def _fixed(K: int | AnyArray, xi: AnyArray, p: int) -> Curves:
    xp = xi.__array_namespace__()
    shift = xp.zeros((len(xi), p, xi.shape[2]), xi.dtype)
    return Curves(K, shift, xp.full_like(xi[0, 0], prior.WIDTH), xi)


def _splines(x: np.ndarray, K: int) -> np.ndarray:
    """Return the latent spline basis at x, which for p = 2 is a tensor product: (m, (K + 3)**p)."""
    first, *rest = (prior.splines(column, K, K) for column in x.T)
    return (first[:, :, None] * rest[0][:, None]).reshape(len(x), -1) if rest else first


@functools.lru_cache(maxsize=16)
def _projection(evaluation: Evaluation, K: int) -> np.ndarray:
    """Return the xi that best match each spline basis function: (K**p, terms, splines)."""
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
def _dictionary(evaluation: Evaluation, K: int, knots: tuple[int, ...]) -> _Dictionary:
    p, latent = evaluation.basis.p, Cells(np.array(knots) / K)
    layout = Layout(evaluation.basis, _capacity(K, p))
    projection, room = np.moveaxis(_projection(evaluation, K), -1, 0), layout.capacity
    if len(knots) <= K:
        x = cells.centres(4 * K, 1)
        projection = np.tensordot(
            np.linalg.lstsq(_splines(x, K), latent.splines(x[:, 0]))[0].T, projection, 1
        )
        room = next(size for size in _LATENT_SIZES if size >= len(knots) - 1)
    count, splines = surface.dictionary([Cells.equal(room)] * p).features.shape
    slots = layout.lead, layout.slots - layout.lead - K**p
    return _Dictionary(
        *surface.dictionary([latent] * p).padded(count, splines),
        np.pad(projection, ((0, splines - len(projection)), slots, (0, 0))),
    )


def _capacity(K: int, p: int) -> int:
    return K if p > 1 else next(size for size in SIZES if size >= K)


def _is_ill_conditioned(K: Leaf, units: Units) -> Leaf:
    return units.condition * K > _WORST_CONDITION


def _is_sharp(n: Leaf, K: Leaf, units: Units) -> Leaf:
    """Return whether the data may fix some scales so tightly that chains are slow to find them."""
    return (n > 3000) | (K > SIZES[1]) | (n > 1e5 * units.sigma**2)


def build_adaptive_target(
    evaluation: Evaluation, layout: Layout, inputs: _Inputs, _: None
) -> tuple[AdaptiveTarget, Units]:
    """Return the adaptive prior's target, reduced to a square system, and its `Units`."""
    (rows, hyper, n, K), (features, labels, projection) = inputs.common, inputs.dictionary
    xp, p = features.__array_namespace__(), layout.basis.p
    rows, units = rescale(rows, fit_pilot(rows, inputs.pilot_K, 2, layout.cells), hyper, n)
    splines = _fixed(K, xp.moveaxis(projection[:, layout.real(layout.capacity)], 0, -1), p)
    root = reduce_rows(rows, evaluation(splines)(rows.x))
    # Rounding can choose a row's sign, and a seed's draws depend on it.
    root = xp.where(xp.linalg.diagonal(root)[:, None] < 0, -root, root)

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
        log_ceilings=surface.log_ceilings(lengths**2, labels),
        cap=xp.where(_is_ill_conditioned(K, units), xp.inf, xp.log(_LONGEST_COLUMN / lengths)),
        xi_bound=xp.full_like(projection[0, 0], xp.inf),
        n=n,
        floor=floor,
        noise=xp.stack([hyper.noise[0], hyper.noise[1] / units.sigma**2]),
        config=HMCConfig(*xp.where(_is_sharp(n, K, units), np.array(_SHARP), np.array(_USUAL))),
    )
    return target, units._replace(deviance=units.deviance - rows.rest[-1, -1] ** 2 + floor)


def prepare(problem: Problem, K: int, parts: int) -> Plan[MarginalModel]:
    """Return the adaptive prior's target for K, with each cell compressed in `parts` pieces."""
    evaluation, p = problem.evaluation, problem.data.p
    layout = Layout(problem.basis, _capacity(K, p), branchless=problem.tactics.branchless)
    rows = yield from problem.rows(K, parts, layout.cells)
    # The pilot only sets the units, so it can have coarser cells, with data to spare in each.
    pilot_K = np.int32(max(min(K, (problem.data.n / (12 * p)) ** (1 / p)), 1))
    dictionary = _dictionary(evaluation, K, tuple((yield from latent_knots(problem, K))))
    inputs = _Inputs(problem.target_inputs(rows, K), pilot_K, dictionary)
    target, units = yield from compute(build_adaptive_target, (evaluation, layout), inputs)
    by_qr = evaluation.dtype == "float32" or bool(_is_ill_conditioned(K, units))
    layout = dataclasses.replace(layout, stable=by_qr)
    equations = len(dictionary.projection) + problem.data.z.shape[1]
    sharp = bool(_is_sharp(problem.data.n, K, units))
    steps = int((_SHARP if sharp else _USUAL).num_integration_steps)
    target = problem.in_engine_precision(target)
    return MarginalModel(AdaptiveMarginal(layout), target, units, 8 * equations**3, steps, sharp)
