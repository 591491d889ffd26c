"""The collapsed sampler: HMC on the marginal posterior, with optional parallel tempering.

A step makes a reversible move under the prior without its bound, by a path and then a fresh
Gaussian draw of xi and beta, and keeps the result only if it is inside the bound. That is exact.

With `target.levels` above one, a chain is a ladder of copies. Copy i raises the marginal, relative
to the uniform law on its box, to a power below one, and neighbours swap in alternating pairs.
That carries the first copy between separated modes. Only the first copy draws xi.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erf

from kmpjax.data.tiles import Layout
from kmpjax.inference import hmc
from kmpjax.inference.bound import Holds
from kmpjax.inference.loops import choose, lookup
from kmpjax.inference.marginal import Marginal
from kmpjax.inference.sampler import Info, Noise
from kmpjax.inference.solver import Coefficients
from kmpjax.inference.target import Draw, Target

LEVELS = 6  # when tempering
_PATH, _LEAPS = 3.0, 14.0  # a ladder's paths are half as long, since its swaps also mix
_SWAP_RATE = 0.3
_WIDEST_GAP = 1.5  # between the log powers of neighbours


class State(NamedTuple):
    sites: hmc.Site  # led by the level, and all evaluated at power one
    draw: Draw
    parity: Array  # which pairs swap next


class Tuning(NamedTuple):
    metric: hmc.Metric  # led by the level
    holds: Holds
    gaps: Array  # (LEVELS - 1,)

    @property
    def powers(self) -> Array:
        return jnp.exp(-jnp.cumsum(jnp.pad(self.gaps, (1, 0))))


def _level(tree: Any, i: Array | int) -> Any:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, i, 0, False, allow_negative_indices=False), tree)


def _put(tree: Any, i: Array, value: Any) -> Any:
    put = lambda a, b: lax.dynamic_update_index_in_dim(a, b, i, 0, allow_negative_indices=False)
    return jax.tree.map(put, tree, value)


def _heated(site: hmc.Site, moving: Array, power: Array | float) -> hmc.Site:
    position = jnp.where(moving, site.position, 0)
    log_density = power * site.log_density - (1 - power) * (position**2).sum() / 2
    return hmc.Site(site.position, log_density, power * site.gradient - (1 - power) * position, site)


@dataclass(frozen=True)
class Collapsed:
    layout: Layout

    @property
    def marginal(self) -> Marginal:
        return Marginal(self.layout)

    def noise_shapes(self, target: Target) -> tuple[tuple[int, ...], tuple[int, ...]]:
        basis = self.layout.basis
        normal = len(target.beta_sd) + 2 + self.layout.slots * (basis.p + basis.terms)
        return (normal, LEVELS), (4, LEVELS)

    def _split(self, target: Target, normal: Array) -> tuple[Array, Coefficients]:
        """Momenta, and the noise of the Gaussian draw. An xi uses its number for only one."""
        q = len(target.beta_sd)
        return normal[q:], Coefficients(self.marginal.unpack(normal[q:])[3], normal[:q])

    def init(self, noise: Noise, target: Target) -> tuple[State, Tuning]:
        middle, half = self.marginal.box(target)
        log_sigma = jnp.clip(0, middle[1] - 0.95 * half[1], middle[1] + 0.95 * half[1])
        # At the start only sigma is known to be much tighter than its interval.
        variance = jnp.where(jnp.arange(len(half)) == 1, 1 / (1 + target.n * half[1] ** 2), 1)

        def begin(normal: Array) -> tuple[hmc.Site, Draw, hmc.Metric]:
            scattered = middle + half * erf(self._split(target, normal)[0] / 2)
            width, _, shift, _ = self.marginal.unpack(scattered)
            draw = Draw(shift, width, log_sigma, target.pilot, 0 * target.beta_sd, jnp.nan * width)
            site = self.marginal.stale(target, self.marginal.probits(target, draw))
            return site, draw, hmc.start_metric(variance, jnp.full_like(width, 0.2))

        sites, draws, metric = jax.vmap(begin, 1)(noise.normal)
        gaps = jnp.full(LEVELS - 1, 0.7, half.dtype)
        return State(sites, _level(draws, 0), jnp.int32(0)), Tuning(metric, Holds.start(target.pilot), gaps)

    def _propose(
        self, target: Target, held: Array, site: hmc.Site, normal: Array
    ) -> tuple[Draw, Array, Array]:
        """A fresh draw at a site, which of its xi are outside the bound, and whether it will do."""
        normals = self._split(target, normal)[1]
        draw = self.marginal.complete(target, held, site.position, site.extra, normals)
        outside = jnp.abs(draw.xi) > target.xi_bound[None]
        return draw, outside, ~outside.any() & (site.log_density > -jnp.inf)

    def _swap(
        self, noise: Noise, target: Target, state: State, tuning: Tuning
    ) -> tuple[State, Array, Array]:
        """Returns the state, the chance of each swap, and the xi that the bound refused."""
        sites, held, pair = state.sites, tuning.holds.held, jnp.arange(LEVELS - 1, dtype=jnp.int32)
        position = jnp.where(self.marginal.moving(target, held)[None], sites.position, 0)
        log_ratio = -jnp.diff(tuning.powers) * jnp.diff(sites.log_density + (position**2).sum(1) / 2)
        chance = jnp.exp(jnp.minimum(jnp.nan_to_num(log_ratio, nan=-jnp.inf), 0))
        swap = (pair % 2 == state.parity) & (pair + 1 < target.levels) & (noise.uniform[3, 1:] < chance)
        draw, outside, inside = self._propose(target, held, _level(sites, 1), noise.normal[:, 1])
        made = swap & ((pair > 0) | inside)
        source = jnp.arange(LEVELS, dtype=jnp.int32) + jnp.diff(jnp.pad(made.astype(jnp.int32), 1))
        sites = jax.tree.map(lambda a: lookup(a, source), sites)
        return State(sites, choose(made[0], draw, state.draw), 1 - state.parity), chance, outside & swap[0]

    def step(self, noise: Noise, target: Target, state: State, tuning: Tuning) -> tuple[State, Info]:
        held, dtype = tuning.holds.held, target.n.dtype
        moving = self.marginal.moving(target, held)
        share = jnp.where(target.levels > 1, 0.5, 1).astype(dtype)

        def move(i: Array, carry: tuple[State, Info]) -> tuple[State, Info]:
            state, info = carry
            old, metric, power, normal, uniform = _level(
                (state.sites, tuning.metric, tuning.powers, noise.normal.T, noise.uniform.T), i
            )
            end, acceptance, divergent = hmc.transition(
                lambda at: _heated(self.marginal.density(target, held, at), moving, power),
                _heated(old, moving, power),
                metric,
                moving,
                Noise(self._split(target, normal)[0], uniform),
                (share * _PATH, share * _LEAPS),
            )
            draw, outside, inside = self._propose(target, held, end.extra, normal)
            site = choose((i > 0) | inside | (old.log_density == -jnp.inf), end.extra, old)
            draw = choose((i == 0) & inside, draw, state.draw)
            flags = choose(i == 0, (divergent, outside), info[1:])
            info = Info(_put(info.acceptance, i, acceptance), *flags)
            return State(_put(state.sites, i, site), draw, state.parity), info

        blank = Info(jnp.zeros(LEVELS, dtype), jnp.array(False), jnp.zeros_like(held))
        state, info = lax.fori_loop(jnp.int32(0), target.levels, move, (state, blank))
        state, chance, outside = lax.cond(
            target.levels > 1,
            lambda state: self._swap(noise, target, state, tuning),
            lambda state: (state, jnp.zeros_like(tuning.gaps), blank.outside),
            state,
        )
        acceptance = jnp.concatenate([info.acceptance, chance])
        return state, Info(acceptance, info.divergent, info.outside | outside)

    def adapt(
        self, target: Target, state: State, tuning: Tuning, info: Info, t: Array, warmup: Array
    ) -> tuple[State, Tuning]:
        closes = hmc.window_closes(t, warmup)
        holds = tuning.holds.update(state.draw.xi, target.xi_bound, info.outside, closes)
        changed = (holds.held != tuning.holds.held).any()
        moving = self.marginal.moving(target, tuning.holds.held)
        # An xi that becomes held starts from the first copy's draw, in every copy.
        drawn = self.marginal.probits(target, state.draw)

        def tune(site: hmc.Site, metric: hmc.Metric, power: Array, acceptance: Array) -> Any:
            position = jnp.where(moving, site.position, drawn)
            gradient = _heated(site, moving, power).gradient
            metric = hmc.adapt_metric(metric, position, gradient, acceptance, t, warmup)
            log_density = jnp.where(changed, -jnp.inf, site.log_density)
            return site._replace(position=position, log_density=log_density), metric

        acceptance, chance = jnp.split(info.acceptance, [LEVELS])
        sites, metric = jax.vmap(tune)(state.sites, tuning.metric, tuning.powers, acceptance)
        rate = (t.astype(chance.dtype) + 30) ** -0.6
        gaps = jnp.minimum(tuning.gaps * jnp.exp(rate * (chance - _SWAP_RATE)), _WIDEST_GAP)
        return state._replace(sites=sites), Tuning(metric, holds, gaps)

    def draw(self, target: Target, state: State) -> Draw:
        return state.draw
