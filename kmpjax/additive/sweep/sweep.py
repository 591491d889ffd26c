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
from kmpjax.additive.sweep.interweave import Interweave
from kmpjax.additive.sweep.joint import FreshDraw, SplitHMC
from kmpjax.additive.sweep.predictors import ClassesMove, Conditionally, PredictorMove
from kmpjax.additive.sweep.scales import ScalesMove
from kmpjax.additive.sweep.state import AdditiveState, AdditiveTarget, PredictorTarget
from kmpjax.families.likelihood import Likelihood
from kmpjax.mcmc import randomness
from kmpjax.mcmc.moves import InTurn, Move, any_divergent, shared
from kmpjax.mcmc.sampler import Clock, Seed

# The first sweeps of a warm-up take the surrogate for the likelihood, and hold the other
# parameters. That brings scattered scales to the pilot's fit, where no correction can trap them.
_UNCORRECTED = 15
_SCATTER = 0.6  # of the starting positions, in prior sds: wider ones take longer to forget


@dataclass(frozen=True)
class Sweep:
    """The `Sampler` of an additive model, whose step applies each of the model's moves in turn."""

    likelihood: Likelihood
    layouts: tuple[PredictorLayout, ...]
    classes: tuple[tuple[int, ...], ...] = ()  # all the predictors, in sets that share a loop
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

    def _conditionally(self, k: int) -> Conditionally:
        inner = self._predictor_moves(self.layouts[k])
        return Conditionally(self.layouts[k], inner, self.stable, self.rebuilds, self.rescores)

    @property
    def _moves(self) -> Move:
        each, likelihood = self._conditionally, self.likelihood
        moves: list[Move] = [ClassesMove(likelihood, ks, each(ks[0])) for ks in self.classes]
        moves = moves or [PredictorMove(likelihood, k, each(k)) for k in range(len(self.layouts))]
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
