"""What the samplers of `fit` report of a step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kmpjax.model.arrays import Leaf
from kmpjax.paper.gaussian.target import Draw
from kmpjax.paper.samplers.active_set import ActiveSet


class Info(NamedTuple):
    """What happened in a step."""

    acceptance: Array
    divergent: Array
    outside: Array  # (slots, terms): the proposed xi that broke the bound


class Record(NamedTuple):
    """What `fit` keeps of a step."""

    draw: Draw
    divergent: Leaf
    active: Leaf  # how many coefficients press on the bound

    @classmethod
    def of(cls, draw: Draw, active_set: ActiveSet, info: Info) -> "Record":
        return cls(draw, info.divergent, active_set.active.sum(dtype=jnp.int32))
