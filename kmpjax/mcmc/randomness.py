"""Random numbers that a Markov kernel requests in advance.

A kernel asks for its numbers with a pytree of requests, and gets that tree back with arrays in it.
They are all cut from two flat arrays, since a few large draws are much faster than many small ones.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


@dataclasses.dataclass(frozen=True)
class _Request:
    law: str  # a field of `Supply`
    shape: tuple[int, ...]


def normal(*shape: int) -> Any:
    """Return a request for standard normal numbers of this shape."""
    return _Request("normal", shape)


def uniform(*shape: int) -> Any:
    """Return a request for numbers of this shape that are uniform on (0, 1)."""
    return _Request("uniform", shape)


def repeated(requests: Any, count: int) -> Any:
    """Return a pytree of requests, each repeated `count` times along a new first axis."""
    return jax.tree.map(lambda request: _Request(request.law, (count, *request.shape)), requests)


class Supply(NamedTuple):
    """All the random numbers of one step, as one flat array for each distribution."""

    normal: Array
    uniform: Array


def draw(key: Array, requests: Any, dtype: Any) -> Supply:
    """Return exactly as many normal and uniform numbers as a pytree of requests needs."""

    def count(law: str) -> int:
        return sum(math.prod(r.shape) for r in jax.tree.leaves(requests) if r.law == law)

    first, second = jax.random.split(key)
    return Supply(
        jax.random.normal(first, (count("normal"),), dtype),
        jax.random.uniform(second, (count("uniform"),), dtype, jnp.finfo(dtype).tiny),
    )


def deal(supply: Supply, requests: Any) -> Any:
    """Return the pytree of requests with each replaced by its own slice of the `supply`."""
    dealt = dict.fromkeys(Supply._fields, 0)

    def meet(request: _Request) -> Array:
        start = dealt[request.law]
        dealt[request.law] += math.prod(request.shape)
        return getattr(supply, request.law)[start : dealt[request.law]].reshape(request.shape)

    return jax.tree.map(meet, requests)
