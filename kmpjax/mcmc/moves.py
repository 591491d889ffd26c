"""Moves: the Markov kernels that make up a sweep, each with its own random numbers and tuning."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from kmpjax.mcmc import adaptation, randomness
from kmpjax.mcmc.adaptation import AdaptationState
from kmpjax.mcmc.hmc import HMCInputs, Trajectory
from kmpjax.mcmc.sampler import Clock

_PATH = 2.0  # the mean length of a trajectory, in the metric's sds
_FIRST_STEP_SIZE = 0.25  # on the short side, since the warm-up learns nothing from rejections


class Move(Protocol):
    """A hashable Markov kernel that changes a part of a state, and leaves its target invariant."""

    def random_inputs(self) -> Any:
        """Return a pytree of `randomness` requests for the random numbers that `step` needs."""

    def init(self, n: Array) -> Any:
        """Return the initial tuning for data of n rows, in the dtype of n."""

    def step(self, random: Any, target: Any, state: Any, tuning: Any) -> tuple[Any, Any]:
        """Return the state after one transition from `state`, and the `info` that `adapt` needs.

        `random` holds the numbers that `random_inputs` requested. The transition leaves `target`
        invariant whatever the `tuning`.
        """

    def adapt(self, tuning: Any, info: Any, clock: Clock) -> Any:
        """Return `tuning` updated by the `info` of the warm-up step that `clock` gives."""


@dataclass(frozen=True)
class InTurn:
    """A move that applies several moves to one target, one after another."""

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
    """A base class for moves that have nothing to tune."""

    def init(self, n: Array) -> None:
        return None

    def adapt(self, tuning: None, info: None, clock: Clock) -> None:
        return None


class PathInputs(NamedTuple):
    """The random numbers of an HMC trajectory whose length and step size are jittered."""

    hmc: HMCInputs
    length: Array
    step_size: Array

    @classmethod
    def request(cls, coordinates: int) -> "PathInputs":
        """Return the `randomness` requests for a trajectory in `coordinates` dimensions."""
        uniform = randomness.uniform()
        return cls(HMCInputs(randomness.normal(coordinates), uniform), uniform, uniform)

    def trajectory(
        self, tuning: AdaptationState, most_steps: Array | float, fixed_steps: int | None
    ) -> Trajectory:
        """Return a trajectory whose step size and length are jittered around those of `tuning`.

        `most_steps` caps the number of leapfrog steps before the jitter. If `fixed_steps` is given,
        the trajectory takes exactly that many.
        """
        steps = jnp.ceil(jnp.minimum(_PATH / tuning.step_size, most_steps) * (0.5 + self.length))
        step_size = tuning.step_size * (0.6 + 0.8 * self.step_size)
        return Trajectory(step_size, tuning.variance, fixed_steps or steps)


class PathInfo(NamedTuple):
    """The report of a move that follows a trajectory, from which the move is tuned."""

    shortfall: Array  # the target acceptance probability minus the actual one
    divergent: Array
    position: Array
    gradient: Array


def begin_tuning(variance: Array) -> AdaptationState:
    """Return a move's initial tuning, with these variances and a short step size."""
    return adaptation.begin(variance, jnp.asarray(_FIRST_STEP_SIZE, variance.dtype))


def tune(tuning: AdaptationState, info: PathInfo, clock: Clock) -> AdaptationState:
    """Return one chain's tuning, updated by the report of a warm-up step."""
    return adaptation.update(tuning, info.position, info.gradient, info.shortfall, clock, None)


def any_divergent(info: Any) -> Array:
    """Return whether any trajectory in a pytree of moves' reports has diverged."""
    paths = jax.tree.leaves(info, is_leaf=lambda node: isinstance(node, PathInfo))
    return jnp.asarray([path.divergent.any() for path in paths], bool).any()


def shared(tunings: list[Any]) -> Any:
    """Return one tuning for a move, pooled from the tunings of several chains."""
    is_state = lambda node: isinstance(node, AdaptationState)
    return jax.tree.map(lambda *states: adaptation.shared(list(states)), *tunings, is_leaf=is_state)


class Tuned:
    """A base for moves that report one path, by which the warm-up tunes their step and metric."""

    adapt = staticmethod(tune)
