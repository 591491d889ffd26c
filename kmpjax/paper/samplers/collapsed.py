"""The collapsed sampler: HMC on the marginal posterior, with optional parallel tempering.

A step makes a move that is reversible when the bound on xi is ignored: an HMC path, and then a
fresh Gaussian draw of xi and beta. The move is accepted only if xi is inside the bound, which is
exact. The momenta are partly carried over to the next path, and are reversed if the move was
rejected. In a tempered chain only the first level draws xi.
"""

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from kmpjax.mcmc import adaptation, hmc, randomness
from kmpjax.mcmc.adaptation import AdaptationState, pooled
from kmpjax.mcmc.hmc import Extra, HMCConfig, HMCState
from kmpjax.mcmc.sampler import Clock, Model, Seed
from kmpjax.paper.gaussian.target import Draw, NoiseModel
from kmpjax.paper.gaussian.tiles import Layout
from kmpjax.paper.samplers.active_set import ActiveSet
from kmpjax.paper.samplers.record import Info, Record
from kmpjax.paper.samplers.tempering import Ladder, heated
from kmpjax.runtime.trees import choose, entry, lookup

_PATH = 3.0  # the mean length of a path, in the metric's sds
_SHORT_PATH, _SHORT_STEPS = 0.9, 0.4  # a short path's length, and its share of the step limit
_SHORT_ACCEPTANCE = 0.89  # a high target, since each rejection reverses the momenta

MarginalModel = TypeVar("MarginalModel", bound="Bounded")


class Bounded(NoiseModel, Protocol):
    """The fields of a target that the collapsed sampler reads."""

    @property
    def xi_bound(self) -> Array:
        """The bound on |xi| for each polynomial term: (terms,)."""


class Marginal(Protocol[Model, Extra]):
    """A posterior with xi and beta integrated out, in coordinates that are near standard normal.

    Each method takes a `target`, which holds the data and the prior. `active` is the mask of the xi
    that press on their bound, which are coordinates and are not integrated out.
    """

    @property
    def layout(self) -> Layout:
        """The static shapes and choices of the problem."""

    def config(self, target: Model) -> HMCConfig:
        """Return the acceptance rate to aim at and the limit on leapfrog steps, for `target`."""

    def normals(self, target: Model) -> int:
        """Return how many standard normal numbers a step needs. The last ones are the momenta."""

    def begin(self, target: Model, normal: Array) -> tuple[Draw, Array, Array]:
        """Return a dispersed starting point, made from the standard normal numbers `normal`.

        The result is a draw, its position, and a guess at each coordinate's posterior variance.
        """

    def blank(self, target: Model) -> Extra:
        """Return zeros in the shape of the `extra` field of an HMC state for `target`."""

    def moving(self, target: Model, active: Array) -> Array:
        """Return the mask of the coordinates that HMC moves, given the `active` xi.

        The other coordinates are idle, fixed or integrated out.
        """

    def probits(self, target: Model, draw: Draw) -> Array:
        """Return the position of `draw`. Only the coordinates that do not move must be right."""

    def density(self, target: Model, active: Array, position: Array) -> HMCState[Extra]:
        """Return the log density at `position`, its gradient, and the factors for `complete`."""

    def complete(self, target: Model, active: Array, state: HMCState[Extra], normal: Array) -> Draw:
        """Return a full draw at `state`, with the free xi and beta drawn using `normal`.

        The bound on xi is ignored.
        """


class CollapsedInputs(NamedTuple):
    """The random numbers of one step of the collapsed sampler.

    The tempering level is the last axis, so that padding with idle slots shifts none of them.
    """

    normal: Array
    step_size: Array
    length: Array
    accept: Array
    swap: Array


class CollapsedState(NamedTuple):
    """The state of a collapsed chain: each tempering level's position and momenta, and the draw."""

    levels: HMCState[Any]  # stacked by level, and all evaluated untempered
    momenta: Array  # stacked by level
    draw: Draw
    parity: Array  # which pairs swap next


class CollapsedTuning(NamedTuple):
    """The step sizes, metrics, active set and temperatures that the warm-up adapts."""

    adaptation: AdaptationState  # stacked by level
    active_set: ActiveSet
    ladder: Ladder
    short_paths: Array
    settled: Array  # false early in the warm-up, when fresh momenta shed the start's excess energy


class _Move(NamedTuple):
    """The outcome of one tempering level's HMC path.

    Only the first level's draw, divergence and breaches of the bound are used.
    """

    state: HMCState[Any]
    momentum: Array
    draw: Draw
    info: Info


@dataclass(frozen=True)
class Collapsed(Generic[MarginalModel]):
    """The collapsed HMC transition kernel.

    The defaults suit a CPU, where one compiled program serves paths of any length. Under vmap every
    chain takes the same number of leapfrog steps, so `num_integration_steps` fixes that number.
    """

    marginal: Marginal[MarginalModel, Any]
    levels: int = 1  # more than one makes it tempered
    num_integration_steps: int | None = None
    axis: str | None = None  # the vmap axis of the chains that adapt together

    @property
    def branchless(self) -> bool:
        return self.marginal.layout.branchless

    def random_inputs(self, target: MarginalModel) -> CollapsedInputs:
        normal = randomness.normal(self.marginal.normals(target), self.levels)
        return CollapsedInputs(normal, *[randomness.uniform(self.levels)] * 4)

    start_inputs = random_inputs

    def init(
        self, random: CollapsedInputs, target: MarginalModel, seed: Seed
    ) -> tuple[CollapsedState, CollapsedTuning]:
        def begin(normal: Array) -> tuple[HMCState[Any], Draw, AdaptationState]:
            draw, position, variance = self.marginal.begin(target, normal)
            never = jnp.full((), -jnp.inf, position.dtype)
            state = HMCState(position, never, 0 * position, self.marginal.blank(target))
            return state, draw, adaptation.begin(variance, jnp.full_like(never, 0.2))

        levels, draws, adapting = jax.vmap(begin, 1)(random.normal)
        draw, ladder = entry(draws, 0), Ladder.start(self.levels, target.n)
        active_set, settled = ActiveSet.start(draw.xi), seed.warmup == 0
        tuning = CollapsedTuning(adapting, active_set, ladder, seed.short_paths, settled)
        momenta = -random.normal[-levels.position.shape[1] :].T
        return CollapsedState(levels, momenta, draw, jnp.int32(0)), tuning

    def _propose(
        self, target: MarginalModel, active: Array, state: HMCState[Any], normal: Array
    ) -> tuple[Draw, Array, Array]:
        """Return a fresh draw at `state`, the xi that break the bound, and whether it is valid."""
        draw = self.marginal.complete(target, active, state, normal)
        outside = jnp.abs(draw.xi) > target.xi_bound
        return draw, outside, ~outside.any() & (state.log_density > -jnp.inf)

    def _mean_steps(self, target: MarginalModel, short: Array, step_size: Array) -> Array | int:
        if self.num_integration_steps is not None:
            return self.num_integration_steps
        most = self.marginal.config(target).num_integration_steps
        share = 0.5 if self.levels > 1 else 1  # swaps also mix
        usual = share * jnp.minimum(_PATH / step_size, most)
        return jnp.where(short, jnp.minimum(_SHORT_PATH / step_size, _SHORT_STEPS * most), usual)

    def _move(
        self,
        random: CollapsedInputs,
        target: MarginalModel,
        state: CollapsedState,
        tuning: CollapsedTuning,
        level: Array | int,
    ) -> _Move:
        """Return the outcome of one tempering level's HMC path and its draw of xi and beta."""
        active, ladder = tuning.active_set.active, tuning.ladder
        moving = self.marginal.moving(target, active)
        old, adapted, power = entry((state.levels, tuning.adaptation, ladder.powers), level)
        normal, jitter, length, accept, _ = entry(random._replace(normal=random.normal.T), level)
        steps = self._mean_steps(target, tuning.short_paths, adapted.step_size)
        trajectory = hmc.Trajectory(
            adapted.step_size * (0.4 + 1.2 * jitter),
            jnp.where(moving, adapted.variance, 0),
            self.num_integration_steps or jnp.ceil(steps * (0.5 + length)),
        )
        duration = jnp.where(tuning.settled, steps * adapted.step_size, jnp.inf)
        momentum = hmc.refresh(entry(state.momenta, level), normal[-len(moving) :], duration)
        end, path = hmc.transition(
            lambda at: heated(self.marginal.density(target, active, at), moving, power),
            heated(old, moving, power),
            trajectory,
            hmc.HMCInputs(momentum, accept),
        )
        draw, outside, inside = self._propose(target, active, end.extra, normal)
        kept = (level > 0) | inside | (old.log_density == -jnp.inf)
        new = choose(kept, (end.extra, path.momentum), (old, -momentum))
        info = Info(path.acceptance, path.divergent, outside)
        return _Move(*new, choose(inside, draw, state.draw), info)

    def _swap(
        self,
        random: CollapsedInputs,
        target: MarginalModel,
        state: CollapsedState,
        tuning: CollapsedTuning,
    ) -> tuple[CollapsedState, Array, Array]:
        """Propose swaps between alternate pairs of neighbouring tempering levels.

        Return the new state, each swap's acceptance probability, and the xi that broke the bound.
        """
        active, level = tuning.active_set.active, jnp.arange(self.levels, dtype=jnp.int32)
        chance = tuning.ladder.swap_chances(state.levels, self.marginal.moving(target, active))
        due = level[:-1] % 2 == state.parity
        swap = due & (random.swap[1:] < chance)
        second = entry(state.levels, 1)
        draw, outside, inside = self._propose(target, active, second, random.normal[:, 1])
        made = swap & ((level[:-1] > 0) | inside)
        source = level + jnp.diff(jnp.pad(made.astype(jnp.int32), 1))
        levels, momenta = jax.tree.map(lambda a: lookup(a, source), (state.levels, state.momenta))
        state = CollapsedState(levels, momenta, choose(made[0], draw, state.draw), 1 - state.parity)
        return state, chance, outside & swap[0]

    def step(
        self,
        random: CollapsedInputs,
        target: MarginalModel,
        state: CollapsedState,
        tuning: CollapsedTuning,
    ) -> tuple[CollapsedState, Info]:
        move = lambda level: self._move(random, target, state, tuning, level)
        levels = jnp.arange(self.levels, dtype=jnp.int32)
        if self.levels == 1:
            moves = jax.tree.map(lambda a: a[None], move(0))
        else:
            moves = jax.vmap(move)(levels) if self.branchless else lax.map(move, levels)
        first = entry(moves, 0)
        state = CollapsedState(moves.state, moves.momentum, first.draw, state.parity)
        if self.levels == 1:
            return state, first.info._replace(acceptance=moves.info.acceptance)
        state, chance, outside = self._swap(random, target, state, tuning)
        acceptance = jnp.concatenate([moves.info.acceptance, chance])
        return state, Info(acceptance, first.info.divergent, first.info.outside | outside)

    def adapt(
        self,
        target: MarginalModel,
        state: CollapsedState,
        tuning: CollapsedTuning,
        info: Info,
        clock: Clock,
    ) -> tuple[CollapsedState, CollapsedTuning]:
        closes, old = adaptation.window_closes(clock), tuning.active_set
        active_set = old.update(state.draw.xi, target.xi_bound, info.outside, closes, self.axis)
        changed = (active_set.active != old.active).any()
        moving = self.marginal.moving(target, old.active)
        usual = self.marginal.config(target).acceptance
        aim = jnp.maximum(usual, _SHORT_ACCEPTANCE * (tuning.short_paths & tuning.settled))

        def tune(
            level: HMCState[Any], adapting: AdaptationState, power: Array, acceptance: Array
        ) -> tuple[HMCState[Any], AdaptationState]:
            # An xi that becomes active starts from the first level's draw, in every level.
            position = jnp.where(moving, level.position, self.marginal.probits(target, state.draw))
            gradient = heated(level, moving, power).gradient
            shortfall = aim.astype(acceptance.dtype) - acceptance
            adapting = adaptation.update(adapting, position, gradient, shortfall, clock, self.axis)
            log_density = jnp.where(changed, -jnp.inf, level.log_density)
            return level._replace(position=position, log_density=log_density), adapting

        acceptance, chance = jnp.split(info.acceptance, [self.levels])
        by_level = state.levels, tuning.adaptation, tuning.ladder.powers, acceptance
        levels, adapting = jax.vmap(tune)(*by_level)
        ladder = tuning.ladder.adapt(pooled(chance, self.axis), clock.t)
        settled = 4 * (clock.t + 1) >= clock.warmup
        tuning = CollapsedTuning(adapting, active_set, ladder, tuning.short_paths, settled)
        return state._replace(levels=levels), tuning

    def record(self, state: CollapsedState, tuning: CollapsedTuning, info: Info) -> Record:
        return Record.of(state.draw, tuning.active_set, info)

    def share(self, tunings: list[CollapsedTuning]) -> list[CollapsedTuning]:
        common = adaptation.shared([tuning.adaptation for tuning in tunings])
        return [t._replace(adaptation=adaptation.borrowed(t.adaptation, common)) for t in tunings]
