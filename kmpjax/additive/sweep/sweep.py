"""The sampler of additive models. A sweep moves each predictor, and then the other parameters.

One program is compiled for each formula. Room for two spare curves, so that formulas could share a
program, would add 15% to a sweep's time. A program for each move would add 40%.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from kmpjax.additive.design.layout import Block, PredictorLayout, PredictorState, TermState
from kmpjax.additive.draws.sample import PlainDraws, PredictorDraw
from kmpjax.additive.noise import Noise
from kmpjax.additive.sweep.auxiliary import AuxiliaryMove, SigmaMove, SigmaWalk
from kmpjax.additive.sweep.bulk import InBulk
from kmpjax.additive.sweep.correction import ConditionalTarget, Fit, Moving
from kmpjax.additive.sweep.interweave import Interweave
from kmpjax.additive.sweep.joint import FreshDraw, SplitHMC
from kmpjax.additive.sweep.scales import ScalesMove
from kmpjax.additive.sweep.state import (
    AdditiveState,
    AdditiveTarget,
    PredictorTarget,
)
from kmpjax.families.likelihood import Likelihood
from kmpjax.families.numerics import information
from kmpjax.mcmc import randomness
from kmpjax.mcmc.moves import InTurn, Move, any_divergent, shared
from kmpjax.mcmc.sampler import Clock, Seed
from kmpjax.runtime.trees import choose, replaced

# The first sweeps of a warm-up take the surrogate for the likelihood, and hold the other
# parameters. That brings scattered scales to the pilot's fit, where no correction can trap them.
_UNCORRECTED = 15
_SCATTER = 0.6  # of the starting positions, in prior sds: wider ones take longer to forget


@dataclass(frozen=True)
class Sweep:
    """The `Sampler` of an additive model, whose step applies each of the model's moves in turn."""

    likelihood: Likelihood
    layouts: tuple[PredictorLayout, ...]
    stable: bool = False  # factorise by QR
    rebuilds: bool = False  # make each surrogate anew from the other predictors, at every sweep
    rescores: bool = False  # renew only the surrogates' slopes and scales, with no dense design
    own_priors: bool = False  # the user has given some for the auxiliary parameters
    fixed: tuple[int, ...] = ()  # the places of the auxiliary parameters that never move
    interweaves: bool = False  # end with a non-centred move under the true likelihood
    in_bulk: bool = False  # accept or reject once for each block
    fixed_steps: int | None = None  # of every path, under vmap
    noise: Callable[..., Move] = Noise.move

    optimisation = 1  # XLA's level: it compiles in half the time of the usual one, and runs as fast

    @property
    def branchless(self) -> bool:
        return self.fixed_steps is not None

    def _predictor_moves(self, layout: PredictorLayout) -> Move:
        at_once = self.branchless and not self.in_bulk  # `InBulk` must reverse the terms' order
        blocks = tuple(
            ScalesMove(block, i, self.fixed_steps, at_once and block.terms > 1)
            for i, block in enumerate(layout.blocks)
        )
        if self.likelihood.is_own_surrogate:
            return InTurn((FreshDraw(layout.size), *blocks))
        joint = SplitHMC(layout.size, self.branchless)
        return InBulk(joint, blocks) if self.in_bulk and blocks else InTurn((joint, *blocks))

    @property
    def _moves(self) -> Move:
        moves: list[Move] = [
            _PredictorMove(self, k, self._predictor_moves(layout))
            for k, layout in enumerate(self.layouts)
        ]
        free = tuple(i for i in range(len(self.likelihood.auxiliary)) if i not in self.fixed)
        if self.likelihood.is_own_surrogate and 0 in free:
            moves.append(SigmaMove(self.likelihood, *self.layouts))
            moves += [SigmaWalk(self.likelihood, *self.layouts)] * self.own_priors
        elif free and not self.likelihood.is_own_surrogate:
            moves.append(AuxiliaryMove(self.likelihood, free, self.branchless))
        if self.interweaves:
            moves.append(Interweave(self.likelihood, self.layouts, free, self.stable))
        return self.noise(InTurn(tuple(moves)), self.likelihood, self.layouts[0], self.stable, free)

    def start_inputs(self, target: AdditiveTarget) -> Any:
        position = lambda block: randomness.normal(block.terms, block.prior.coordinates)
        return [list(map(position, layout.blocks)) for layout in self.layouts]

    def random_inputs(self, target: AdditiveTarget) -> Any:
        return self._moves.random_inputs()

    def init(self, random: Any, target: AdditiveTarget, seed: Seed) -> tuple[AdditiveState, Any]:
        zeros = functools.partial(jnp.zeros, dtype=target.n.dtype)

        def terms(block: Block, constants: Any, normal: Array) -> TermState:
            root, recorded, *_ = jax.vmap(block.prior.start)(constants, _SCATTER * normal)
            white = zeros((block.terms, block.prior.size))
            return TermState(_SCATTER * normal, root, white, recorded | {"edf": white[:, 0]})

        def predictor(
            layout: PredictorLayout, target: PredictorTarget, normal: Any
        ) -> PredictorState:
            return PredictorState(
                zeros(layout.linear), tuple(map(terms, layout.blocks, target.constants, normal))
            )

        predictors = tuple(map(predictor, self.layouts, target.predictors, random))
        etas = tuple(predictor.design.offset for predictor in target.predictors if predictor.design)
        rows = target.log_likelihood(self.likelihood, etas, target.auxiliary) if etas else None
        uncorrected = jnp.minimum((seed.warmup + 3) // 4, _UNCORRECTED)
        state = AdditiveState(predictors, target.auxiliary, etas, rows, uncorrected)
        return state, self._moves.init(target.n)

    def step(
        self, random: Any, target: AdditiveTarget, state: AdditiveState, tuning: Any
    ) -> tuple[AdditiveState, Any]:
        state, info = self._moves.step(random, target, state, tuning)
        return state._replace(uncorrected=jnp.maximum(state.uncorrected - 1, 0)), info

    def adapt(
        self, target: AdditiveTarget, state: AdditiveState, tuning: Any, info: Any, clock: Clock
    ) -> tuple[AdditiveState, Any]:
        return state, self._moves.adapt(tuning, info, clock)

    def record(self, state: AdditiveState, tuning: Any, info: Any) -> PlainDraws:
        draws = (
            PredictorDraw(
                layout.coefficients(predictor), tuple(terms.recorded for terms in predictor.blocks)
            )
            for layout, predictor in zip(self.layouts, state.predictors, strict=True)
        )
        return PlainDraws(tuple(draws), state.auxiliary, any_divergent(info))

    def share(self, tunings: list[Any]) -> list[Any]:
        return [shared(tunings)] * len(tunings)


@dataclass(frozen=True)
class _PredictorMove:
    """A move that applies `inner` to predictor k, conditional on all the other parameters."""

    sweep: Sweep
    k: int
    inner: Move

    def random_inputs(self) -> Any:
        return self.inner.random_inputs()

    def init(self, n: Array) -> Any:
        return self.inner.init(n)

    def _reference(self, target: AdditiveTarget, state: AdditiveState) -> Array:
        """Return the coefficients about which to make predictor k's surrogate.

        Copies of the linear terms drift apart, so this predictor's copy makes up for the others'.
        """
        reference, modelled = target.predictors[self.k].reference, self.sweep.likelihood.modelled
        for j, (linear, _) in enumerate(state.predictors):
            if j != self.k and modelled[j] == modelled[self.k]:
                drift = linear - target.predictors[j].reference[: len(linear)]
                reference = reference - jnp.pad(drift, (0, len(reference) - len(drift)))
        return reference

    def _held(self, target: AdditiveTarget, state: AdditiveState) -> ConditionalTarget:
        """Return predictor k's conditional target, with its surrogate brought up to date."""
        sweep, k, uncorrected = self.sweep, self.k, state.uncorrected > 0
        layout, predictor = sweep.layouts[k], target.predictors[k]
        surrogate, design = predictor.surrogate, predictor.design
        reference = self._reference(target, state)

        def log_likelihood(eta: Array) -> Array:
            return target.log_likelihood(
                sweep.likelihood, replaced(state.etas, k, eta), state.auxiliary
            )

        if design is None:
            surrogate = jax.tree.map(lambda a: a * jnp.exp(-state.auxiliary[0]), surrogate)
        elif sweep.rebuilds:
            score = jax.grad(lambda eta: log_likelihood(eta).sum())
            eta = layout.eta(design, reference)
            scores, curvature = jax.jvp(score, (eta,), (jnp.ones_like(eta),))
            rebuilt = layout.surrogate(design, information(scores, curvature), scores, reference)
            surrogate = choose(uncorrected, surrogate, rebuilt)
        elif sweep.rescores:
            total = lambda coefficients: log_likelihood(layout.eta(design, coefficients)).sum()
            # One factor matches the curvature along the intercept, as a change of sigma needs.
            along = jnp.zeros_like(reference).at[0].set(1)
            score, bend = jax.jvp(jax.grad(total), (reference,), (along,))
            gain = jnp.sqrt(abs(bend[0]) / (surrogate.columns[0] ** 2).sum()).clip(0.3, 3)
            rescored = jax.tree.map(lambda a: gain * a, surrogate).rescored(score, reference)
            surrogate = choose(uncorrected, surrogate, rescored)
        predictor = predictor._replace(surrogate=surrogate)
        return ConditionalTarget(
            layout, predictor, log_likelihood, uncorrected, target.config, sweep.stable
        )

    def step(
        self, random: Any, target: AdditiveTarget, state: AdditiveState, tuning: Any
    ) -> tuple[AdditiveState, Any]:
        conditional, k, old = self._held(target, state), self.k, state.predictors[self.k]
        fit = Fit(
            conditional.residual(old), state.etas[k] if state.etas else None, state.log_likelihood
        )
        (new, fit), info = self.inner.step(random, conditional, Moving(old, fit), tuning)
        etas = replaced(state.etas, k, fit.eta) if state.etas else ()
        predictors = replaced(state.predictors, k, new)
        return state._replace(
            predictors=predictors, etas=etas, log_likelihood=fit.log_likelihood
        ), info

    def adapt(self, tuning: Any, info: Any, clock: Clock) -> Any:
        return self.inner.adapt(tuning, info, clock)
