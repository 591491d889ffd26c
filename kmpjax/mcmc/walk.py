"""A few steps of random-walk Metropolis in one number, with a step size that the warm-up tunes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kmpjax.mcmc import moves, randomness
from kmpjax.mcmc.adaptation import AdaptationState
from kmpjax.mcmc.moves import PathInfo
from kmpjax.mcmc.sampler import Clock
from kmpjax.runtime.trees import choose

_STEPS = 3  # which make about one independent draw in two
_ACCEPTANCE = 0.44  # the best in one dimension
_LONGEST = 24.0  # step, over the root of n


class WalkInputs(NamedTuple):
    normal: Array
    accept: Array


@dataclass(frozen=True)
class Walk:
    """A base for such moves."""

    def random_inputs(self) -> WalkInputs:
        return WalkInputs(randomness.normal(_STEPS + 1), randomness.uniform(_STEPS + 1))

    def init(self, n: Array) -> AdaptationState:
        return moves.begin_tuning(jnp.zeros(0, n.dtype))

    def walk(
        self,
        log_density: Callable[[Array], Array],
        start: Array,
        random: WalkInputs,
        tuning: AdaptationState,
        n: Array,
    ) -> tuple[Array, PathInfo]:
        """A first step of no length finds the density at the start."""

        def step(
            here: tuple[Array, Array], now: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], Array]:
            (position, height), (jump, uniform) = here, now
            there = position + jump, jnp.nan_to_num(log_density(position + jump), nan=-jnp.inf)
            chance = jnp.exp(jnp.minimum(there[1] - height, 0))
            return choose(uniform < chance, there, here), chance

        jumps = random.normal.at[0].set(0) * tuning.step_size * _LONGEST / jnp.sqrt(n)
        (end, _), chances = lax.scan(
            step, (start, jnp.full_like(start, -jnp.inf)), (jumps, random.accept)
        )
        shortfall = _ACCEPTANCE - chances[1:].mean()
        return end, PathInfo(shortfall, jnp.array(False), tuning.variance, tuning.variance)

    def adapt(self, tuning: AdaptationState, info: PathInfo, clock: Clock) -> AdaptationState:
        return moves.tune(tuning, info, clock)
