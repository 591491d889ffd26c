"""What a sampler is, and the compiled programs that run any of them."""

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
    """How far a chain has come."""

    t: Array  # steps taken
    warmup: Array


class Seed(NamedTuple):
    """A chain's key and the length of its warm-up."""

    key: Leaf  # the fit's raw key data
    path: Leaf  # the numbers that are folded into it: the replicate, the stream and the chain
    warmup: Leaf
    # Whether to give more draws in the same time, each worth less.
    short_paths: Leaf = np.False_


class Counted(Protocol):
    """What every target holds."""

    @property
    def n(self) -> Array:
        """The number of rows, in the sampler's precision."""


Model = TypeVar("Model", bound=Counted, contravariant=True)
State = TypeVar("State")
Tuning = TypeVar("Tuning")


class Sampler(Protocol[Model, State, Tuning]):
    """A pure Markov kernel. It is hashable, and is a static argument of the compiled program."""

    @property
    def branchless(self) -> bool:
        """Whether it runs under vmap."""

    def start_inputs(self, target: Model) -> Any:
        """The requests for the random numbers of `init`."""

    def random_inputs(self, target: Model) -> Any:
        """The requests for the random numbers of a step."""

    def init(self, random: Any, target: Model, seed: Seed) -> tuple[State, Tuning]:
        """A scattered starting state, and the starting tuning."""

    def step(self, random: Any, target: Model, state: State, tuning: Tuning) -> tuple[State, Any]:
        """One transition and what happened in it. It is exact whatever the tuning."""

    def adapt(
        self, target: Model, state: State, tuning: Tuning, info: Any, clock: Clock
    ) -> tuple[State, Tuning]:
        """Tune after a step of the warm-up."""

    def record(self, state: State, tuning: Tuning, info: Any) -> Any:
        """What to keep of a step."""

    def share(self, tunings: list[Tuning]) -> list[Tuning]:
        """Steadier tunings for chains that have warmed up apart. This runs on the host."""


AnySampler = Sampler[Any, Any, Any]


class Chain(NamedTuple, Generic[State, Tuning]):
    state: State
    tuning: Tuning
    key: Leaf  # raw key data
    clock: Clock


def wrap_key(data: Array) -> Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


@brief
def start(
    sampler: Sampler[Model, State, Tuning], target: Model, seed: Seed
) -> tuple[Chain[State, Tuning], None]:
    """Begin a chain."""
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
    """Take `steps` steps."""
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
