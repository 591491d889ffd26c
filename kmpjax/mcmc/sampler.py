"""What a sampler is, and the compiled program that runs any of them."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from kmpjax.gaussian.target import Draw
from kmpjax.gaussian.tiles import Layout
from kmpjax.model.cells import AnyArray


class RandomInputs(NamedTuple):
    """The random numbers of one step. Drawing a whole chunk of them at once is much faster."""

    normal: Array
    uniform: Array


class Info(NamedTuple):
    """What happened in a step."""

    acceptance: Array
    divergent: Array
    outside: Array  # (slots, terms): the proposed xi that broke the bound


class Sampler(Protocol):
    """A pure Markov kernel. It is hashable, and is a static argument of the compiled program."""

    @property
    def layout(self) -> Layout: ...

    def random_shapes(self, target: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shapes of a step's normal and uniform numbers. Slots lead, so padding moves none."""

    def init(self, random: RandomInputs, target: Any) -> tuple[Any, Any]:
        """A scattered starting state, and the starting tuning."""

    def step(self, random: RandomInputs, target: Any, state: Any, tuning: Any) -> tuple[Any, Info]:
        """One transition, which leaves the posterior invariant whatever the tuning."""

    def adapt(
        self, target: Any, state: Any, tuning: Any, info: Info, t: Array, warmup: Array
    ) -> tuple[Any, Any]:
        """Tune after step `t` of the warm-up."""

    def draw(self, target: Any, state: Any) -> Draw:
        """What to record of a state."""


class Chain(NamedTuple):
    state: Any
    tuning: Any
    key: Array  # raw key data, for this replicate, K and chain
    t: Array  # steps taken
    warmup: Array


class Record(NamedTuple):
    draw: Draw
    divergent: AnyArray


def draw_random_inputs(sampler: Sampler, target: Any, key: Array) -> RandomInputs:
    normal, uniform = sampler.random_shapes(target)
    first, second = jax.random.split(key)
    dtype = target.n.dtype
    tiny = jnp.finfo(dtype).tiny
    return RandomInputs(
        jax.random.normal(first, normal, dtype), jax.random.uniform(second, uniform, dtype, tiny)
    )


def start(sampler: Sampler, target: Any, seed: tuple[Array, Array, Array]) -> tuple[Chain, None]:
    """Begin a chain. `seed` is the root key, the path (replicate, K, chain) and the warm-up."""
    data, path, warmup = seed
    root = jax.random.wrap_key_data(data, impl="threefry2x32")
    key, _ = lax.scan(lambda key, i: (jax.random.fold_in(key, i), None), root, path)
    state, tuning = sampler.init(draw_random_inputs(sampler, target, key), target)
    return Chain(state, tuning, jax.random.key_data(key), jnp.zeros_like(warmup), warmup), None


def advance(sampler: Sampler, steps: int, target: Any, chain: Chain) -> tuple[Chain, Record]:
    """Take `steps` steps."""
    key = jax.random.wrap_key_data(chain.key, impl="threefry2x32")
    times = chain.t + jnp.arange(steps, dtype=chain.t.dtype)
    # Times 0 and 1 would give the keys that the start drew from.
    random = jax.vmap(
        lambda t: draw_random_inputs(sampler, target, jax.random.fold_in(key, t + 2))
    )(times)

    def step(carry: tuple[Any, Any], now: tuple[Array, RandomInputs]) -> tuple[Any, Record]:
        (state, tuning), (t, random) = carry, now
        state, info = sampler.step(random, target, state, tuning)
        record = Record(sampler.draw(target, state), info.divergent)
        adapted = lambda: sampler.adapt(target, state, tuning, info, t, chain.warmup)
        return lax.cond(t < chain.warmup, adapted, lambda: (state, tuning)), record

    (state, tuning), record = lax.scan(step, (chain.state, chain.tuning), (times, random))
    return chain._replace(state=state, tuning=tuning, t=chain.t + steps), record
