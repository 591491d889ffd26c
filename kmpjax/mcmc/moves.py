"""Moves, of which a sweep is made. Each has its own random numbers and its own tuning."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from kmpjax.mcmc import adaptation, randomness
from kmpjax.mcmc.adaptation import AdaptationState
from kmpjax.mcmc.hmc import HMCInputs, Trajectory
from kmpjax.mcmc.sampler import Clock

_PATH = 2.0  # the mean length of a path, in the metric's sds
_FIRST_STEP_SIZE = 0.25  # on the short side, since a warm-up that is refused learns nothing


class Move(Protocol):
    """A hashable Markov kernel that changes a part of a state, and leaves its target invariant."""

    def random_inputs(self) -> Any:
        """The requests for the random numbers of a step."""

    def init(self, n: Array) -> Any:
        """The starting tuning, for data of n rows. It has the precision of n."""

    def step(self, random: Any, target: Any, state: Any, tuning: Any) -> tuple[Any, Any]:
        """The new state, and what `adapt` needs to know. It is exact whatever the tuning."""

    def adapt(self, tuning: Any, info: Any, clock: Clock) -> Any:
        """Tune after a step of the warm-up."""


@dataclass(frozen=True)
class InTurn:
    """Several moves on one target, as one move."""

    moves: tuple[Move, ...]

    def random_inputs(self) -> Any:
        return tuple(move.random_inputs() for move in self.moves)

    def init(self, n: Array) -> Any:
        return tuple(move.init(n) for move in self.moves)

    def step(self, random: Any, target: Any, state: Any, tuning: Any) -> tuple[Any, Any]:
        infos = []
        for move, numbers, tuned in zip(self.moves, random, tuning, strict=True):
            state, info = move.step(numbers, target, state, tuned)
            infos.append(info)
        return state, tuple(infos)

    def adapt(self, tuning: Any, info: Any, clock: Clock) -> Any:
        parts = zip(self.moves, tuning, info, strict=True)
        return tuple(move.adapt(tuned, seen, clock) for move, tuned, seen in parts)


class Untuned:
    """A base for moves that have nothing to tune."""

    def init(self, n: Array) -> None:
        return None

    def adapt(self, tuning: None, info: None, clock: Clock) -> None:
        return None


class PathInputs(NamedTuple):
    """The random numbers of a path whose length and step size are jittered."""

    hmc: HMCInputs
    length: Array
    step_size: Array

    @classmethod
    def request(cls, coordinates: int) -> "PathInputs":
        uniform = randomness.uniform()
        return cls(HMCInputs(randomness.normal(coordinates), uniform), uniform, uniform)

    def trajectory(
        self, tuning: AdaptationState, most_steps: Array | float, fixed_steps: int | None
    ) -> Trajectory:
        steps = jnp.ceil(jnp.minimum(_PATH / tuning.step_size, most_steps) * (0.5 + self.length))
        step_size = tuning.step_size * (0.6 + 0.8 * self.step_size)
        return Trajectory(step_size, tuning.variance, fixed_steps or steps)


class PathInfo(NamedTuple):
    """What a move that follows a path reports."""

    shortfall: Array  # of its chance of acceptance, below the aim
    divergent: Array
    position: Array
    gradient: Array


def begin_tuning(variance: Array) -> AdaptationState:
    return adaptation.begin(variance, jnp.asarray(_FIRST_STEP_SIZE, variance.dtype))


def tune(tuning: AdaptationState, info: PathInfo, clock: Clock) -> AdaptationState:
    return adaptation.update(tuning, info.position, info.gradient, info.shortfall, clock, None)


def any_divergent(info: Any) -> Array:
    """Whether any path in a pytree of reports has diverged."""
    paths = jax.tree.leaves(info, is_leaf=lambda node: isinstance(node, PathInfo))
    return jnp.asarray([path.divergent.any() for path in paths], bool).any()


def shared(tunings: list[Any]) -> Any:
    """One tuning of a move, from those of several chains."""
    is_state = lambda node: isinstance(node, AdaptationState)
    return jax.tree.map(lambda *states: adaptation.shared(list(states)), *tunings, is_leaf=is_state)
