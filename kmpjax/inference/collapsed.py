"""The collapsed sampler: HMC on (mu, h, sigma), with xi and beta integrated out.

Each step makes a reversible move under the prior without its bound, by a path and then a fresh
Gaussian draw, and keeps the result only if it is inside the bound. That is exact. Held
coefficients (see `bound`) join the path instead of the draw.

Every coordinate of the path lives in an interval, and is moved on the probit scale. They are laid
out as Kh, log sigma, and then each slot's shift and xi.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, erfinv

from kmpjax.data.tiles import Layout
from kmpjax.inference import equations, hmc, solver
from kmpjax.inference.bound import Holds
from kmpjax.inference.equations import Point
from kmpjax.inference.loops import choose
from kmpjax.inference.sampler import Info, Noise
from kmpjax.inference.solver import Coefficients, Factor
from kmpjax.inference.target import Draw, Target, condition, deviance, free_of, log_noise

_ROOT_2 = float(np.sqrt(2))


class State(NamedTuple):
    site: hmc.Site
    draw: Draw


class Tuning(NamedTuple):
    metric: hmc.Metric
    holds: Holds


def pack(width: Array, log_sigma: Array, shift: Array, xi: Array) -> Array:
    per_slot = jnp.concatenate([shift, xi], axis=1)
    return jnp.concatenate([jnp.stack([width, log_sigma]), per_slot.ravel()])


@dataclass(frozen=True)
class Collapsed:
    layout: Layout

    def unpack(self, flat: Array) -> tuple[Array, Array, Array, Array]:
        p = self.layout.basis.p
        per_slot = flat[2:].reshape(self.layout.slots, -1)
        return flat[0], flat[1], per_slot[:, :p], per_slot[:, p:]

    def box(self, target: Target) -> tuple[Array, Array]:
        """The middle and the half-width of each coordinate's interval."""
        half_cell = jnp.full((self.layout.slots, self.layout.basis.p), 0.5, target.n.dtype)
        bound = jnp.broadcast_to(target.xi_bound, target.pilot.shape)
        low = pack(target.width[0], target.log_sigma[0], -half_cell, -bound)
        high = pack(target.width[1], target.log_sigma[1], half_cell, bound)
        return (low + high) / 2, (high - low) / 2

    def moving(self, target: Target, held: Array) -> Array:
        """The coordinates that the path moves."""
        active = target.tiles.active[:, None].repeat(self.layout.basis.p, 1)
        return pack(jnp.array(True), jnp.array(True), active, held) & (self.box(target)[1] > 0)

    def probits(self, target: Target, draw: Draw) -> Array:
        middle, half = self.box(target)
        value = pack(draw.width, draw.log_sigma, draw.shift, draw.xi)
        edge = 1 - jnp.finfo(value.dtype).eps
        share = jnp.where(half > 0, (value - middle) / half, 0)
        return _ROOT_2 * erfinv(jnp.clip(share, -edge, edge))

    def _point(self, target: Target, held: Array, position: Array) -> tuple[Point, Array]:
        middle, half = self.box(target)
        width, log_sigma, shift, xi = self.unpack(middle + half * erf(position / _ROOT_2))
        return Point(
            shift, width, jnp.exp(-log_sigma), jnp.where(held, xi, target.pilot)
        ), log_sigma

    def _log_prior(self, target: Target, held: Array, position: Array) -> Array:
        point, log_sigma = self._point(target, held, position)
        uniform = jnp.where(self.moving(target, held), position**2, 0).sum()
        normal = jnp.where(held, (point.anchor / target.xi_sd[None]) ** 2, 0).sum()
        return log_noise(target, log_sigma) - (uniform + normal) / 2

    def density(self, target: Target, held: Array, position: Array) -> hmc.Site:
        """The log density of the path's coordinates, its gradient, and the law of the others."""

        def outer(position: Array) -> tuple[Point, Array]:
            return self._point(target, held, position)[0], self._log_prior(target, held, position)

        (point, log_prior), pullback = jax.vjp(outer, position)
        free = free_of(target, held)
        factor = condition(self.layout, target, point, free)
        moments = solver.second_moments(self.layout, target.tiles, factor)
        slope = equations.gradient(self.layout, target.tiles, point, free, moments)
        (gradient,) = pullback((slope, jnp.ones_like(log_prior)))
        log_density = log_prior + factor.log_volume - factor.squares / 2
        return hmc.Site(position, log_density, gradient, factor)

    def complete(
        self, target: Target, held: Array, position: Array, factor: Factor, normal: Coefficients
    ) -> Draw:
        """Draw the free xi and beta, ignoring the bound."""
        point, log_sigma = self._point(target, held, position)
        free = free_of(target, held)
        change, beta = solver.substitute(self.layout, target.tiles, factor, normal)
        xi = point.anchor + jnp.where(free, change, 0)
        # The draw adds |normal|**2 to the least sum of squares. Taking out the prior's share
        # gives the likelihood's, with no second pass over the data.
        own = jnp.where(free, normal.xi**2 - (xi / target.xi_sd[None]) ** 2, 0).sum()
        own += (normal.beta**2 - ((beta - target.beta_mean) / target.beta_sd) ** 2).sum()
        fit = deviance(target, log_sigma, factor.squares + own)
        return Draw(point.shift, point.width, log_sigma, xi, beta, fit)

    def noise_shapes(self, target: Target) -> tuple[tuple[int, ...], tuple[int, ...]]:
        basis = self.layout.basis
        return (len(target.beta_sd) + 2 + self.layout.slots * (basis.p + basis.terms),), (3,)

    def split(self, target: Target, normal: Array) -> tuple[Array, Coefficients]:
        """Momenta, and the noise of the Gaussian draw. An xi uses its number for one or the other."""
        q = len(target.beta_sd)
        return normal[q:], Coefficients(self.unpack(normal[q:])[3], normal[:q])

    def state_at(self, target: Target, draw: Draw) -> State:
        """A stale state, which the next step evaluates."""
        position = self.probits(target, draw)
        factor = solver.blank_factor(self.layout, len(draw.beta), position.dtype)
        never = jnp.full((), -jnp.inf, position.dtype)
        return State(hmc.Site(position, never, jnp.zeros_like(position), factor), draw)

    def init(self, noise: Noise, target: Target) -> tuple[State, Tuning]:
        middle, half = self.box(target)
        normal, _ = self.split(target, noise.normal)
        width, _, shift, _ = self.unpack(middle + half * erf(normal / 2))
        log_sigma = jnp.clip(0 * width, *(middle[1] + 0.95 * side * half[1] for side in (-1, 1)))
        draw = Draw(shift, width, log_sigma, target.pilot, 0 * target.beta_sd, jnp.nan * width)
        # At the start only sigma is known to be much tighter than its interval.
        variance = jnp.ones_like(half).at[1].set(1 / (1 + target.n * half[1] ** 2))
        metric = hmc.start_metric(variance, jnp.full_like(width, 0.2))
        return self.state_at(target, draw), Tuning(metric, Holds.start(target.pilot))

    def step(
        self, noise: Noise, target: Target, state: State, tuning: Tuning
    ) -> tuple[State, Info]:
        held = tuning.holds.held
        momentum, normal = self.split(target, noise.normal)
        site, acceptance, divergent = hmc.transition(
            lambda position: self.density(target, held, position),
            state.site,
            tuning.metric,
            self.moving(target, held),
            momentum,
            noise.uniform,
        )
        draw = self.complete(target, held, site.position, site.extra, normal)
        outside = jnp.abs(draw.xi) > target.xi_bound[None]
        keep = ~outside.any() & (site.log_density > -jnp.inf)
        stale = state.site.log_density == -jnp.inf
        state = State(choose(keep | stale, site, state.site), choose(keep, draw, state.draw))
        return state, Info(acceptance, divergent, outside)

    def adapt(
        self, target: Target, state: State, tuning: Tuning, info: Info, t: Array, warmup: Array
    ) -> tuple[State, Tuning]:
        closes = hmc.window_closes(t, warmup)
        holds = tuning.holds.update(state.draw.xi, target.xi_bound, info.outside, closes)
        fresh = self.state_at(target, state.draw)
        metric = hmc.adapt_metric(tuning.metric, fresh.site.position, info.acceptance, t, warmup)
        state = choose((holds.held != tuning.holds.held).any(), fresh, state)
        return state, Tuning(metric, holds)

    def draw(self, target: Target, state: State) -> Draw:
        return state.draw
