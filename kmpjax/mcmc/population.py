"""Many short chains on one target, which take their steps together and share their adaptation.

Each of the user's chains is a *superchain*: some subchains that share its starting point and then
move independently. That is the design that nested R-hat needs (Margossian and others).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from kmpjax.mcmc.sampler import AnySampler, Chain, Counted, Seed, advance, start, wrap_key
from kmpjax.runtime.programs import brief

AXIS = "chains"


@brief
def start_population(
    sampler: AnySampler, subchains: int, target: Counted, seeds: Seed
) -> tuple[Chain[Any, Any], None]:
    """Return `subchains` chains from each seed, along one leading axis, and no output.

    The axis has length seeds * subchains, and the subchains of one seed are adjacent.
    """

    def superchain(seed: Seed) -> Chain[Any, Any]:
        chain, _ = start(sampler, target, seed)
        # Counting down keeps these keys apart from those that the start drew from.
        key_of = lambda i: jax.random.key_data(jax.random.fold_in(wrap_key(chain.key), ~i))
        return jax.vmap(lambda i: chain._replace(key=key_of(i)))(
            jnp.arange(subchains, dtype=jnp.uint32)
        )

    return jax.tree.map(lambda a: lax.collapse(a, 0, 2), jax.vmap(superchain)(seeds)), None


def advance_population(
    sampler: AnySampler, steps: int, target: Counted, chains: Chain[Any, Any]
) -> tuple[Chain[Any, Any], Any]:
    """Return the chains after `steps` steps, and a record with leading axes (chains, steps)."""
    return jax.vmap(functools.partial(advance, sampler, steps, target), axis_name=AXIS)(chains)
