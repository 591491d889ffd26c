"""What a sampler is, and the compiled programs that run any of them."""

from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.model.cells import AnyArray
from kmpjax.paper.gaussian.target import Draw
from kmpjax.paper.samplers.active_set import ActiveSet
from kmpjax.runtime.programs import brief
from kmpjax.runtime.trees import choose


class RandomInputs(NamedTuple):
    """The random numbers of one step. Drawing a whole chunk of them at once is much faster."""

    normal: Array
    uniform: Array


class Info(NamedTuple):
    """What happened in a step."""

    acceptance: Array
    divergent: Array
    outside: Array  # (slots, terms): the proposed xi that broke the bound


class Clock(NamedTuple):
    """How far a chain has come."""

    t: Array  # steps taken
    warmup: Array


class Seed(NamedTuple):
    """What sets a chain off."""

    key: AnyArray  # the fit's raw key data
    path: AnyArray  # the replicate, K and chain
    warmup: AnyArray
    short_paths: AnyArray = (
        np.False_
    )  # whether to give more draws in the same time, each worth less


class Record(NamedTuple):
    """What `fit` keeps of a step."""

    draw: Draw
    divergent: AnyArray
    active: AnyArray  # how many coefficients press on the bound

    @classmethod
    def of(cls, draw: Draw, active_set: ActiveSet, info: Info) -> "Record":
        return cls(draw, info.divergent, active_set.active.sum(dtype=jnp.int32))


class Counted(Protocol):
    """What every target holds."""

    @property
    def n(self) -> AnyArray:
        """The number of rows, in the sampler's precision."""


Model = TypeVar("Model", bound=Counted, contravariant=True)
State = TypeVar("State")
Tuning = TypeVar("Tuning")


class Sampler(Protocol[Model, State, Tuning]):
    """A pure Markov kernel. It is hashable, and is a static argument of the compiled program."""

    @property
    def vectorised(self) -> bool:
        """Whether it runs under vmap."""

    def random_shapes(self, target: Model) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shapes of a step's normal and uniform numbers. Slots lead, so padding moves none."""

    def init(self, random: RandomInputs, target: Model, seed: Seed) -> tuple[State, Tuning]:
        """A scattered starting state, and the starting tuning."""

    def step(
        self, random: RandomInputs, target: Model, state: State, tuning: Tuning
    ) -> tuple[State, Any]:
        """One transition and what happened in it. It is exact whatever the tuning."""

    def adapt(
        self, target: Model, state: State, tuning: Tuning, info: Any, clock: Clock
    ) -> tuple[State, Tuning]:
        """Tune after a step of the warm-up."""

    def record(self, state: State, tuning: Tuning, info: Any) -> Any:
        """What to keep of a step."""


AnySampler = Sampler[Any, Any, Any]


class Chain(NamedTuple, Generic[State, Tuning]):
    state: State
    tuning: Tuning
    key: Array  # raw key data
    clock: Clock


def wrap_key(data: AnyArray) -> Array:
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def draw_random_inputs(sampler: AnySampler, target: Counted, key: Array) -> RandomInputs:
    normal, uniform = sampler.random_shapes(target)
    first, second = jax.random.split(key)
    dtype = target.n.dtype
    tiny = jnp.finfo(dtype).tiny
    return RandomInputs(
        jax.random.normal(first, normal, dtype), jax.random.uniform(second, uniform, dtype, tiny)
    )


@brief
def start(
    sampler: Sampler[Model, State, Tuning], target: Model, seed: Seed
) -> tuple[Chain[State, Tuning], None]:
    """Begin a chain."""
    fold = lambda key, i: (jax.random.fold_in(key, i), None)
    key, _ = lax.scan(fold, wrap_key(seed.key), seed.path)
    state, tuning = sampler.init(draw_random_inputs(sampler, target, key), target, seed)
    clock = Clock(jnp.zeros_like(seed.warmup), seed.warmup)
    return Chain(state, tuning, jax.random.key_data(key), clock), None


def advance(
    sampler: Sampler[Model, State, Tuning], steps: int, target: Model, chain: Chain[State, Tuning]
) -> tuple[Chain[State, Tuning], Any]:
    """Take `steps` steps."""
    key, (first, warmup) = wrap_key(chain.key), chain.clock
    times = first + jnp.arange(steps, dtype=first.dtype)
    # Times 0 and 1 would give the keys that the start drew from.
    at = lambda t: draw_random_inputs(sampler, target, jax.random.fold_in(key, t + 2))

    def step(
        carry: tuple[State, Tuning], now: tuple[Array, RandomInputs]
    ) -> tuple[tuple[State, Tuning], Any]:
        (state, tuning), (t, random) = carry, now
        state, info = sampler.step(random, target, state, tuning)
        record = sampler.record(state, tuning, info)
        adapted = lambda: sampler.adapt(target, state, tuning, info, Clock(t, warmup))
        if sampler.vectorised:  # a branch would make a GPU wait for the host
            return choose(t < warmup, adapted(), (state, tuning)), record
        return lax.cond(t < warmup, adapted, lambda: (state, tuning)), record

    carry = chain.state, chain.tuning
    (state, tuning), record = lax.scan(step, carry, (times, jax.vmap(at)(times)))
    return Chain(state, tuning, chain.key, Clock(first + steps, warmup)), record
