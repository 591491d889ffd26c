"""A sweep of an additive model.

For each predictor in turn, all the coefficients move together, and then each term's scales. Those
moves are reversible under a normal surrogate of the likelihood, and each is kept with the ratio of
likelihood over surrogate at its new and old values. So the chain is exact whatever the surrogate.
The family's other parameters move last.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.families.base import Likelihood, Observations
from kmpjax.mcmc import adaptation, hmc
from kmpjax.mcmc.adaptation import AdaptationState
from kmpjax.mcmc.additive import joint, noise
from kmpjax.mcmc.additive.blocks import CURVED, Block, TermState
from kmpjax.mcmc.additive.predictor import Columns, Layout, PredictorState, PredictorTarget
from kmpjax.mcmc.additive.surrogate import Surrogate
from kmpjax.mcmc.hmc import HMCConfig, Trajectory
from kmpjax.mcmc.sampler import Clock, RandomInputs, Seed
from kmpjax.model.adaptive import SIZE
from kmpjax.model.cells import AnyArray
from kmpjax.runtime.trees import choose

_PATH = 2.5  # the mean length of a path of the scales, in the metric's sds
_MOST_KICKS, _FIXED_KICKS = 16, 6
_UNCORRECTED = 15  # the first sweeps of a warm-up, which take the surrogate for the likelihood


class AdditiveTarget(NamedTuple):
    predictors: tuple[PredictorTarget, ...]
    rows: Observations | None  # None where the surrogate is the likelihood
    real: AnyArray | None  # (n,): zero for the rows that are padding
    others: AnyArray  # a pilot's values of the family's other parameters
    n: AnyArray
    floor: AnyArray  # the sum of squares that no coefficient changes
    config: HMCConfig


class AdditiveState(NamedTuple):
    predictors: tuple[PredictorState, ...]
    others: Array
    etas: tuple[Array, ...]  # each predictor on the real rows, if the sampler sees them
    log_likelihood: Array | None  # of each row
    uncorrected: Array  # how many such sweeps are left


class Moves(NamedTuple):
    """What happened in each move of a sweep, in the order of the tuning."""

    acceptance: Array
    divergent: Array
    position: Array  # (moves, SIZE)
    gradient: Array


class PredictorDraw(NamedTuple):
    coefficients: AnyArray
    position: AnyArray  # (terms, 1): the first coordinate of each term's scales
    shape: AnyArray  # (terms,)
    edf: AnyArray


class AdditiveRecord(NamedTuple):
    predictors: tuple[PredictorDraw, ...]
    others: AnyArray
    divergent: AnyArray


class _Fit(NamedTuple):
    """What one predictor's coefficients give."""

    residual: Array  # of the surrogate's equations
    eta: Array | None = None
    log_likelihood: Array | None = None


class _Dice(NamedTuple):
    """The tuning and the random numbers of one move."""

    step_size: Array
    variance: Array
    normal: Array  # (SIZE,)
    uniform: Array  # (5,)


def _one_move(acceptance: Array, position: Array, gradient: Array) -> Moves:
    padded = lambda a: jnp.pad(a, (0, SIZE - len(a)))[None]
    return Moves(acceptance[None], jnp.zeros(1, bool), padded(position), padded(gradient))


def _log_ratio(new: _Fit, old: _Fit) -> Array:
    """The change in the log of the likelihood over the surrogate."""
    change = ((new.residual - old.residual) * (new.residual + old.residual)).sum() / 2
    if new.log_likelihood is None:
        return 0 * change  # NaN if the move has failed
    return change + (new.log_likelihood - old.log_likelihood).sum()


def _judge(log_ratio: Array, uniform: Array, uncorrected: Array) -> tuple[Array, Array]:
    """Whether a move is kept, and the probability of that."""
    log_ratio = jnp.where(uncorrected > 0, 0 * log_ratio, log_ratio)
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))
    return uniform < chance, chance


@dataclass(frozen=True)
class Sweep:
    """The kernel. Under vmap every path has a fixed length."""

    family: Likelihood
    layouts: tuple[Layout, ...]
    stable: bool = False  # factorise by QR
    rebuilds: bool = False  # make each surrogate anew from the other predictor, at every sweep
    num_integration_steps: int | None = None

    @property
    def vectorised(self) -> bool:
        return self.num_integration_steps is not None

    @property
    def moves(self) -> int:
        """One for each predictor, one for each of its terms, and one for the other parameters."""
        return sum(1 + layout.terms for layout in self.layouts) + 1

    def random_shapes(self, target: AdditiveTarget) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return (self.moves * SIZE + sum(layout.size for layout in self.layouts),), (self.moves, 5)

    def _log_likelihood(
        self, target: AdditiveTarget, etas: tuple[Array, ...], others: Array
    ) -> Array:
        assert target.rows is not None
        return target.real * self.family.log_likelihood(target.rows, *etas, *others)

    def init(
        self, random: RandomInputs, target: AdditiveTarget, seed: Seed
    ) -> tuple[AdditiveState, AdaptationState]:
        positions = iter(0.6 * random.normal[: self.moves * SIZE].reshape(-1, SIZE))

        def term(block: Block, prior: Any) -> TermState:
            position = jnp.stack([next(positions) for _ in range(block.count)])
            white = jnp.zeros((block.count, block.size), position.dtype)
            shape = jnp.full(block.count, CURVED, jnp.int32)
            return TermState(position, block.start(prior), white, shape, white[:, 0])

        predictors = tuple(
            PredictorState(
                0 * own.reference[: layout.linear], tuple(map(term, layout.blocks, own.priors))
            )
            for layout, own in zip(self.layouts, target.predictors, strict=True)
        )
        etas = tuple(each.design.offset for each in target.predictors if each.design)
        log_likelihood = self._log_likelihood(target, etas, target.others) if etas else None
        uncorrected = jnp.minimum((seed.warmup + 3) // 4, _UNCORRECTED)
        last = np.arange(self.moves)[:, None] == self.moves - 1
        variance = jnp.where(last, jnp.minimum(4 / target.n, 0.5), 0.5) * np.ones(
            SIZE, target.n.dtype
        )
        tuning = jax.vmap(adaptation.begin)(variance, jnp.full(self.moves, 0.25, variance.dtype))
        return AdditiveState(predictors, target.others, etas, log_likelihood, uncorrected), tuning

    def _trajectory(self, most: Array | float, dice: _Dice) -> Trajectory:
        count = jnp.ceil(jnp.minimum(_PATH / dice.step_size, most) * (0.5 + dice.uniform[3]))
        step_size = dice.step_size * (0.6 + 0.8 * dice.uniform[4])
        return Trajectory(step_size, dice.variance, self.num_integration_steps or count)

    def _surrogate(self, target: AdditiveTarget, state: AdditiveState, k: int) -> Surrogate:
        """The surrogate for predictor k. It may depend on anything but that one's coefficients."""
        own = target.predictors[k]
        if own.design is None:
            return jax.tree.map(lambda a: a * jnp.exp(-state.others[0]), own.surrogate)
        if not self.rebuilds:
            return own.surrogate
        at = lambda eta: (*state.etas[:k], eta, *state.etas[k + 1 :])
        score = jax.grad(lambda eta: self._log_likelihood(target, at(eta), state.others).sum())
        eta = self.layouts[k].eta(own.design, own.reference)
        scores, curvature = jax.jvp(score, (eta,), (jnp.ones_like(eta),))
        rebuilt = self.layouts[k].surrogate(own.design, abs(curvature), scores, own.reference)
        return choose(state.uncorrected > 0, own.surrogate, rebuilt)

    def _move_term(
        self,
        block: Block,
        context: tuple[Callable[[Array], Array], HMCConfig, Array],
        fit: _Fit,
        now: tuple[Any, TermState, Array, Columns | None, _Dice],
    ) -> tuple[_Fit, tuple[TermState, Moves]]:
        (log_likelihood, config, uncorrected), (prior, old, columns, rows, dice) = context, now
        trajectory = self._trajectory(config.num_integration_steps, dice)
        random = RandomInputs(dice.normal, dice.uniform)
        new, gradient, path = block.propose(
            prior, old, (columns, fit.residual), trajectory, random, self.stable
        )
        change = jnp.dot(new.root, new.white) - jnp.dot(old.root, old.white)
        if columns.ndim == 1:
            moved = _Fit(
                fit.residual - jnp.pad(columns * change, (len(fit.residual) - block.size, 0))
            )
        else:
            moved = _Fit(fit.residual - change @ columns)
        if rows is not None:
            eta = fit.eta + rows.times(change)
            moved = _Fit(moved.residual, eta, log_likelihood(eta))
        kept, chance = _judge(_log_ratio(moved, fit), dice.uniform[2], uncorrected)
        # Where the surrogate is poor, shorter paths are kept more often.
        info = Moves(path.acceptance * (0.6 + 0.4 * chance), path.divergent, new.position, gradient)
        fit, state = choose(kept, (moved, new), (fit, old))
        return fit, (state, info)

    def _move_predictor(
        self,
        target: AdditiveTarget,
        state: AdditiveState,
        k: int,
        dice: Callable[[int], _Dice],
        momentum: Array,
    ) -> tuple[AdditiveState, list[Moves]]:
        layout, own, current = self.layouts[k], target.predictors[k], state.predictors[k]
        surrogate = self._surrogate(target, state, k)
        etas = lambda eta: (*state.etas[:k], eta, *state.etas[k + 1 :])
        log_likelihood = lambda eta: self._log_likelihood(target, etas(eta), state.others)

        def fit_at(white: Array) -> _Fit:
            coefficients = layout.coefficients(layout.with_white(current, white))
            residual = surrogate.y - surrogate.fitted(coefficients)
            if own.design is None:
                return _Fit(residual)
            return _Fit(residual, eta := layout.eta(own.design, coefficients), log_likelihood(eta))

        white, (step_size, _, _, (uniform,)) = layout.white(current), dice(1)
        fit, law = (
            _Fit(fit_at(white).residual),
            joint.Conditional.of(layout, current, surrogate, self.stable),
        )
        proposed, fall = law.white(momentum), 0
        if own.design is not None:
            fit = _Fit(fit.residual, state.etas[k], state.log_likelihood)
            most = _FIXED_KICKS if self.vectorised else _MOST_KICKS
            turn = joint.Turn.of(step_size[0], uniform, most, self.vectorised)
            excess = lambda white: _log_ratio(fit_at(white), fit)
            found, fall = joint.propose(law, excess, white, turn, momentum)
            proposed, fall = choose(state.uncorrected > 0, (proposed, 0 * white[0]), (found, fall))
        moved = fit_at(proposed)
        kept, chance = _judge(fall + _log_ratio(moved, fit), uniform[2], state.uncorrected)
        fit, white = choose(kept, (moved, proposed), (fit, white))
        chance = jnp.where(state.uncorrected > 0, target.config.acceptance, chance**2)
        current, moves = (
            layout.with_white(current, white),
            [_one_move(chance, white[:0], white[:0])],
        )

        _, *columns = *layout.split(surrogate.columns), surrogate.levels[None]
        blocks, context = [], (log_likelihood, target.config, state.uncorrected)
        for i, block in enumerate(layout.blocks):
            rows = own.design.blocks[i] if own.design else None
            each = own.priors[i], current.blocks[i], columns[i], rows, dice(block.count)
            fit, (terms, info) = lax.scan(
                functools.partial(self._move_term, block, context), fit, each
            )
            blocks.append(terms)
            moves.append(info)
        current = current._replace(blocks=tuple(blocks))
        state = state._replace(
            predictors=(*state.predictors[:k], current, *state.predictors[k + 1 :])
        )
        if own.design is not None:
            state = state._replace(etas=etas(fit.eta), log_likelihood=fit.log_likelihood)
        return state, moves

    def _move_others(
        self, target: AdditiveTarget, state: AdditiveState, dice: _Dice
    ) -> tuple[AdditiveState, Moves]:
        count, info = (
            len(state.others),
            _one_move(target.config.acceptance, *[state.others[:0]] * 2),
        )
        # The parameters that have become predictors have their terms' priors.
        skipped = [0 * target.n] * (len(self.layouts) - 1)
        log_prior = lambda others: sum(self.family.log_prior(*skipped, *others)[len(skipped) :])
        random = RandomInputs(dice.normal[:count], dice.uniform[0])
        if target.rows is None:
            surrogate = target.predictors[0].surrogate
            residual = surrogate.y - surrogate.fitted(
                self.layouts[0].coefficients(state.predictors[0])
            )
            squares = residual @ residual + target.floor
            moved = state._replace(
                others=noise.draw_log_sigma(state.others, target.n, squares, log_prior, random)
            )
        elif count:

            def log_density(others: Array) -> tuple[Array, Array]:
                rows = self._log_likelihood(target, state.etas, others)
                return (rows - state.log_likelihood).sum() + log_prior(others), rows

            def density(others: Array) -> hmc.HMCState[Array]:
                (value, rows), gradient = jax.value_and_grad(log_density, has_aux=True)(others)
                return hmc.HMCState(others, value, gradient, rows)

            trajectory = self._trajectory(1.0 + count, dice)._replace(
                variance=dice.variance[:count]
            )
            end, path = hmc.transition_from(density, state.others, trajectory, random)
            moved = state._replace(others=end.position, log_likelihood=end.extra)
            info = _one_move(path.acceptance, end.position, end.gradient)
        else:
            return state, info
        held = choose(
            state.uncorrected > 0,
            (state.others, state.log_likelihood),
            (moved.others, moved.log_likelihood),
        )
        return state._replace(others=held[0], log_likelihood=held[1]), info

    def step(
        self,
        random: RandomInputs,
        target: AdditiveTarget,
        state: AdditiveState,
        tuning: AdaptationState,
    ) -> tuple[AdditiveState, Moves]:
        ends = np.cumsum([self.moves * SIZE, *(layout.size for layout in self.layouts[:-1])])
        normal, *momenta = jnp.split(random.normal, ends)
        every, used = (
            _Dice(tuning.step_size, tuning.variance, normal.reshape(-1, SIZE), random.uniform),
            0,
        )

        def dice(count: int) -> _Dice:
            nonlocal used
            used += count
            return jax.tree.map(lambda a: a[used - count : used], every)

        moves: list[Moves] = []
        for k, momentum in enumerate(momenta):
            state, own = self._move_predictor(target, state, k, dice, momentum)
            moves += own
        state, last = self._move_others(target, state, jax.tree.map(lambda a: a[-1], every))
        state = state._replace(uncorrected=jnp.maximum(state.uncorrected - 1, 0))
        return state, jax.tree.map(lambda *a: jnp.concatenate(a), *moves, last)

    def adapt(
        self,
        target: AdditiveTarget,
        state: AdditiveState,
        tuning: AdaptationState,
        info: Moves,
        clock: Clock,
    ) -> tuple[AdditiveState, AdaptationState]:
        update = functools.partial(adaptation.update, clock=clock, axis=None)
        shortfall = target.config.acceptance - info.acceptance
        return state, jax.vmap(update)(tuning, info.position, info.gradient, shortfall)

    def record(self, state: AdditiveState, tuning: AdaptationState, info: Moves) -> AdditiveRecord:
        def draw(layout: Layout, own: PredictorState) -> PredictorDraw:
            each = [(b.position[:, :1], b.shape, b.edf) for b in own.blocks]
            nothing = own.linear[:0, None], jnp.zeros(0, jnp.int32), own.linear[:0]
            return PredictorDraw(
                layout.coefficients(own), *map(jnp.concatenate, zip(nothing, *each, strict=True))
            )

        draws = tuple(map(draw, self.layouts, state.predictors))
        return AdditiveRecord(draws, state.others, info.divergent.any())
