"""One predictor as the sampler sees it: its blocks of terms, their rows, and their state."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.mcmc.surrogate import Moments, Surrogate
from kmpjax.model.cells import AnyArray
from kmpjax.runtime.trees import entry, lookup
from kmpjax.terms.smooth.move import Block, Levels, TermState


class Columns(NamedTuple):
    """One term on the real rows. A block's are led by the term."""

    values: AnyArray  # (k, n)
    places: AnyArray  # (k, n), or None if all k columns are there

    def times(self, coefficients: Array) -> Array:
        if self.places is None:
            return coefficients @ self.values
        # Written out, since XLA's CPU back end is very slow to reduce a short leading axis.
        each = zip(jnp.unstack(self.values), jnp.unstack(self.places), strict=True)
        return functools.reduce(jnp.add, (values * lookup(coefficients, at) for values, at in each))

    def total(self, coefficients: Array) -> Array:
        """The sum of a block's terms."""
        if self.places is None:
            return coefficients.ravel() @ jax.lax.collapse(self.values, 0, 2)
        return functools.reduce(
            jnp.add, (entry(self, i).times(a) for i, a in enumerate(coefficients))
        )


class Design(NamedTuple):
    """A predictor on the real rows."""

    linear: AnyArray  # (q, n)
    blocks: tuple[Columns, ...]
    offset: AnyArray  # (n,)


class PredictorTarget(NamedTuple):
    priors: tuple[Any, ...]  # for each block, and led by the term
    surrogate: Surrogate
    reference: AnyArray  # the coefficients about which the surrogate was made
    design: Design | None  # None where the surrogate is the likelihood
    flattening: AnyArray  # the chance that a term moves under a flattened surrogate


class PredictorState(NamedTuple):
    linear: Array  # standard normal a priori
    blocks: tuple[TermState, ...]


@dataclass(frozen=True)
class Layout:
    """The coefficients lie in this order: the linear ones, and then each block's."""

    linear: int
    blocks: tuple[Block, ...]  # an absorbed one is last

    @property
    def absorbed(self) -> int:
        return sum(b.size for b in self.blocks if isinstance(b, Levels) and b.absorbed)

    @property
    def size(self) -> int:
        return self.linear + sum(block.count * block.size for block in self.blocks)

    @property
    def terms(self) -> int:
        return sum(block.count for block in self.blocks)

    def split(self, values: AnyArray) -> Iterator[AnyArray]:
        """The linear part of an array led by the coefficient, and then each block's, by term."""
        yield values[: (start := self.linear)]
        for block in self.blocks:
            if start < len(values):
                part = values[start : (start := start + block.count * block.size)]
                yield part.reshape(block.count, block.size, *values.shape[1:])

    def white(self, state: PredictorState) -> Array:
        return jnp.concatenate([state.linear, *(each.white.ravel() for each in state.blocks)])

    def with_white(self, state: PredictorState, white: Array) -> PredictorState:
        linear, *rest = self.split(white)
        blocks = (old._replace(white=new) for old, new in zip(state.blocks, rest, strict=True))
        return PredictorState(linear, tuple(blocks))

    def coefficients(self, state: PredictorState) -> Array:
        each = zip(self.blocks, state.blocks, strict=True)
        return jnp.concatenate([state.linear, *(b.times(s.root, s.white).ravel() for b, s in each)])

    def whiten(self, state: PredictorState, columns: Array) -> Array:
        """The surrogate's columns for the white coefficients."""
        linear, *rest = self.split(columns)
        each = zip(self.blocks, state.blocks, rest, strict=False)
        return jnp.vstack(
            [linear, *(jax.lax.collapse(b.whiten(s.root, c), 0, 2) for b, s, c in each)]
        )

    def eta(self, design: Any, coefficients: Array) -> Array:
        linear, *rest = self.split(coefficients)
        terms = (columns.total(own) for columns, own in zip(design.blocks, rest, strict=True))
        return sum(terms, design.offset + linear @ design.linear)

    def surrogate(
        self, design: Design, weights: Array, scores: Array, reference: Array
    ) -> Surrogate:
        """The surrogate with these weights and scores for the rows of a dense design."""
        dense = (
            jax.lax.collapse(each.values, 0, 2) for each in design.blocks if each.places is None
        )
        X = jnp.vstack([design.linear, *dense])
        sums: AnyArray = np.zeros((0, len(X) + 2), X.dtype)
        if self.absorbed:
            rows = jnp.vstack([X * weights, weights, scores]).T
            sums = jax.ops.segment_sum(rows, design.blocks[-1].places.ravel(), self.absorbed)
        moments = Moments(X * weights @ X.T, sums[:, :-2], sums[:, -2])
        return Surrogate.of(moments, jnp.concatenate([X @ scores, sums[:, -1]]), reference)
