"""The posterior under the adaptive prior, as a `Marginal` for the collapsed sampler.

The kernels are fixed, so the normal equations are formed once, and reduced to a square system in
the latent spline's coefficients and beta. The coordinates are log sigma and the prior's scales.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.data.rows import Rows
from kmpjax.gaussian.pilot import fit_pilot
from kmpjax.gaussian.target import Draw, Hyper, Units, deviance, log_noise, rescale
from kmpjax.gaussian.tiles import Layout
from kmpjax.mcmc import hmc
from kmpjax.model import adaptive as prior
from kmpjax.model import linalg
from kmpjax.model.basis import Basis
from kmpjax.model.cells import AnyArray
from kmpjax.problem.curves import Curves, Evaluator
from kmpjax.problem.problem import Problem
from kmpjax.runtime.driver import cast

SIZES = (40, 80, 160, 320)  # the default K, and the capacities of the compiled programs
_WORST_CONDITION = 1e11
_SHARP_CARE = hmc.HMCConfig(0.9, 28.0)  # longer steps would run into steep walls
_LARGEST_LOG_SCALE = 16.0
_LONGEST_COLUMN = 3e5  # of W, where I + W W' is formed: beyond it, rounding swamps the I


class AdaptiveTarget(NamedTuple):
    """E equations in J features. The first q features are the columns of z."""

    design: AnyArray  # (E, J): on a CPU, XLA forms W W' twice as fast as W'W
    y: AnyArray  # (E,)
    features: AnyArray  # (J - q, splines), in the engine's units
    projection: AnyArray  # (splines, slots, terms)
    beta_mean: AnyArray
    beta_sd: AnyArray
    labels: prior.Labels
    ceiling: AnyArray  # (J - q,): on the log of each feature's prior sd over sigma
    xi_bound: AnyArray  # infinite
    n: AnyArray
    floor: AnyArray
    noise: AnyArray
    levels: AnyArray
    care: hmc.HMCConfig


def _fixed(K: int, xi: np.ndarray) -> Curves:
    return Curves(K, np.zeros((K, 1, xi.shape[-1])), np.full(xi.shape[-1], prior.WIDTH), xi)


@functools.lru_cache(maxsize=16)
def _projection(basis: Basis, K: int, dtype: str) -> np.ndarray:
    """The xi that best match each B-spline: (K, terms, K + 3)."""
    size = K * basis.terms
    x = (np.arange(4 * size) + 0.5) / (4 * size)
    design = Evaluator(basis, _fixed(K, np.eye(size).reshape(K, -1, size)), dtype)(x[:, None])
    # Start from each cell's own polynomial, which is exact for polynomials, and correct that.
    local = np.linspace(-0.5, 0.5, 4 * basis.terms + 1)
    values = prior.splines(((np.arange(K)[:, None] + 0.5 + local) / K).ravel(), K)
    start = np.linalg.pinv(np.vander(local, basis.terms, True)) @ values.reshape(K, len(local), -1)
    miss = prior.splines(x, K) - design @ start.reshape(size, -1)
    change = np.linalg.solve(design.T @ design + 1e-6 * np.eye(size), design.T @ miss)
    return start + change.reshape(start.shape)


def _reduce(rows: Rows, values: np.ndarray) -> np.ndarray:
    """The triangular root of the normal equations in (z, the given columns, y)."""
    q = len(rows.rest) - 1
    body = np.column_stack([rows.columns[:, :q], rows.root[:, None] * values, rows.columns[:, q]])
    rest = np.insert(rows.rest, [q] * values.shape[1], 0, axis=1)
    return linalg.apply(
        "qr", np.concatenate([body, rest, np.zeros((body.shape[1],) * 2)]), mode="r"
    )


def default_K(problem: Problem) -> int:
    """A K that suits the count of distinct x, doubled while that improves the fit clearly."""
    n, K = problem.data.n, min(SIZES[0], max(problem.distinct, 4))

    def unpenalised(K: int) -> tuple[float, float]:
        rows = problem.rows(K)
        root = _reduce(rows, prior.splines(rows.x[:, 0], K))
        left, sizes, _ = np.linalg.svd(root[:, :-1], full_matrices=False)
        seen = left[:, sizes > 1e-7 * sizes[0]]
        return float(((root[:, -1] - seen @ (seen.T @ root[:, -1])) ** 2).sum()), seen.shape[1]

    while SIZES[0] <= K < SIZES[-1] and 4 * K <= problem.distinct:
        (coarse, used), (fine, more) = unpenalised(K), unpenalised(2 * K)
        gain, extra = (coarse - fine) / problem.variance(fine) * (n - more) / n, more - used
        if gain < extra + 3 * np.sqrt(2 * extra):
            break
        K *= 2
    return K


def is_sharp(n: int, K: int) -> bool:
    """Whether the data may pin the scales down so well that chains take long to find them."""
    return n > 3000 or K > SIZES[1]


def prepare(problem: Problem, K: int, parts: int) -> tuple[Layout, AdaptiveTarget, Units]:
    options, basis, n = problem.options, problem.basis, problem.data.n
    capacity = next(size for size in SIZES if size >= K)
    rows, hyper, spare = problem.rows(K, parts), Hyper.of(options.prior), capacity - K
    # The pilot only sets the units, so it can have coarser cells, with data to spare in each.
    coarse = max(min(K, n // 12), 1)
    rows, units = rescale(rows, fit_pilot(rows, coarse, 2, coarse), hyper, n)

    projection = _projection(basis, K, options.dtype)
    root = _reduce(rows, Evaluator(basis, _fixed(K, projection), options.dtype)(rows.x))
    q, floor = len(units.beta), root[-1, -1] ** 2
    features, labels = prior.features(K)
    extra = (0, len(prior.features(capacity)[0]) - len(features))
    features = np.pad(features / units.sigma, (extra, (0, 0)))
    labels = prior.Labels(*(np.pad(label, extra) for label in labels))
    design = np.column_stack([root[:-1, :q], root[:-1, q:-1] @ features.T])

    stable = options.dtype == "float32" or bool(units.condition * K > _WORST_CONDITION)
    layout = Layout(basis, capacity, stable, options.vectorised)
    slots = (layout.lead, layout.slots - layout.lead - K)
    beta_mean = -units.beta / units.sigma
    lengths = np.maximum(np.linalg.norm(design[:, q:], axis=0), 1e-30)
    target = AdaptiveTarget(
        design=np.pad(design, ((0, spare), (0, 0))),
        y=np.pad(root[:-1, -1] - root[:-1, :q] @ beta_mean, (0, spare)),
        features=np.pad(features, ((0, 0), (0, spare))),
        projection=np.pad(np.moveaxis(projection, -1, 0), ((0, spare), slots, (0, 0))),
        beta_mean=beta_mean,
        beta_sd=np.full(q, hyper.beta_scale / units.sigma),
        labels=labels,
        ceiling=np.where(stable, np.inf, np.log(_LONGEST_COLUMN / lengths)),
        xi_bound=np.full(basis.terms, np.inf),
        n=np.float64(n),
        floor=floor,
        noise=hyper.noise / [1, units.sigma**2],
        levels=np.int32(1),
        care=_SHARP_CARE if is_sharp(n, K) else hmc.HMCConfig(),
    )
    units = units._replace(deviance=units.deviance - rows.rest[-1, -1] ** 2 + floor)
    return layout, cast(target, options.dtype), units


@dataclass(frozen=True)
class AdaptiveMarginal:
    """With W the design scaled by the prior sds and by sigma, y is N(0, R'R) for R'R = I + W W'."""

    layout: Layout

    def _log_sigma(self, target: AdaptiveTarget, position: Array) -> Array:
        return position[0] / 2

    def _log_scales(self, target: AdaptiveTarget, position: Array) -> Array:
        # The caps lie far out in the tail. A chain can stray there early in its warm-up, and needs
        # a smooth density to find its way back.
        cap = jnp.minimum(target.ceiling + self._log_sigma(target, position), _LARGEST_LOG_SCALE)
        scales = jnp.minimum(prior.log_scales(position[1:], target.labels), cap)
        return jnp.concatenate([jnp.log(target.beta_sd), scales])

    def care(self, target: AdaptiveTarget) -> hmc.HMCConfig:
        return target.care

    def normals(self, target: AdaptiveTarget) -> int:
        return sum(target.design.shape) + 1 + prior.SIZE

    def begin(self, target: AdaptiveTarget, normal: Array) -> tuple[Draw, Array, Array]:
        first = jnp.arange(1 + prior.SIZE) == 0
        zeros = jnp.zeros_like(target.design[0])
        nothing = self._draw(target, zeros, 0 * target.n, jnp.nan * target.n)
        position = jnp.where(first, 0, normal[-len(first) :])
        return nothing, position, jnp.where(first, 2 / target.n, 0.5)

    def blank(self, target: AdaptiveTarget) -> tuple[Array, Array]:
        size = len(target.y)
        return jnp.zeros_like(target.design), jnp.zeros((size, size), target.y.dtype)

    def moving(self, target: AdaptiveTarget, active: Array) -> Array:
        return jnp.ones(1 + prior.SIZE, bool)

    def probits(self, target: AdaptiveTarget, draw: Draw) -> Array:
        return jnp.zeros(1 + prior.SIZE, target.n.dtype)

    def density(self, target: AdaptiveTarget, active: Array, position: Array) -> hmc.HMCState:
        def outer(position: Array) -> tuple[Array, Array, Array]:
            log_sigma = self._log_sigma(target, position)
            log_prior = log_noise(target, log_sigma) - (position[1:] ** 2).sum() / 2
            return self._log_scales(target, position) - log_sigma, log_sigma, log_prior

        (log_scales, log_sigma, log_prior), pullback = jax.vjp(outer, position)
        W = target.design * jnp.exp(log_scales)[None]
        eye = jnp.eye(len(target.y), dtype=W.dtype)
        if self.layout.stable:
            Q, R = linalg.apply("qr", jnp.concatenate([W.T, eye]))
            Q = Q[: -len(eye)].T
        else:
            R = linalg.cholesky(eye + W @ W.T).T
            Q = linalg.solve_triangular(R.T, eye, left_side=True, lower=True) @ W
        white = _whiten(R, target.y * jnp.exp(-log_sigma))

        # For a standard normal coefficient, the slope in its log sd is mean**2 + variance - 1.
        slope = (white @ Q) ** 2 - jnp.ones_like(white) @ Q**2
        (gradient,) = pullback((slope, white @ white, jnp.ones_like(log_prior)))
        log_density = log_prior - jnp.log(jnp.abs(jnp.diagonal(R))).sum() - white @ white / 2
        return hmc.HMCState(position, log_density, gradient, (Q, R))

    def complete(
        self, target: AdaptiveTarget, active: Array, site: hmc.HMCState, normal: Array
    ) -> Draw:
        (Q, R), log_sigma = site.extra, self._log_sigma(target, site.position)
        # Condition a draw from the prior on the data (Matheron's rule).
        unit, noise, _ = jnp.split(normal, [Q.shape[1], sum(Q.shape)])
        unit += (_whiten(R, target.y * jnp.exp(-log_sigma) - noise) - Q @ unit) @ Q
        coefficients = unit * jnp.exp(self._log_scales(target, site.position))
        squares = (((target.y - target.design @ coefficients) * jnp.exp(-log_sigma)) ** 2).sum()
        return self._draw(target, coefficients, log_sigma, deviance(target, log_sigma, squares))

    def _draw(
        self, target: AdaptiveTarget, coefficients: Array, log_sigma: Array, fit: Array
    ) -> Draw:
        beta, rest = jnp.split(coefficients, [len(target.beta_sd)])
        xi = jnp.tensordot(rest @ target.features, target.projection, 1)
        width = jnp.full_like(log_sigma, prior.WIDTH)
        return Draw(jnp.zeros_like(xi[:, :1]), width, log_sigma, xi, target.beta_mean + beta, fit)


def _whiten(R: Array, y: Array) -> Array:
    return linalg.solve_triangular(R, y[None], left_side=False)[0]
