"""The whole of a fit as traced functions, so that replicates need never leave an accelerator.

This covers the usual study: one column of x, the paper's prior and DIC, with a fixed number of
draws. Whatever needs a decision on the host is flagged, and that replicate is fitted there.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kmpjax.data.rows import Rows
from kmpjax.estimators.posterior.criteria import dic
from kmpjax.gaussian.compress import gather, gauss_rule
from kmpjax.gaussian.pilot import fit_pilot
from kmpjax.gaussian.strips import band_strips
from kmpjax.gaussian.target import Hyper, Target, Units, deviance, make_target, rescale
from kmpjax.gaussian.tiles import Layout, band_tiles
from kmpjax.mcmc.sampler import Chain, Record, Sampler, advance, start
from kmpjax.model import cells, linalg
from kmpjax.model.basis import monomials
from kmpjax.problem import curves
from kmpjax.problem.problem import TOLERANCE, WORST_CONDITION


class Scales(NamedTuple):
    """The ends of x, and the centre and scale of each column of (z, y)."""

    domain: Array
    centre: Array
    scale: Array
    weight: Array


class Recipe(NamedTuple):
    """What is static about the way from raw data to targets."""

    standardize: bool
    strips: bool  # whether to cut them, as the Gibbs sampler needs
    nodes: int  # in each cell


class Posed(NamedTuple):
    rows: Rows
    scales: Scales
    targets: Target  # led by the candidate
    units: Units
    sound: Array


def _standardise(data: tuple[Array, ...], domain: Array, standardize: bool) -> tuple[Rows, Scales]:
    x, y, z, weights = data
    domain = jnp.where(jnp.isnan(domain), jnp.stack([x.min(), x.max()]), domain)
    columns, weight = jnp.column_stack([z, y]), weights.mean()
    centre = weights @ columns / weights.sum()
    scale = jnp.sqrt(weights @ (columns - centre[None]) ** 2 / weights.sum())
    if not standardize:
        centre, scale, weight = 0 * centre, jnp.ones_like(scale), jnp.ones_like(weight)
    root, rest = jnp.sqrt(weights / weight), jnp.zeros((len(scale),) * 2, x.dtype)
    unit = (x[:, None] - domain[0]) / (domain[1] - domain[0])
    rows = Rows(unit, root, (columns - centre[None]) / scale[None] * root[:, None], rest)
    return rows, Scales(domain, centre, scale, weight)


def _is_ordinary(rows: Rows, scales: Scales, degree: int) -> Array:
    """Whether the data would pass the host's checks with room to spare."""
    sound = jnp.isfinite(rows.columns).all() & (rows.root > 0).all() & (jnp.ptp(rows.x) > 0)
    sound &= (jnp.abs(rows.x - 0.5) <= 0.5).all()
    # A large offset, of x or of a column, leaves too few digits for the variation around it.
    room = jnp.finfo(rows.x.dtype).eps ** -0.3
    sound &= jnp.abs(scales.domain).max() < room * jnp.ptp(scales.domain)
    sound &= (jnp.abs(scales.centre) < room * scales.scale).all()
    polynomials = monomials(2 * rows.x - 1, max(degree, 1)) * rows.root[:, None]
    both = jnp.column_stack([polynomials, rows.columns])
    both /= jnp.linalg.norm(both, axis=0, keepdims=True)
    pivots = jnp.diagonal(linalg.apply("qr", both, mode="r"))
    return sound & (jnp.abs(pivots[:-1]) > 1e-3).all()


def pose(
    layout: Layout,
    recipe: Recipe,
    data: tuple[Array, ...],
    shared: tuple[Hyper, Array, Array],
) -> Posed:
    """Compress (x, y, z, weights) for every K."""
    (hyper, domain, Ks), nodes = shared, recipe.nodes
    raw, scales = _standardise(data, domain, recipe.standardize)
    n, cell = len(raw.x), jnp.arange(layout.cells, dtype=Ks.dtype)

    def one(K: Array) -> tuple[Target, Units]:
        # Every cell sees all the points, and gives no weight to those of the others.
        size = K.astype(raw.x.dtype)
        own = (cells.locate(raw.x[:, 0], size)[None] == cell[:, None]).astype(size.dtype)
        centre = (cell.astype(size.dtype) + 0.5) / size
        x = jnp.where(own[..., None] > 0, raw.x[None], centre[:, None, None])
        batch = Rows(x, own * raw.root[None], own[..., None] * raw.columns[None], raw.rest)
        part, residual = gauss_rule(batch, centre, 0.5 / size, nodes)
        rows = gather([part], [residual])
        pilot = fit_pilot(rows, size, layout.basis.degree, layout.cells)
        rows, units = rescale(rows, pilot, hyper, n)
        x, root, columns = (a.reshape(layout.cells, nodes, *a.shape[1:]) for a in rows[:3])
        by_cell = Rows(x, root, columns, rows.rest)
        strips = band_strips(by_cell, K, layout) if recipe.strips else None
        laid = band_tiles(by_cell, K, layout), strips, rows
        return make_target(layout, laid, pilot, units, hyper, (n, K)), units

    targets, units = lax.map(one, Ks)
    sound = _is_ordinary(raw, scales, layout.basis.degree)
    sound &= layout.stable | (units.condition < WORST_CONDITION).all()
    return Posed(raw, scales, targets, units, sound)


def _over_all(function: Callable[[Target, Any], Any]) -> Callable[[Target, Any], Any]:
    """Map over the candidates, and over the chains that share each one's target."""
    return jax.vmap(jax.vmap(function, (None, 0)))


def begin(sampler: Sampler, targets: Target, seeds: tuple[Array, Array, Array]) -> Chain:
    """Start every chain of every K. The seeds are led by (candidates, chains)."""
    return _over_all(partial(start, sampler))(targets, seeds)[0]


def run(sampler: Sampler, steps: int, targets: Target, chains: Chain) -> tuple[Chain, Record]:
    """Advance every chain of every K."""
    return _over_all(partial(advance, sampler, steps))(targets, chains)


class Chosen(NamedTuple):
    """The draws of the K of least DIC, in the model's units and with the draws last."""

    curves: curves.Curves
    beta: Array  # (q, S)
    sigma: Array  # (S,)
    divergences: Array
    accurate: Array  # whether the compression was


def choose(layout: Layout, posed: Posed, Ks: Array, record: Record) -> Chosen:
    scores = dic(record.draw.deviance) + posed.units.deviance
    index = jnp.where(jnp.isnan(scores), jnp.inf, scores).argmin()
    (draw, divergent), units, target = jax.tree.map(
        lambda a: a[index], (record, posed.units, posed.targets)
    )
    draw = jax.tree.map(lambda a: jnp.moveaxis(lax.collapse(a, 0, 2), 0, -1), draw)
    real = slice(layout.lead, None)
    f = curves.Curves(Ks[index], draw.shift[real], draw.width, units.sigma * draw.xi[real])
    beta = units.beta[:, None] + units.sigma * draw.beta
    sigma = units.sigma * jnp.exp(draw.log_sigma)

    few, rows = lambda a: a[..., :: max(len(sigma) // 32, 1)], posed.rows
    some = curves.Curves(f.K, *map(few, f[1:]))
    no_directions = jnp.zeros((len(rows.x), 0, 1), sigma.dtype)
    fitted = curves.evaluate(layout.basis, some, rows.x, no_directions)
    residual = rows.columns[:, -1:] - rows.columns[:, :-1] @ few(beta) - rows.root[:, None] * fitted
    squares = ((residual / few(sigma)[None]) ** 2).sum(0)
    squares -= target.floor * jnp.exp(-2 * few(draw.log_sigma))
    error = jnp.std(deviance(target, few(draw.log_sigma), squares) - few(draw.deviance)) / 2
    return Chosen(f, beta, sigma, divergent.sum(), error <= TOLERANCE)
