"""Move all of a predictor's coefficients at once, which correlated terms need.

In coordinates where the surrogate's posterior is standard normal, HMC under that posterior is a
rotation. The rest of the likelihood enters by kicks along the way (split HMC: Shahbaba and others,
2014). With no kick and a quarter turn, this is a fresh draw under the surrogate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.additive.design.layout import PredictorState
from kmpjax.additive.design.posterior import SurrogatePosterior
from kmpjax.additive.sweep.correction import ConditionalTarget, Moving, log_ratio
from kmpjax.mcmc import moves, randomness
from kmpjax.mcmc.adaptation import AdaptationState
from kmpjax.mcmc.moves import PathInfo, PathInputs, Untuned
from kmpjax.runtime.trees import choose

_HARDEST_KICK = 4.0  # as in `hmc`, this keeps one steep wall from throwing the path far away
_MOST_KICKS = 16  # in a turn. The warm-up's longest step, which is one, then gives almost none.
_FIXED_KICKS = 4  # under vmap, where every lane must take the same number


def _posterior(conditional: ConditionalTarget, state: PredictorState) -> SurrogatePosterior:
    surrogate = conditional.target.surrogate
    return SurrogatePosterior.of(conditional.layout, surrogate, state.roots, conditional.stable)


@dataclass(frozen=True)
class FreshDraw(Untuned):
    """A Gibbs draw of all a predictor's coefficients, with the surrogate as the likelihood."""

    size: int

    def random_inputs(self) -> Any:
        return randomness.normal(self.size)

    def step(
        self, random: Array, conditional: ConditionalTarget, moving: Moving, tuning: None
    ) -> tuple[Moving, None]:
        state = conditional.layout.with_white(
            moving.state, _posterior(conditional, moving.state).white(random)
        )
        fit = conditional.fit(state)
        return choose(jnp.isfinite(fit.residual).all(), Moving(state, fit), moving), None


def _turn(
    posterior: SurrogatePosterior,
    excess: Callable[[Array], Array],
    phase: Array,
    angle: Array,
    kicks: Array | int,
) -> Array:
    """Return the normal coordinates and their momenta, (2, size), carried through an angle.

    `excess` is the log ratio of likelihood to surrogate, as a function of the white coefficients.
    Its gradient is applied `kicks` times along the way.
    """

    def rotate(angle: Array, phase: Array) -> Array:
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return jnp.stack([cos * phase[0] + sin * phase[1], cos * phase[1] - sin * phase[0]])

    step = angle / jnp.maximum(kicks, 1).astype(phase.dtype)

    def leap(_: Array, phase: Array) -> Array:
        position, momentum = rotate(step / 2, phase)
        kick = step * posterior.pull_back(jax.grad(excess)(posterior.white(position)))
        kick *= jnp.minimum(1, _HARDEST_KICK * len(kick) ** 0.5 / jnp.linalg.norm(kick))
        return rotate(step / 2, jnp.stack([position, momentum + kick]))

    return rotate(step * (kicks == 0), lax.fori_loop(0, kicks, leap, phase))


@dataclass(frozen=True)
class SplitHMC(moves.Tuned):
    """A split HMC move of all a predictor's coefficients, through about a quarter turn.

    If the surrogate is good the step is long, and kicks are rare.
    """

    size: int
    branchless: bool

    def random_inputs(self) -> PathInputs:
        return PathInputs.request(self.size)

    def init(self, n: Array) -> AdaptationState:
        return moves.begin_tuning(jnp.zeros(0, n.dtype))  # it has a step size, and no metric

    def step(
        self,
        random: PathInputs,
        conditional: ConditionalTarget,
        moving: Moving,
        tuning: AdaptationState,
    ) -> tuple[Moving, PathInfo]:
        (state, fit), (momentum, accept), layout = moving, random.hmc, conditional.layout
        step = _MOST_KICKS * tuning.step_size
        most = _FIXED_KICKS if self.branchless else _MOST_KICKS
        angle = jnp.minimum(np.pi / 2, most * step) * (0.8 + 0.4 * random.step_size)
        kicks = most if self.branchless else (angle / step + random.length).astype(jnp.int32)

        posterior = _posterior(conditional, state)
        excess = lambda white: log_ratio(conditional.fit(layout.with_white(state, white)), fit)
        start = jnp.stack([posterior.normal(layout.white(state)), momentum])
        end = _turn(posterior, excess, start, angle, kicks)
        fall = ((start - end) * (start + end)).sum() / 2  # in energy, under the surrogate
        normal, fall = choose(
            conditional.uncorrected, (momentum, jnp.zeros_like(fall)), (end[0], fall)
        )

        proposed = layout.with_white(state, posterior.white(normal))
        new = Moving(proposed, conditional.fit(proposed))
        kept, chance = conditional.judge(fall + log_ratio(new.fit, fit), accept)
        # Kicks are cheap beside the terms' paths, so this move aims at a higher acceptance.
        shortfall = jnp.where(conditional.uncorrected, 0, conditional.config.acceptance - chance**2)
        info = PathInfo(shortfall, jnp.array(False), tuning.variance, tuning.variance)
        return choose(kept, new, moving), info
