"""A few steps of random-walk Metropolis on a scalar, with a step size that the warm-up tunes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from kmpjax.mcmc import moves, randomness
from kmpjax.mcmc.adaptation import AdaptationState
from kmpjax.mcmc.moves import PathInfo
from kmpjax.runtime.trees import choose

_STEPS = 3  # Metropolis steps in a move; two moves make about one independent draw
_ACCEPTANCE = 0.44  # the optimal acceptance rate in one dimension
_LONGEST = 24.0  # the proposal's sd is at most this over sqrt(n)


class WalkInputs(NamedTuple):
    """The random numbers of a random walk: a normal and a uniform for each step."""

    normal: Array
    accept: Array


@dataclass(frozen=True)
class Walk(moves.Tuned):
    """A base class for moves that update one scalar by random-walk Metropolis."""

    def random_inputs(self) -> WalkInputs:
        """Return the requests for the random numbers that `walk` needs."""
        return WalkInputs(randomness.normal(_STEPS + 1), randomness.uniform(_STEPS + 1))

    def init(self, n: Array) -> AdaptationState:
        """Return the initial tuning, which has a step size but no metric, in the dtype of n."""
        return moves.begin_tuning(jnp.zeros(0, n.dtype))

    def walk(
        self,
        log_density: Callable[[Array], Array],
        start: Array,
        random: WalkInputs,
        tuning: AdaptationState,
        n: Array,
    ) -> tuple[Array, PathInfo]:
        """Return the position after a few Metropolis steps from `start`, and a report for `adapt`.

        A first step of length zero evaluates the density at the start.
        """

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
