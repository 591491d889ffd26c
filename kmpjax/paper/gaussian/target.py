"""The target for one K: the data and the prior, as the samplers and optimisers take them.

A target is in *engine units*: y has the pilot fit's z'beta removed, and is divided by the pilot's
sigma. The prior's hyperparameters are passed as arrays, so changing them compiles nothing.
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
    """The hyperparameters of a `Prior`, as arrays."""

    coef_scale: Leaf
    coef_bound: Leaf
    beta_scale: Leaf
    bandwidth: Leaf  # (2,)
    noise: Leaf  # (2,)
    sigma: Leaf  # (2,)

    @classmethod
    def of(cls, prior: Prior) -> "Hyper":
        """Return the hyperparameters of `prior`, with a very large bound for an infinite one."""
        bound = min(prior.coef_bound, _NO_BOUND * prior.coef_scale)
        pairs = prior.bandwidth, prior.noise, sigma_range(prior)
        return cls(*map(np.asarray, (prior.coef_scale, bound, prior.beta_scale, *pairs)))


class Units(NamedTuple):
    """The shifts and the scale that convert values in engine units to the units of the rows."""

    sigma: Leaf  # the unit of y
    beta: Leaf  # (q,): the origin of beta
    deviance: Leaf  # the origin of the deviance
    condition: Leaf  # a bound on the condition number of the normal equations


class Target(NamedTuple):
    """The tiled data and the prior for one K, in units of the pilot fit's sigma."""

    tiles: Tiles
    strips: Strips | None  # only for the Gibbs sampler
    pilot: Leaf  # (slots, terms): the pilot's xi, clipped to lie inside the bound
    xi_sd: Leaf  # (terms,)
    xi_bound: Leaf  # (terms,)
    beta_mean: Leaf  # (q,)
    beta_sd: Leaf  # (q,)
    width: Leaf  # (2,): the range of Kh
    log_sigma: Leaf  # (2,): the range of log sigma
    n: Leaf
    floor: Leaf  # the sum of squares that no parameter changes
    noise: Leaf  # (2,): the shape and scale of sigma**2's prior


class NoiseModel(Protocol):
    """The fields of a target that the likelihood and the prior of sigma need."""

    @property
    def n(self) -> Array:
        """The number of observations."""

    @property
    def floor(self) -> Array:
        """The part of the residual sum of squares that no parameter changes."""

    @property
    def noise(self) -> Array:
        """The shape and scale of the inverse-gamma prior on sigma**2: (2,)."""


class Draw(NamedTuple):
    """One value of all the model's parameters, with its deviance, in engine units."""

    shift: Array  # (slots, p)
    width: Array
    log_sigma: Array
    xi: Array  # (slots, terms)
    beta: Array  # (q,)
    deviance: Array


def rescale(rows: Rows, pilot: Pilot, hyper: Hyper, n: int | AnyArray) -> tuple[Rows, Units]:
    """Return the rows in engine units, and the `Units` that convert results back.

    The pilot's z'beta is subtracted from y, and the remainder is divided by the pilot's sigma.
    """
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
    """The rows, hyperparameters, number of observations and K from which a target is built."""

    rows: Rows
    hyper: Hyper
    n: Leaf
    K: Leaf


class Arrangement(NamedTuple):
    """The static description of how a target's rows are laid out."""

    layout: Layout
    length: int  # for p = 1, the most rows in a cell
    strips: bool  # whether to build strips too, which the Gibbs sampler needs


def build_target(how: Arrangement, inputs: TargetInputs, _: None) -> tuple[Target, Units]:
    """Fit the pilot, and return the target in engine units together with those `Units`."""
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
    """Return the target for rows that are already rescaled. `xi` holds the pilot's coefficients."""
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
    """Return the mask of free xi, which are in real cells and not `active`: (slots, terms).

    The free xi are the ones that are integrated out.
    """
    return target.tiles.is_cell[:, None] & ~active


def system_at(layout: Layout, target: Target, point: Point, free: Array) -> System:
    """Return the penalised sum of squares in the free xi and beta, ignoring the bound on xi."""
    mean = Unknowns(-point.anchor, target.beta_mean)
    sd = Unknowns(target.xi_sd[None], target.beta_sd)
    return equations.system(layout, target.tiles, point, free, mean, sd)


def condition(layout: Layout, target: Target, point: Point, free: Array) -> Factor:
    """Return the Gaussian posterior of the free xi and beta, given the kernels and sigma."""
    return solver.factorise(layout, target.tiles, system_at(layout, target, point, free))


def log_noise(target: NoiseModel, log_sigma: Array) -> Array:
    """Return the log posterior's terms in sigma alone, less their value at the pilot's sigma."""
    shape, rate = target.noise[0] + target.n / 2, target.noise[1] + target.floor / 2
    # Both terms are of order n at their full size, too large for float32 to take a difference.
    return -2 * shape * log_sigma - rate * jnp.expm1(-2 * log_sigma)


def deviance(target: NoiseModel, log_sigma: Array, squares: Array) -> Array:
    """Return -2 log likelihood, less `Units.deviance`.

    `squares` is the tiles' residual sum of squares, divided by sigma**2.
    """
    return 2 * target.n * log_sigma + target.floor * jnp.expm1(-2 * log_sigma) + squares
