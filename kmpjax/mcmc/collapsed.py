"""The collapsed sampler: HMC on the marginal posterior, with optional parallel tempering.

A step makes a reversible move under the prior without its bound, by a path and then a fresh
Gaussian draw of xi and beta, and keeps the result only if it is inside the bound. That is exact.

With `target.levels` above one, a chain is a ladder of copies. Copy i raises the marginal, relative
to the standard normal law, to a power below one, and neighbours swap in alternating pairs.
That carries the first copy between separated modes. Only the first copy draws xi.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from kmpjax.gaussian.loops import choose, entry, lookup, put
from kmpjax.gaussian.target import Draw
from kmpjax.gaussian.tiles import Layout
from kmpjax.mcmc import hmc
from kmpjax.mcmc.active_set import ActiveSet
from kmpjax.mcmc.sampler import Info, RandomInputs

LEVELS = 6  # when tempering
_PATH = 3.0  # a ladder's paths are half as long, since its swaps also mix
_SWAP_RATE = 0.3
_WIDEST_GAP = 1.5  # between the log powers of neighbours


class Marginal(Protocol):
    """A posterior with xi and beta integrated out, on coordinates that are near standard normal."""

    @property
    def layout(self) -> Layout: ...

    def care(self, target: Any) -> hmc.HMCConfig:
        """How finely this posterior's paths must be followed."""

    def normals(self, target: Any) -> int:
        """How many normal numbers a step needs. The last of them are the momenta."""

    def begin(self, target: Any, normal: Array) -> tuple[Draw, Array, Array]:
        """A scattered start: its draw, its position, and a guess at the posterior variances."""

    def blank(self, target: Any) -> Any:
        """Zeros in the shape of a site's `extra`."""

    def moving(self, target: Any, active: Array) -> Array:
        """The coordinates that are neither idle, fixed nor integrated out."""

    def probits(self, target: Any, draw: Draw) -> Array:
        """The position of a draw, at least in the coordinates that are not moving."""

    def density(self, target: Any, active: Array, position: Array) -> hmc.HMCState:
        """The log density, its gradient, and what `complete` needs."""

    def complete(self, target: Any, active: Array, site: hmc.HMCState, normal: Array) -> Draw:
        """Draw the free xi and beta, ignoring the bound."""


class CollapsedState(NamedTuple):
    sites: hmc.HMCState  # led by the level, and all evaluated at power one
    draw: Draw
    parity: Array  # which pairs swap next


class CollapsedTuning(NamedTuple):
    metric: hmc.AdaptationState  # led by the level
    active_set: ActiveSet
    gaps: Array  # (LEVELS - 1,)

    @property
    def powers(self) -> Array:
        return jnp.exp(-jnp.cumsum(jnp.pad(self.gaps, (1, 0))))


def _heated(site: hmc.HMCState, moving: Array, power: Array | float) -> hmc.HMCState:
    position = jnp.where(moving, site.position, 0)
    log_density = power * site.log_density - (1 - power) * (position**2).sum() / 2
    return hmc.HMCState(
        site.position, log_density, power * site.gradient - (1 - power) * position, site
    )


@dataclass(frozen=True)
class Collapsed:
    marginal: Marginal

    @property
    def layout(self) -> Layout:
        return self.marginal.layout

    def random_shapes(self, target: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return (self.marginal.normals(target), LEVELS), (4, LEVELS)

    def init(self, random: RandomInputs, target: Any) -> tuple[CollapsedState, CollapsedTuning]:
        def begin(normal: Array) -> tuple[hmc.HMCState, Draw, hmc.AdaptationState]:
            draw, position, variance = self.marginal.begin(target, normal)
            never = jnp.full((), -jnp.inf, position.dtype)
            site = hmc.HMCState(position, never, 0 * position, self.marginal.blank(target))
            return site, draw, hmc.start_metric(variance, jnp.full_like(never, 0.2))

        sites, draws, metric = jax.vmap(begin, 1)(random.normal)
        draw, gaps = entry(draws, 0), jnp.full(LEVELS - 1, 0.7, target.n.dtype)
        return CollapsedState(sites, draw, jnp.int32(0)), CollapsedTuning(
            metric, ActiveSet.start(draw.xi), gaps
        )

    def _propose(
        self, target: Any, active: Array, site: hmc.HMCState, normal: Array
    ) -> tuple[Draw, Array, Array]:
        """A fresh draw at a site, which of its xi are outside the bound, and whether it will do."""
        draw = self.marginal.complete(target, active, site, normal)
        outside = jnp.abs(draw.xi) > target.xi_bound[None]
        return draw, outside, ~outside.any() & (site.log_density > -jnp.inf)

    def _swap(
        self, random: RandomInputs, target: Any, state: CollapsedState, tuning: CollapsedTuning
    ) -> tuple[CollapsedState, Array, Array]:
        """Returns the state, the chance of each swap, and the xi that the bound refused."""
        sites, active, pair = (
            state.sites,
            tuning.active_set.active,
            jnp.arange(LEVELS - 1, dtype=jnp.int32),
        )
        position = jnp.where(self.marginal.moving(target, active)[None], sites.position, 0)
        log_ratio = -jnp.diff(tuning.powers) * jnp.diff(
            sites.log_density + (position**2).sum(1) / 2
        )
        chance = jnp.exp(jnp.minimum(jnp.nan_to_num(log_ratio, nan=-jnp.inf), 0))
        swap = (
            (pair % 2 == state.parity)
            & (pair + 1 < target.levels)
            & (random.uniform[3, 1:] < chance)
        )
        draw, outside, inside = self._propose(target, active, entry(sites, 1), random.normal[:, 1])
        made = swap & ((pair > 0) | inside)
        source = jnp.arange(LEVELS, dtype=jnp.int32) + jnp.diff(jnp.pad(made.astype(jnp.int32), 1))
        sites = jax.tree.map(lambda a: lookup(a, source), sites)
        state = CollapsedState(sites, choose(made[0], draw, state.draw), 1 - state.parity)
        return state, chance, outside & swap[0]

    def step(
        self, random: RandomInputs, target: Any, state: CollapsedState, tuning: CollapsedTuning
    ) -> tuple[CollapsedState, Info]:
        active, dtype = tuning.active_set.active, target.n.dtype
        moving = self.marginal.moving(target, active)
        share = jnp.where(target.levels > 1, 0.5, 1).astype(dtype)

        def move(i: Array, carry: tuple[CollapsedState, Info]) -> tuple[CollapsedState, Info]:
            state, info = carry
            old, metric, power, normal, uniform = entry(
                (state.sites, tuning.metric, tuning.powers, random.normal.T, random.uniform.T), i
            )
            end, acceptance, divergent = hmc.transition(
                lambda at: _heated(self.marginal.density(target, active, at), moving, power),
                _heated(old, moving, power),
                metric,
                moving,
                RandomInputs(normal[-len(moving) :], uniform),
                (share * _PATH, share * self.marginal.care(target).leaps),
            )
            draw, outside, inside = self._propose(target, active, end.extra, normal)
            site = choose((i > 0) | inside | (old.log_density == -jnp.inf), end.extra, old)
            draw = choose((i == 0) & inside, draw, state.draw)
            flags = choose(i == 0, (divergent, outside), info[1:])
            info = Info(put(info.acceptance, i, acceptance), *flags)
            return CollapsedState(put(state.sites, i, site), draw, state.parity), info

        blank = Info(jnp.zeros(LEVELS, dtype), jnp.array(False), jnp.zeros_like(active))
        state, info = lax.fori_loop(jnp.int32(0), target.levels, move, (state, blank))
        state, chance, outside = lax.cond(
            target.levels > 1,
            lambda state: self._swap(random, target, state, tuning),
            lambda state: (state, jnp.zeros_like(tuning.gaps), blank.outside),
            state,
        )
        acceptance = jnp.concatenate([info.acceptance, chance])
        return state, Info(acceptance, info.divergent, info.outside | outside)

    def adapt(
        self,
        target: Any,
        state: CollapsedState,
        tuning: CollapsedTuning,
        info: Info,
        t: Array,
        warmup: Array,
    ) -> tuple[CollapsedState, CollapsedTuning]:
        closes = hmc.window_closes(t, warmup)
        active_set = tuning.active_set.update(state.draw.xi, target.xi_bound, info.outside, closes)
        changed = (active_set.active != tuning.active_set.active).any()
        moving = self.marginal.moving(target, tuning.active_set.active)

        def tune(
            site: hmc.HMCState, metric: hmc.AdaptationState, power: Array, acceptance: Array
        ) -> Any:
            # An xi that becomes active starts from the first copy's draw, in every copy.
            position = jnp.where(moving, site.position, self.marginal.probits(target, state.draw))
            gradient = _heated(site, moving, power).gradient
            shortfall = self.marginal.care(target).acceptance - acceptance
            metric = hmc.adapt_metric(metric, position, gradient, shortfall, t, warmup)
            log_density = jnp.where(changed, -jnp.inf, site.log_density)
            return site._replace(position=position, log_density=log_density), metric

        acceptance, chance = jnp.split(info.acceptance, [LEVELS])
        sites, metric = jax.vmap(tune)(state.sites, tuning.metric, tuning.powers, acceptance)
        rate = (t.astype(chance.dtype) + 30) ** -0.6
        gaps = jnp.minimum(tuning.gaps * jnp.exp(rate * (chance - _SWAP_RATE)), _WIDEST_GAP)
        return state._replace(sites=sites), CollapsedTuning(metric, active_set, gaps)

    def draw(self, target: Any, state: CollapsedState) -> Draw:
        return state.draw
