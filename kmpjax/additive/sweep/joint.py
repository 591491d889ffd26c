"""Move all of a predictor's coefficients at once, which correlated terms need.

In coordinates where the surrogate's posterior is standard normal, HMC under that posterior is a
rotation. The rest of the likelihood enters by kicks along the way (split HMC: Shahbaba and others,
2014). With no kick and a quarter turn, this is a fresh draw under the surrogate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.additive.design.layout import PredictorLayout, PredictorState
from kmpjax.additive.sweep.correction import Held, Moving, log_ratio
from kmpjax.mcmc import moves, randomness
from kmpjax.mcmc.adaptation import AdaptationState
from kmpjax.mcmc.moves import PathInfo, PathInputs, Untuned
from kmpjax.mcmc.sampler import Clock
from kmpjax.mcmc.surrogate import Surrogate, Triangle, along_levels, solve, triangulate
from kmpjax.model import stacks
from kmpjax.model.stacks import Elimination
from kmpjax.runtime.trees import choose

_HARDEST_KICK = 4.0  # as in `hmc`, this keeps one steep wall from throwing the path far away
_MOST_KICKS = 16  # in a turn. The warm-up's longest step, which is one, then gives almost none.
_FIXED_KICKS = 4  # where every lane must take as many


class SurrogatePosterior(NamedTuple):
    """The law of the white coefficients under the surrogate, given all the scales."""

    dense: Triangle  # of those that are not absorbed, with those that are integrated out
    coupling: Array  # (P, absorbed)
    mean: Array  # of the absorbed ones, where the others are zero
    levels: Elimination

    @classmethod
    def of(cls, held: Held, state: PredictorState) -> "SurrogatePosterior":
        return cls.under(held.layout, held.target.surrogate, state, held.stable)

    @classmethod
    def under(
        cls, layout: PredictorLayout, surrogate: Surrogate, state: PredictorState, stable: bool
    ) -> "SurrogatePosterior":
        columns, levels = layout.whiten(state, surrogate)
        eliminated = Elimination.of(levels)
        head, tail = jnp.split(jnp.vstack([columns, surrogate.y]), [len(columns)], axis=1)
        rest = jnp.hstack([head, along_levels(eliminated.whitening, tail)])
        gains = along_levels(eliminated.gain, tail)
        return cls(triangulate(rest[:-1], rest[-1], 1, stable), gains[:-1], gains[-1], eliminated)

    def white(self, normal: Array) -> Array:
        head, tail = jnp.split(normal, [len(self.dense.y)])
        head = solve(self.dense.R, self.dense.y + head)
        spread = along_levels(stacks.transpose(self.levels.spread), tail)
        return jnp.concatenate([head, self.mean - head @ self.coupling + spread])

    def normal(self, white: Array) -> Array:
        """The inverse of `white`."""
        head, tail = jnp.split(white, [len(self.dense.y)])
        tail = along_levels(
            stacks.transpose(self.levels.root), tail - self.mean + head @ self.coupling
        )
        return jnp.concatenate([self.dense.R @ head - self.dense.y, tail])

    def pull_back(self, gradient: Array) -> Array:
        """A gradient in the white coefficients as one in the normal coordinates."""
        head, tail = jnp.split(gradient, [len(self.dense.y)])
        head = solve(self.dense.R, head - self.coupling @ tail, transposed=True)
        return jnp.concatenate([head, along_levels(self.levels.spread, tail)])


@dataclass(frozen=True)
class FreshDraw(Untuned):
    """An independent draw, for where the surrogate is the likelihood."""

    size: int

    def random_inputs(self) -> Any:
        return randomness.normal(self.size)

    def step(self, random: Array, held: Held, moving: Moving, tuning: None) -> tuple[Moving, None]:
        state = held.layout.with_white(
            moving.state, SurrogatePosterior.of(held, moving.state).white(random)
        )
        fit = held.fit(state)
        return choose(jnp.isfinite(fit.residual).all(), Moving(state, fit), moving), None


def _turn(
    law: SurrogatePosterior,
    excess: Callable[[Array], Array],
    phase: Array,
    angle: Array,
    kicks: Array | int,
) -> Array:
    """Carry the normal coordinates and their momenta, (2, size), through an angle.

    `excess` is the log of the likelihood over the surrogate, as a function of white coefficients.
    """

    def rotate(angle: Array, phase: Array) -> Array:
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return jnp.stack([cos * phase[0] + sin * phase[1], cos * phase[1] - sin * phase[0]])

    step = angle / jnp.maximum(kicks, 1).astype(phase.dtype)

    def leap(_: Array, phase: Array) -> Array:
        position, momentum = rotate(step / 2, phase)
        kick = step * law.pull_back(jax.grad(excess)(law.white(position)))
        kick *= jnp.minimum(1, _HARDEST_KICK * len(kick) ** 0.5 / jnp.linalg.norm(kick))
        return rotate(step / 2, jnp.stack([position, momentum + kick]))

    return rotate(step * (kicks == 0), lax.fori_loop(0, kicks, leap, phase))


@dataclass(frozen=True)
class SplitHMC:
    """Near a quarter turn. Where the surrogate is good the step is long, and kicks are rare."""

    size: int
    branchless: bool

    def random_inputs(self) -> PathInputs:
        return PathInputs.request(self.size)

    def init(self, n: Array) -> AdaptationState:
        return moves.begin_tuning(jnp.zeros(0, n.dtype))  # it has a step size, and no metric

    def step(
        self, random: PathInputs, held: Held, moving: Moving, tuning: AdaptationState
    ) -> tuple[Moving, PathInfo]:
        (state, fit), (momentum, accept), layout = moving, random.hmc, held.layout
        step = _MOST_KICKS * tuning.step_size
        most = _FIXED_KICKS if self.branchless else _MOST_KICKS
        angle = jnp.minimum(np.pi / 2, most * step) * (0.8 + 0.4 * random.step_size)
        kicks = most if self.branchless else (angle / step + random.length).astype(jnp.int32)

        law = SurrogatePosterior.of(held, state)
        excess = lambda white: log_ratio(held.fit(layout.with_white(state, white)), fit)
        start = jnp.stack([law.normal(layout.white(state)), momentum])
        end = _turn(law, excess, start, angle, kicks)
        fall = ((start - end) * (start + end)).sum() / 2  # in energy, under the surrogate
        normal, fall = choose(held.uncorrected, (momentum, jnp.zeros_like(fall)), (end[0], fall))

        proposed = layout.with_white(state, law.white(normal))
        new = Moving(proposed, held.fit(proposed))
        kept, chance = held.judge(fall + log_ratio(new.fit, fit), accept)
        # Kicks are cheap beside the terms' paths, so this move aims at a higher acceptance.
        shortfall = jnp.where(held.uncorrected, 0, held.config.acceptance - chance**2)
        info = PathInfo(shortfall, jnp.array(False), tuning.variance, tuning.variance)
        return choose(kept, new, moving), info

    def adapt(self, tuning: AdaptationState, info: PathInfo, clock: Clock) -> AdaptationState:
        return moves.tune(tuning, info, clock)
