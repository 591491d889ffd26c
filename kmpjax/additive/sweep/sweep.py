"""The sampler of additive models. A sweep moves each predictor, and then the other parameters."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.additive.sweep.auxiliary import move_others, move_sigma
from kmpjax.additive.sweep.correction import Corrected, Fit
from kmpjax.additive.sweep.predictor import Layout, PredictorState
from kmpjax.additive.sweep.state import (
    UNIFORMS,
    AdditiveRecord,
    AdditiveState,
    AdditiveTarget,
    MoveInputs,
    Moves,
    PredictorDraw,
)
from kmpjax.families.base import Likelihood
from kmpjax.mcmc import adaptation
from kmpjax.mcmc.adaptation import AdaptationState
from kmpjax.mcmc.sampler import Clock, RandomInputs, Seed
from kmpjax.model.adaptive import SIZE
from kmpjax.runtime.trees import choose, entry
from kmpjax.terms.smooth.move import CURVED, Block, TermState

# The first sweeps of a warm-up take the surrogate for the likelihood, and hold the other
# parameters. That brings scattered scales to the pilot's fit, where no correction can trap them.
_UNCORRECTED = 15


def _with(values: tuple[Any, ...], k: int, value: Any) -> tuple[Any, ...]:
    return *values[:k], value, *values[k + 1 :]


@dataclass(frozen=True)
class Sweep:
    """The kernel. Under vmap every path has a fixed length."""

    family: Likelihood
    layouts: tuple[Layout, ...]
    stable: bool = False  # factorise by QR
    rebuilds: bool = False  # make each surrogate anew from the other predictor, at every sweep
    in_bulk: bool = False  # correct once for each block, which suits many rows
    num_integration_steps: int | None = None

    @property
    def vectorised(self) -> bool:
        return self.num_integration_steps is not None

    @property
    def moves(self) -> int:
        """One for each predictor and then for each of its terms, and one for the rest."""
        return sum(1 + layout.terms for layout in self.layouts) + 1

    def _momenta(self, layout: Layout) -> int:
        return layout.size * (2 * len(layout.blocks) if self.in_bulk and layout.blocks else 1)

    def random_shapes(self, target: AdditiveTarget) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return (self.moves * SIZE + sum(map(self._momenta, self.layouts)),), (self.moves, UNIFORMS)

    def init(
        self, random: RandomInputs, target: AdditiveTarget, seed: Seed
    ) -> tuple[AdditiveState, AdaptationState]:
        dtype, positions = (
            target.n.dtype,
            iter(0.6 * random.normal[: self.moves * SIZE].reshape(-1, SIZE)),
        )

        def terms(block: Block, prior: Any) -> TermState:
            position = jnp.stack([next(positions) for _ in range(block.count)])
            white, shape = (
                jnp.zeros((block.count, block.size), dtype),
                jnp.full(block.count, CURVED, jnp.int32),
            )
            return TermState(position, block.start(prior), white, shape, white[:, 0])

        predictors = tuple(
            PredictorState(
                jnp.zeros(layout.linear, dtype), tuple(map(terms, layout.blocks, own.priors))
            )
            for layout, own in zip(self.layouts, target.predictors, strict=True)
        )
        etas = tuple(each.design.offset for each in target.predictors if each.design)
        rows = target.log_likelihood(self.family, etas, target.others) if etas else None
        uncorrected = jnp.minimum((seed.warmup + 3) // 4, _UNCORRECTED)
        variance = (
            jnp.full((self.moves, SIZE), 0.5, dtype).at[-1].set(jnp.minimum(4 / target.n, 0.5))
        )
        tuning = jax.vmap(adaptation.begin)(variance, jnp.full(self.moves, 0.25, dtype))
        return AdditiveState(predictors, target.others, etas, rows, uncorrected), tuning

    def _corrected(self, target: AdditiveTarget, state: AdditiveState, k: int) -> Corrected:
        layout, own, uncorrected = self.layouts[k], target.predictors[k], state.uncorrected > 0
        log_likelihood = lambda eta: target.log_likelihood(
            self.family, _with(state.etas, k, eta), state.others
        )
        surrogate = own.surrogate
        if own.design is None:
            surrogate = jax.tree.map(lambda a: a * jnp.exp(-state.others[0]), surrogate)
        elif self.rebuilds:
            score, eta = (
                jax.grad(lambda eta: log_likelihood(eta).sum()),
                layout.eta(own.design, own.reference),
            )
            scores, curvature = jax.jvp(score, (eta,), (jnp.ones_like(eta),))
            rebuilt = layout.surrogate(own.design, abs(curvature), scores, own.reference)
            surrogate = choose(uncorrected, surrogate, rebuilt)
        steps = self.num_integration_steps
        return Corrected(
            layout, own, surrogate, log_likelihood, uncorrected, target.config, steps, self.stable
        )

    def _move_predictor(
        self,
        target: AdditiveTarget,
        state: AdditiveState,
        k: int,
        inputs: MoveInputs,
        momentum: Array,
    ) -> tuple[AdditiveState, Fit, list[Moves]]:
        """`inputs` begin with this predictor's."""
        corrected, own = self._corrected(target, state, k), state.predictors[k]
        fit = Fit(
            corrected.residual(own), state.etas[k] if state.etas else None, state.log_likelihood
        )
        layout, info = self.layouts[k], Moves.one(target.config.acceptance)
        if not (self.in_bulk and layout.blocks):
            own, fit, info = corrected.move_together(own, fit, entry(inputs, 0), momentum)
        moves, used = [info], 1
        for i, block in enumerate(layout.blocks):
            span = slice(used, used := used + block.count)
            each = MoveInputs(*(a[span] for a in inputs))
            if self.in_bulk:
                normal = momentum.reshape(-1, 2, layout.size)[i]
                own, fit, info = corrected.move_block_in_bulk(i, own, fit, each, normal)
            else:
                own, fit, info = corrected.move_block(i, own, fit, each)
            moves.append(info)
        state = state._replace(
            predictors=_with(state.predictors, k, own), log_likelihood=fit.log_likelihood
        )
        return state._replace(etas=state.etas and _with(state.etas, k, fit.eta)), fit, moves

    def step(
        self,
        random: RandomInputs,
        target: AdditiveTarget,
        state: AdditiveState,
        tuning: AdaptationState,
    ) -> tuple[AdditiveState, Moves]:
        ends = np.cumsum([self.moves * SIZE, *map(self._momenta, self.layouts[:-1])])
        normal, *momenta = jnp.split(random.normal, ends)
        inputs = MoveInputs(
            tuning.step_size, tuning.variance, normal.reshape(-1, SIZE), random.uniform
        )
        moves: list[Moves] = []
        for k, momentum in enumerate(momenta):
            state, fit, own = self._move_predictor(target, state, k, inputs, momentum)
            inputs = MoveInputs(*(a[1 + self.layouts[k].terms :] for a in inputs))
            moves += own

        moved, last = state, Moves.one(target.config.acceptance)
        if target.rows is None:
            residual = fit.residual * jnp.exp(state.others[0])
            moved = move_sigma(self.family, target, state, residual, entry(inputs, 0))
        elif len(state.others):
            moved, last = move_others(self.family, target, state, entry(inputs, 0), self.vectorised)
        held = (state.others, state.log_likelihood), (moved.others, moved.log_likelihood)
        others, rows = choose(state.uncorrected > 0, *held)
        state = AdditiveState(
            state.predictors, others, state.etas, rows, jnp.maximum(state.uncorrected - 1, 0)
        )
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
            nothing = own.linear[:0, None], jnp.zeros(0, jnp.int32), own.linear[:0]
            each = zip(
                nothing, *((b.position[:, :1], b.shape, b.edf) for b in own.blocks), strict=True
            )
            return PredictorDraw(layout.coefficients(own), *map(jnp.concatenate, each))

        draws = tuple(map(draw, self.layouts, state.predictors))
        return AdditiveRecord(draws, state.others, info.divergent.any())
