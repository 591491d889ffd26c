"""The diagnostics and the draw that the samplers of `fit` report for each step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kmpjax.model.arrays import Leaf
from kmpjax.paper.gaussian.target import Draw
from kmpjax.paper.samplers.active_set import ActiveSet


class Info(NamedTuple):
    """The diagnostics of one sampler step, which the warm-up adapts to."""

    acceptance: Array
    divergent: Array
    outside: Array  # (slots, terms): the proposed xi that broke the bound


class Record(NamedTuple):
    """The part of one sampler step that `fit` stores."""

    draw: Draw
    divergent: Leaf
    active: Leaf  # how many coefficients press on the bound

    @classmethod
    def of(cls, draw: Draw, active_set: ActiveSet, info: Info) -> "Record":
        """Return the record of a step, from its draw, its active set and its diagnostics."""
        return cls(draw, info.divergent, active_set.active.sum(dtype=jnp.int32))
