"""The interface of a sampler, and the compiled programs that start and advance any sampler."""

from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.mcmc import randomness
from kmpjax.model.arrays import Leaf
from kmpjax.runtime.programs import brief
from kmpjax.runtime.trees import choose


class Clock(NamedTuple):
    """The number of steps that a chain has taken, and the length of its warm-up."""

    t: Array
    warmup: Array


class Seed(NamedTuple):
    """The inputs that start a chain, such as its random key and the length of its warm-up."""

    key: Leaf  # the fit's raw key data
    path: Leaf  # the numbers that are folded into it: the replicate, the stream and the chain
    warmup: Leaf
    # Whether to shorten the trajectories, which gives more draws in the same time, each worth less.
    short_paths: Leaf = np.False_


class Counted(Protocol):
    """A sampler's target, of which the common code needs only the number of rows."""

    @property
    def n(self) -> Array:
        """The number of rows of the data, as a float in the sampler's precision."""


Model = TypeVar("Model", bound=Counted, contravariant=True)
State = TypeVar("State")
Tuning = TypeVar("Tuning")


class Sampler(Protocol[Model, State, Tuning]):
    """A pure Markov kernel. It is hashable, and is a static argument of the compiled program."""

    @property
    def branchless(self) -> bool:
        """Whether the sampler runs under `vmap`, and so must avoid branches."""

    def start_inputs(self, target: Model) -> Any:
        """Return a pytree of requests for the random numbers that `init` needs on `target`."""

    def random_inputs(self, target: Model) -> Any:
        """Return a pytree of requests for the random numbers that `step` needs on `target`."""

    def init(self, random: Any, target: Model, seed: Seed) -> tuple[State, Tuning]:
        """Return a randomly dispersed initial state for `target`, and the initial tuning.

        `random` holds the numbers that `start_inputs` requested, and `seed` the chain's settings.
        """

    def step(self, random: Any, target: Model, state: State, tuning: Tuning) -> tuple[State, Any]:
        """Return the state after one transition from `state`, and `info` about that transition.

        `random` holds the numbers that `random_inputs` requested. The transition leaves `target`
        invariant whatever the `tuning`.
        """

    def adapt(
        self, target: Model, state: State, tuning: Tuning, info: Any, clock: Clock
    ) -> tuple[State, Tuning]:
        """Return the state and the tuning, adapted to `target` after one step of the warm-up.

        `state` and `info` are what `step` returned, and `clock` says which step that was.
        """

    def record(self, state: State, tuning: Tuning, info: Any) -> Any:
        """Return the pytree to store as a draw, from a step's new `state`, `tuning` and `info`."""

    def share(self, tunings: list[Tuning]) -> list[Tuning]:
        """Return a less noisy tuning for each chain, from the `tunings` that they found separately.

        This runs on the host.
        """


AnySampler = Sampler[Any, Any, Any]


class Chain(NamedTuple, Generic[State, Tuning]):
    """All that a Markov chain needs in order to continue: its state, tuning, key and clock."""

    state: State
    tuning: Tuning
    key: Leaf  # raw key data
    clock: Clock


def wrap_key(data: Array) -> Array:
    """Return the Threefry key that has this raw key data, whatever JAX's default generator is."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")


@brief
def start(
    sampler: Sampler[Model, State, Tuning], target: Model, seed: Seed
) -> tuple[Chain[State, Tuning], None]:
    """Return a new chain on `target`, started from `seed`, and no output."""
    fold = lambda key, i: (jax.random.fold_in(key, i), None)
    key, _ = lax.scan(fold, wrap_key(seed.key), seed.path)
    requests = sampler.start_inputs(target)
    supply = randomness.draw(key, requests, target.n.dtype)
    state, tuning = sampler.init(randomness.deal(supply, requests), target, seed)
    clock = Clock(jnp.zeros_like(seed.warmup), seed.warmup)
    return Chain(state, tuning, jax.random.key_data(key), clock), None


def advance(
    sampler: Sampler[Model, State, Tuning], steps: int, target: Model, chain: Chain[State, Tuning]
) -> tuple[Chain[State, Tuning], Any]:
    """Return the chain after `steps` steps, and their record. Steps in the warm-up also adapt."""
    key, (first, warmup) = wrap_key(chain.key), chain.clock
    times = first + jnp.arange(steps, dtype=first.dtype)
    requests = sampler.random_inputs(target)
    # Times 0 and 1 would give the keys that the start drew from.
    at = lambda t: randomness.draw(jax.random.fold_in(key, t + 2), requests, target.n.dtype)

    def step(
        carry: tuple[State, Tuning], now: tuple[Array, randomness.Supply]
    ) -> tuple[tuple[State, Tuning], Any]:
        (state, tuning), (t, supply) = carry, now
        state, info = sampler.step(randomness.deal(supply, requests), target, state, tuning)
        record = sampler.record(state, tuning, info)
        adapted = lambda: sampler.adapt(target, state, tuning, info, Clock(t, warmup))
        if sampler.branchless:  # a branch would make a GPU wait for the host
            return choose(t < warmup, adapted(), (state, tuning)), record
        return lax.cond(t < warmup, adapted, lambda: (state, tuning)), record

    carry = chain.state, chain.tuning
    (state, tuning), record = lax.scan(step, carry, (times, jax.vmap(at)(times)))
    return Chain(state, tuning, chain.key, Clock(first + steps, warmup)), record
