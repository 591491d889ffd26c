"""The posterior of (mu, h, sigma), with xi and beta integrated out as if there were no bound.

Active coefficients (see `active_set`) are not integrated out, but are coordinates too. Every
coordinate lies in an interval and is measured on the probit scale, where a uniform distribution
becomes standard normal. The order is Kh, log sigma, and then each slot's shift and xi.
"""

from dataclasses import dataclass

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, erfinv

from kmpjax.mcmc import hmc
from kmpjax.paper.gaussian import equations, solver
from kmpjax.paper.gaussian.equations import Point
from kmpjax.paper.gaussian.solver import Factor, Unknowns
from kmpjax.paper.gaussian.target import Draw, Target, condition, deviance, free_of, log_noise
from kmpjax.paper.gaussian.tiles import Layout

_ROOT_2 = float(np.sqrt(2))


def pack(width: Array, log_sigma: Array, shift: Array, xi: Array) -> Array:
    """Return the parameters as one vector: Kh, log sigma, and then each slot's shift and xi."""
    per_slot = jnp.concatenate([shift, xi], axis=1)
    return jnp.concatenate([jnp.stack([width, log_sigma]), per_slot.ravel()])


@dataclass(frozen=True)
class PaperMarginal:
    """The `Marginal` under the paper's prior, over mu, h, sigma and any xi at their bound."""

    layout: Layout

    def unpack(self, flat: Array) -> tuple[Array, Array, Array, Array]:
        """Return Kh, log sigma, the shifts and xi, from a vector that `pack` made."""
        p = self.layout.basis.p
        per_slot = flat[2:].reshape(self.layout.slots, -1)
        return flat[0], flat[1], per_slot[:, :p], per_slot[:, p:]

    def box(self, target: Target) -> tuple[Array, Array]:
        """Return the midpoint and the half-width of each coordinate's interval."""
        half_cell = jnp.full((self.layout.slots, self.layout.basis.p), 0.5, target.n.dtype)
        bound = jnp.broadcast_to(target.xi_bound, target.pilot.shape)
        low = pack(target.width[0], target.log_sigma[0], -half_cell, -bound)
        high = pack(target.width[1], target.log_sigma[1], half_cell, bound)
        return (low + high) / 2, (high - low) / 2

    def moving(self, target: Target, active: Array) -> Array:
        is_cell = target.tiles.is_cell[:, None].repeat(self.layout.basis.p, 1)
        return pack(jnp.array(True), jnp.array(True), is_cell, active) & (self.box(target)[1] > 0)

    def probits(self, target: Target, draw: Draw) -> Array:
        middle, half = self.box(target)
        value = pack(draw.width, draw.log_sigma, draw.shift, draw.xi)
        edge = 1 - jnp.finfo(value.dtype).eps
        share = jnp.where(half > 0, (value - middle) / half, 0)
        return _ROOT_2 * erfinv(jnp.clip(share, -edge, edge))

    def _point(self, target: Target, active: Array, position: Array) -> tuple[Point, Array]:
        middle, half = self.box(target)
        width, log_sigma, shift, xi = self.unpack(middle + half * erf(position / _ROOT_2))
        return Point(
            shift, width, jnp.exp(-log_sigma), jnp.where(active, xi, target.pilot)
        ), log_sigma

    def _log_prior(self, target: Target, active: Array, position: Array) -> Array:
        point, log_sigma = self._point(target, active, position)
        uniform = jnp.where(self.moving(target, active), position**2, 0).sum()
        normal = jnp.where(active, (point.anchor / target.xi_sd[None]) ** 2, 0).sum()
        return log_noise(target, log_sigma) - (uniform + normal) / 2

    def density(self, target: Target, active: Array, position: Array) -> hmc.HMCState[Factor]:
        chex.assert_equal_shape([active, target.pilot])

        def outer(position: Array) -> tuple[Point, Array]:
            return self._point(target, active, position)[0], self._log_prior(
                target, active, position
            )

        (point, log_prior), pullback = jax.vjp(outer, position)
        free = free_of(target, active)
        factor = condition(self.layout, target, point, free)
        slope = equations.gradient(self.layout, target.tiles, point, free, factor)
        (gradient,) = pullback((slope, jnp.ones_like(log_prior)))
        log_density = log_prior + factor.log_volume - factor.squares / 2
        return hmc.HMCState(position, log_density, gradient, factor)

    def complete(
        self, target: Target, active: Array, state: hmc.HMCState[Factor], numbers: Array
    ) -> Draw:
        point, log_sigma = self._point(target, active, state.position)
        # A free xi has no use for its momentum, so that number serves for its draw.
        q, factor = len(target.beta_sd), state.extra
        normal = Unknowns(self.unpack(numbers[q:])[3], numbers[:q])
        free = free_of(target, active)
        change, beta = solver.substitute(self.layout, target.tiles, factor, normal)
        xi = point.anchor + jnp.where(free, change, 0)
        # The draw adds |normal|**2 to the least sum of squares. Taking out the prior's share
        # gives the likelihood's, with no second pass over the data.
        excess = jnp.where(free, normal.xi**2 - (xi / target.xi_sd[None]) ** 2, 0).sum()
        excess += (normal.beta**2 - ((beta - target.beta_mean) / target.beta_sd) ** 2).sum()
        fit = deviance(target, log_sigma, factor.squares + excess)
        return Draw(point.shift, point.width, log_sigma, xi, beta, fit)

    def config(self, target: Target) -> hmc.HMCConfig:
        return hmc.HMCConfig()

    def normals(self, target: Target) -> int:
        basis = self.layout.basis
        return len(target.beta_sd) + 2 + self.layout.slots * (basis.p + basis.terms)

    def begin(self, target: Target, normal: Array) -> tuple[Draw, Array, Array]:
        middle, half = self.box(target)
        width, _, shift, _ = self.unpack(middle + half * erf(normal[-len(half) :] / 2))
        log_sigma = jnp.clip(0, middle[1] - 0.95 * half[1], middle[1] + 0.95 * half[1])
        draw = Draw(shift, width, log_sigma, target.pilot, 0 * target.beta_sd, jnp.nan * width)
        # At the start only sigma is known to be much tighter than its interval.
        variance = jnp.where(jnp.arange(len(half)) == 1, 1 / (1 + target.n * half[1] ** 2), 1)
        return draw, self.probits(target, draw), variance

    def blank(self, target: Target) -> Factor:
        return solver.blank_factor(self.layout, len(target.beta_sd), target.n.dtype)
