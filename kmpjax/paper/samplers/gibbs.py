"""The paper's Metropolis-within-Gibbs sampler.

A sweep draws (xi, beta) as one Gaussian block, moves any active coefficients (see `active_set`)
one at a time, takes random-walk steps for each mu and for h, and then draws sigma.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kmpjax.mcmc import randomness
from kmpjax.mcmc.adaptation import window_closes
from kmpjax.mcmc.cube_root import CubeRoot
from kmpjax.mcmc.sampler import Clock, Seed
from kmpjax.model.basis import monomials, normalise
from kmpjax.paper.gaussian import solver
from kmpjax.paper.gaussian.equations import Point, parked
from kmpjax.paper.gaussian.solver import Unknowns
from kmpjax.paper.gaussian.strips import Strips
from kmpjax.paper.gaussian.target import Draw, Target, deviance, free_of, system_at
from kmpjax.paper.gaussian.tiles import Layout
from kmpjax.paper.samplers.active_set import ActiveSet, truncated_normal
from kmpjax.paper.samplers.record import Info, Record
from kmpjax.runtime.trees import choose, lookup

_ACCEPTANCE = 0.4  # the target rate of each random walk, near the best for one dimension


class GibbsInputs(NamedTuple):
    """The random numbers of one Gibbs sweep.

    The slots' numbers come last, so that padding with idle slots changes none of the others.
    """

    beta: Array
    width_jump: Array
    width_accept: Array
    sigma_quantile: Array
    sigma_accept: Array
    slot_normal: Array  # (slots, p + terms): the jump in mu, and then xi
    slot_uniform: Array  # (slots, 1 + 2 * terms): to accept mu, and then for the active xi


class GibbsTuning(NamedTuple):
    """The step sizes and the active set, which the Gibbs sampler adapts during the warm-up."""

    steps: Array  # (1 + slots,): random-walk sds for Kh and each mu, as shares of their range
    active_set: ActiveSet


def _reflect(share: Array) -> Array:
    """Return `share` reflected into [0, 1], which keeps a random-walk proposal symmetric."""
    return jnp.abs(share - 2 * jnp.round(share / 2))


def _offsets(strips: Strips) -> Array:
    return strips.x[None] - strips.centres[:, :, None]


def _by_colour(strips: Strips, values: Array) -> Array:
    """Return the `values` of each strip's kernels: (slots, a) -> (C, a, 1, S)."""
    return lookup(values, strips.slots).mT[:, :, None]


def _by_slot(strips: Strips, values: Array) -> Array:
    """Return the sum of `values` over the strips that each kernel can reach: (S,) -> (slots,)."""
    return lookup(jnp.pad(values, (0, 1)), strips.sources).sum(1)


def _squares(values: Array, gaps: Array) -> Array:
    """Return each strip's residual sum of squares, from unnormalised kernel values."""
    total = values.sum(0)
    return (((values * gaps).sum(0) / jnp.where(total > 0, total, 1)) ** 2).sum(0)


def draw_log_sigma(
    target: Target, log_sigma: Array, squares: Array, quantile: Array, accept: Array
) -> Array:
    """Return log sigma after a Metropolis step on its conditional distribution.

    That distribution is a truncated inverse-gamma for sigma**2.
    """
    law = CubeRoot.of(
        target.noise[0] + target.n / 2, target.noise[1] + (target.floor + squares) / 2
    )
    high, low = law.score(target.log_sigma)
    z, log_ratio = truncated_normal(quantile, low, high, law.score(log_sigma))
    proposal = law.log_sigma(z)
    log_ratio += law.log_weight(z) - law.log_weight(law.score(log_sigma))
    inside = (target.log_sigma[0] < proposal) & (proposal < target.log_sigma[1])
    return jnp.where(inside & (jnp.log(accept) < log_ratio), proposal, log_sigma)


@dataclass(frozen=True)
class Gibbs:
    """The Metropolis-within-Gibbs transition kernel.

    Unless `moves_active` is set, a chain is valid only while no xi is in its active set. Under vmap
    the updates of active xi would cost every chain at every step, and few chains need them.
    """

    layout: Layout
    moves_active: bool = True

    @property
    def branchless(self) -> bool:
        return self.layout.branchless

    def _scaled(self, target: Target, strips: Strips, shift: Array, width: Array) -> Array:
        """Return (x - mu) / h for each strip's kernels: (C, p, G, S)."""
        return (_offsets(strips) - _by_colour(strips, parked(target.tiles, shift))) * (1 / width)

    def _terms(self, strips: Strips) -> Array:
        return monomials(_offsets(strips), self.layout.basis.degree) * strips.root[None, None]

    def _gaps(self, strips: Strips, draw: Draw) -> Array:
        """Return y - z'beta less each kernel's polynomial, for each row: (C, G, S)."""
        y = strips.columns[-1] - (strips.columns[:-1] * draw.beta[:, None, None]).sum(0)
        return y[None] - sum(jnp.unstack(self._terms(strips) * _by_colour(strips, draw.xi), axis=1))

    def _draw_block(
        self, target: Target, draw: Draw, active: Array, normal: Unknowns
    ) -> tuple[Draw, Array, Array]:
        free, anchor = free_of(target, active), jnp.where(active, draw.xi, target.pilot)
        point = Point(draw.shift, draw.width, jnp.exp(-draw.log_sigma), anchor)
        system = system_at(self.layout, target, point, free)
        change, beta = solver.draw(self.layout, target.tiles, system, normal)
        xi = anchor + jnp.where(free, change, 0)
        outside, failed = jnp.abs(xi) > target.xi_bound[None], ~jnp.isfinite(xi).all()
        draw = choose(outside.any() | failed, draw, draw._replace(xi=xi, beta=beta))
        return draw, outside, failed

    def _move_active(
        self, target: Target, strips: Strips, draw: Draw, active: Array, uniform: Array
    ) -> Array:
        """Return xi with each active entry updated from its truncated normal conditional.

        `uniform` has shape (slots, 2, terms).
        """
        scaled = self._scaled(target, strips, draw.shift, draw.width)
        weights = normalise(self.layout.basis.kernel, scaled) * jnp.exp(-draw.log_sigma)
        terms = self._terms(strips)
        count = self.layout.basis.terms

        def update(colour: Array, term: Array, xi: Array, residual: Array) -> tuple[Array, Array]:
            column = weights[colour] * terms[colour, term]
            old, bound, prior = xi[:, term], target.xi_bound[term], target.xi_sd[term] ** -2
            sd = lax.rsqrt(_by_slot(strips, (column**2).sum(0)) + prior)
            # Everything is in sds from the conditional mean.
            now = (prior * old - _by_slot(strips, (column * residual).sum(0))) * sd
            ends = now - (bound + old) / sd, now + (bound - old) / sd
            z, log_ratio = truncated_normal(uniform[:, 0, term], *ends, now)
            new = old + sd * (z - now)
            accept = (strips.colour == colour) & active[:, term] & (jnp.abs(new) <= bound)
            new = jnp.where(accept & (jnp.log(uniform[:, 1, term]) < log_ratio), new, old)
            residual = residual - column * lookup(new - old, strips.slots[colour])[None]
            return jnp.where(jnp.arange(count)[None] == term, new[:, None], xi), residual

        def visit(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            colour, term = i // count, i % count
            needed = ((strips.colour == colour) & active[:, term]).any()
            return lax.cond(needed, lambda: update(colour, term, *carry), lambda: carry)

        start = draw.xi, (weights * self._gaps(strips, draw)).sum(0)
        return lax.fori_loop(jnp.int32(0), jnp.int32(len(weights) * count), visit, start)[0]

    def _move_centres(
        self, target: Target, strips: Strips, draw: Draw, gaps: Array, jump: Array, slack: Array
    ) -> tuple[Array, Array, Array]:
        """Take a random-walk Metropolis step for each kernel's centre mu.

        Return the new shifts, a mask of those that moved, and the residual sum of squares.
        """
        proposal = _reflect(draw.shift + 0.5 + jump) - 0.5
        both = [self._scaled(target, strips, shift, draw.width) for shift in (draw.shift, proposal)]
        # One call, so that the old and new values share their scale.
        values, proposed = jnp.split(self.layout.basis.kernel.relative(jnp.concatenate(both)), 2)
        colours = jnp.arange(len(values), dtype=jnp.int32)

        def update(carry: tuple[Array, ...], now: tuple[Array, Array]) -> tuple[tuple, Array]:
            (values, squares), (colour, slots) = carry, now
            turn = (colours == colour)[:, None, None]
            trial = _squares(jnp.where(turn, proposed, values), gaps)
            accept = (strips.colour == colour) & (_by_slot(strips, trial - squares) < slack)
            moved = lookup(accept, slots)
            values = jnp.where(turn & moved[None, None], proposed, values)
            return (values, jnp.where(moved, trial, squares)), accept

        start = values, _squares(values, gaps)
        (_, squares), accepts = lax.scan(update, start, (colours, strips.slots))
        moved = accepts.any(0)
        return jnp.where(moved[:, None], proposal, draw.shift), moved, squares.sum()

    def random_inputs(self, target: Target) -> GibbsInputs:
        slots, basis = self.layout.slots, self.layout.basis
        return GibbsInputs(
            beta=randomness.normal(len(target.beta_sd)),
            width_jump=randomness.normal(),
            width_accept=randomness.uniform(),
            sigma_quantile=randomness.uniform(),
            sigma_accept=randomness.uniform(),
            slot_normal=randomness.normal(slots, basis.p + basis.terms),
            slot_uniform=randomness.uniform(slots, 1 + 2 * basis.terms),
        )

    start_inputs = random_inputs

    def init(self, random: GibbsInputs, target: Target, seed: Seed) -> tuple[Draw, GibbsTuning]:
        width, shift = random.width_jump, random.slot_normal[:, : self.layout.basis.p]
        low, high = target.width
        width = low + (high - low) * (0.5 + jnp.tanh(width / 2) / 2)
        log_sigma = jnp.clip(0 * width, *target.log_sigma)
        shift = jnp.tanh(shift / 2) / 2
        draw = Draw(shift, width, log_sigma, target.pilot, 0 * target.beta_sd, jnp.nan * width)
        steps = jnp.full(1 + self.layout.slots, 0.2, width.dtype)
        return draw, GibbsTuning(steps, ActiveSet.start(target.pilot))

    def step(
        self, random: GibbsInputs, target: Target, draw: Draw, tuning: GibbsTuning
    ) -> tuple[Draw, Info]:
        strips, active = target.strips, tuning.active_set.active
        assert strips is not None
        shift_jump, xi_normal = jnp.split(random.slot_normal, [self.layout.basis.p], axis=1)
        shift_accept, for_active = random.slot_uniform[:, 0], random.slot_uniform[:, 1:]
        normal = Unknowns(xi_normal, random.beta)

        draw, outside, failed = self._draw_block(target, draw, active, normal)
        if self.moves_active:
            for_active = for_active.reshape(len(active), 2, -1)
            move = lambda: self._move_active(target, strips, draw, active, for_active)
            draw = draw._replace(xi=lax.cond(active.any(), move, lambda: draw.xi))

        # A move is accepted if it raises the sum of squares by less than a random slack.
        gaps, slack = self._gaps(strips, draw), -2 * jnp.exp(2 * draw.log_sigma)
        jump = tuning.steps[1:, None] * shift_jump
        shift, moved, squares = self._move_centres(
            target, strips, draw, gaps, jump, slack * jnp.log(shift_accept)
        )

        low, high = target.width
        share = jnp.where(high > low, (draw.width - low) / (high - low), 0)
        width = low + (high - low) * _reflect(share + tuning.steps[0] * random.width_jump)
        values = self.layout.basis.kernel.relative(self._scaled(target, strips, shift, width))
        trial = _squares(values, gaps).sum()
        widened = trial - squares < slack * jnp.log(random.width_accept)
        width, squares = choose(widened, (width, trial), (draw.width, squares))

        squares += ((strips.rest[:, :-1] @ draw.beta - strips.rest[:, -1]) ** 2).sum()
        log_sigma = draw_log_sigma(
            target, draw.log_sigma, squares, random.sigma_quantile, random.sigma_accept
        )
        fit = deviance(target, log_sigma, squares * jnp.exp(-2 * log_sigma))
        acceptance = jnp.append(widened, moved).astype(fit.dtype)
        info = Info(acceptance, failed, outside)
        return Draw(shift, width, log_sigma, draw.xi, draw.beta, fit), info

    def adapt(
        self, target: Target, draw: Draw, tuning: GibbsTuning, info: Info, clock: Clock
    ) -> tuple[Draw, GibbsTuning]:
        rate = (clock.t.astype(draw.width.dtype) + 1) ** -0.6
        steps = jnp.minimum(tuning.steps * jnp.exp(rate * (info.acceptance - _ACCEPTANCE)), 1)
        closes = window_closes(clock)
        active_set = tuning.active_set.update(draw.xi, target.xi_bound, info.outside, closes)
        return draw, GibbsTuning(steps, active_set)

    def record(self, state: Draw, tuning: GibbsTuning, info: Info) -> Record:
        return Record.of(state, tuning.active_set, info)

    def share(self, tunings: list[GibbsTuning]) -> list[GibbsTuning]:
        """Return the tunings unchanged, since each chain's step sizes suit the mode it is in."""
        return tunings
