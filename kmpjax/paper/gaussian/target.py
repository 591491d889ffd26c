"""The posterior for one K as the engine sees it: tiles and prior, in units of the pilot's sigma.

The prior's numbers travel as arrays, so changing them compiles nothing.
"""

from typing import NamedTuple, Protocol

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.data.rows import Rows
from kmpjax.model.arrays import AnyArray, Leaf
from kmpjax.model.prior import Prior, sigma_range
from kmpjax.paper.gaussian import equations, solver
from kmpjax.paper.gaussian.equations import Point
from kmpjax.paper.gaussian.pilot import Pilot, fit_pilot
from kmpjax.paper.gaussian.solver import Factor, System, Unknowns
from kmpjax.paper.gaussian.strips import Strips, band_strips, patch_strips
from kmpjax.paper.gaussian.tiles import Layout, Tiles, band_tiles, group_by_cell, patch_tiles

_LOG_SIGMA_LIMIT = 25.0  # no mass lies this far from the pilot, and exp(2 * 25) fits a float32
_NO_BOUND = 1e6  # in prior sds


class Hyper(NamedTuple):
    """The numbers of a `Prior`."""

    coef_scale: Leaf
    coef_bound: Leaf
    beta_scale: Leaf
    bandwidth: Leaf  # (2,)
    noise: Leaf  # (2,)
    sigma: Leaf  # (2,)

    @classmethod
    def of(cls, prior: Prior) -> "Hyper":
        bound = min(prior.coef_bound, _NO_BOUND * prior.coef_scale)
        pairs = prior.bandwidth, prior.noise, sigma_range(prior)
        return cls(*map(np.asarray, (prior.coef_scale, bound, prior.beta_scale, *pairs)))


class Units(NamedTuple):
    """How to read the engine's values in the units of the rows."""

    sigma: Leaf  # the unit of y
    beta: Leaf  # (q,): the origin of beta
    deviance: Leaf  # the origin of the deviance
    condition: Leaf  # a bound on the condition number of the normal equations


class Target(NamedTuple):
    tiles: Tiles
    strips: Strips | None  # only for the Gibbs sampler
    pilot: Leaf  # (slots, terms), inside the bound
    xi_sd: Leaf  # (terms,)
    xi_bound: Leaf  # (terms,)
    beta_mean: Leaf  # (q,)
    beta_sd: Leaf  # (q,)
    width: Leaf  # (2,): the range of Kh
    log_sigma: Leaf  # (2,): its range
    n: Leaf
    floor: Leaf  # the sum of squares that no parameter changes
    noise: Leaf  # (2,): the shape and scale of sigma**2's prior


class NoiseModel(Protocol):
    """What every target says about sigma."""

    @property
    def n(self) -> Array: ...

    @property
    def floor(self) -> Array: ...

    @property
    def noise(self) -> Array: ...


class Draw(NamedTuple):
    """One state of the model, in the engine's units."""

    shift: Array  # (slots, p)
    width: Array
    log_sigma: Array
    xi: Array  # (slots, terms)
    beta: Array  # (q,)
    deviance: Array


def rescale(rows: Rows, pilot: Pilot, hyper: Hyper, n: int | AnyArray) -> tuple[Rows, Units]:
    """Take the pilot's beta out of y, and divide by its sigma."""
    xp = rows.x.__array_namespace__()
    shape, scale = hyper.noise[0], hyper.noise[1]
    # The extra degree of freedom keeps sigma sensible where the pilot nearly interpolates.
    spare = xp.maximum(n - pilot.size, 0)
    typical = ((rows.columns[:, -1] ** 2).sum() + (rows.rest[:, -1] ** 2).sum()) / n
    squares = pilot.squares + 2 * scale + xp.where(spare < 1, 0.01 * typical, 0)
    sigma = xp.sqrt(squares / (spare + 2 * shape + 1))
    sigma = xp.clip(sigma, hyper.sigma[0], hyper.sigma[1])

    def convert(columns: AnyArray) -> AnyArray:
        y = (columns[:, -1] - columns[:, :-1] @ pilot.beta) / sigma
        return xp.concat([columns[:, :-1], y[:, None]], axis=1)

    rows = rows._replace(columns=convert(rows.columns), rest=convert(rows.rest))
    deviance = n * xp.log(2 * np.pi * sigma**2) + rows.rest[-1, -1] ** 2
    widest = xp.maximum(hyper.coef_scale, hyper.beta_scale)
    return rows, Units(sigma, pilot.beta, deviance, pilot.mass * (widest / sigma) ** 2)


class TargetInputs(NamedTuple):
    """What the target for one K is made from."""

    rows: Rows
    hyper: Hyper
    n: Leaf
    K: Leaf


class Arrangement(NamedTuple):
    """How the rows of a target are laid out."""

    layout: Layout
    length: int  # for p = 1, the most rows in a cell
    strips: bool  # whether to cut them too, as the Gibbs sampler needs


def build_target(how: Arrangement, inputs: TargetInputs, _: None) -> tuple[Target, Units]:
    """Fit the pilot, and make the target in its units."""
    rows, hyper, n, K = inputs
    pilot = fit_pilot(rows, K, how.layout.basis.degree, how.layout.cells)
    rows, units = rescale(rows, pilot, hyper, n)
    return make_target(how, inputs._replace(rows=rows), pilot.xi, units), units


def _lay_out(how: Arrangement, rows: Rows, K: Leaf) -> tuple[Tiles, Strips | None]:
    layout = how.layout
    if not layout.banded:
        return patch_tiles(rows, K, layout), patch_strips(rows, K, layout) if how.strips else None
    by_cell = group_by_cell(rows, K, layout, how.length)
    return band_tiles(by_cell, K, layout), band_strips(by_cell, K, layout) if how.strips else None


def make_target(how: Arrangement, inputs: TargetInputs, xi: AnyArray, units: Units) -> Target:
    """Join rescaled rows with the prior. `xi` is the pilot's."""
    layout, (rows, hyper, n, K) = how.layout, inputs
    chex.assert_shape(xi, (layout.cells, layout.basis.terms))
    tiles, strips = _lay_out(how, rows, K)
    xp, dtype = rows.x.__array_namespace__(), rows.x.dtype
    per_cell = 1 / (units.sigma * xp.asarray(K, dtype=dtype) ** layout.basis.orders.astype(dtype))
    bound = hyper.coef_bound * per_cell
    start = xp.pad(xi, ((layout.lead, layout.lead), (0, 0))) / units.sigma
    limit = xp.exp(xp.asarray(_LOG_SIGMA_LIMIT, dtype=dtype))
    return Target(
        tiles,
        strips,
        pilot=xp.clip(start, -0.99 * bound[None], 0.99 * bound[None]),
        xi_sd=hyper.coef_scale * per_cell,
        xi_bound=bound,
        beta_mean=-units.beta / units.sigma,
        beta_sd=xp.ones_like(units.beta) * hyper.beta_scale / units.sigma,
        width=hyper.bandwidth,
        log_sigma=xp.log(xp.clip(hyper.sigma / units.sigma, 1 / limit, limit)),
        n=xp.asarray(n, dtype=dtype),
        floor=rows.rest[-1, -1] ** 2,
        noise=xp.stack([hyper.noise[0], hyper.noise[1] / units.sigma**2]),
    )


def free_of(target: Target, active: Array) -> Array:
    """Which xi are integrated out: (slots, terms)."""
    return target.tiles.is_cell[:, None] & ~active


def system_at(layout: Layout, target: Target, point: Point, free: Array) -> System:
    """The equations for the Gaussian law of the free xi and of beta, ignoring the bound."""
    mean = Unknowns(-point.anchor, target.beta_mean)
    sd = Unknowns(target.xi_sd[None], target.beta_sd)
    return equations.system(layout, target.tiles, point, free, mean, sd)


def condition(layout: Layout, target: Target, point: Point, free: Array) -> Factor:
    """The Gaussian posterior of the free xi and of beta at the given kernels."""
    return solver.factorise(layout, target.tiles, system_at(layout, target, point, free))


def log_noise(target: NoiseModel, log_sigma: Array) -> Array:
    """The terms of the log posterior that involve only sigma, less their value at the pilot."""
    shape, rate = target.noise[0] + target.n / 2, target.noise[1] + target.floor / 2
    # Both terms are of order n at their full size, too large for float32 to take a difference.
    return -2 * shape * log_sigma - rate * jnp.expm1(-2 * log_sigma)


def deviance(target: NoiseModel, log_sigma: Array, squares: Array) -> Array:
    """-2 log likelihood less `Units.deviance`, given the tiles' sum of squares over sigma**2."""
    return 2 * target.n * log_sigma + target.floor * jnp.expm1(-2 * log_sigma) + squares
