"""One predictor as the sampler sees it: its blocks of terms, their rows, and their state."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kmpjax.mcmc.surrogate import Moments, Surrogate
from kmpjax.model.arrays import Leaf
from kmpjax.model.groups import Groups
from kmpjax.runtime.trees import entry, lookup
from kmpjax.terms.prior import TermPrior, times


class TermRows(NamedTuple):
    """One term on the real rows. A block's are led by the term."""

    values: Leaf  # (k, n)
    places: Leaf  # (k, n), or None if all k columns are there
    groups: Groups | None  # of those entries, by their places

    def times(self, coefficients: Array) -> Array:
        if self.places is None:
            return coefficients @ self.values
        return _sparse_product(self, coefficients)

    def total(self, coefficients: Array) -> Array:
        """The sum of a block's terms."""
        if self.places is None:
            return coefficients.ravel() @ self.values.reshape(coefficients.size, -1)
        return functools.reduce(
            jnp.add, (entry(self, i).times(a) for i, a in enumerate(coefficients))
        )


def _row_sums(rows: TermRows, coefficients: Array) -> Array:
    # Written out, since XLA's CPU back end is very slow to reduce a short leading axis.
    entries = zip(jnp.unstack(rows.values), jnp.unstack(rows.places), strict=True)
    return functools.reduce(jnp.add, (values * lookup(coefficients, at) for values, at in entries))


def _column_sums(rows: TermRows, slopes: Array) -> tuple[None, Array]:
    assert rows.groups is not None
    return None, rows.groups.totals((rows.values * slopes).ravel())


# Left to itself, JAX would differentiate the gathers into scatter-adds.
_sparse_product = jax.custom_vjp(_row_sums)
_sparse_product.defvjp(lambda rows, at: (_row_sums(rows, at), rows), _column_sums)


class PredictorRows(NamedTuple):
    """A predictor on the real rows."""

    linear: Leaf  # (q, n)
    blocks: tuple[TermRows, ...]
    offset: Leaf  # (n,)


class TermState(NamedTuple):
    """A term's position, the root of its prior there, and its white coefficients."""

    position: Array
    root: Array
    white: Array
    recorded: dict[str, Array]  # beside the coefficients, with their "edf"


class PredictorState(NamedTuple):
    linear: Array  # standard normal a priori
    blocks: tuple[TermState, ...]  # each led by the term


class Block(NamedTuple):
    """Some terms that share the form of their prior, and so one compiled loop."""

    prior: TermPrior
    terms: int
    absorbed: bool = False

    @property
    def size(self) -> int:
        return self.terms * self.prior.size


@dataclass(frozen=True)
class PredictorLayout:
    """The coefficients lie in this order: the linear ones, and then each block's."""

    linear: int
    blocks: tuple[Block, ...]  # an absorbed one is last, and is one term

    @property
    def absorbed(self) -> int:
        """The number of absorbed coefficients."""
        return sum(block.size for block in self.blocks if block.absorbed)

    @property
    def width(self) -> int:
        """How many of them belong to one level."""
        return self.blocks[-1].prior.width if self.absorbed else 1

    @property
    def size(self) -> int:
        return self.linear + sum(block.size for block in self.blocks)

    def split(self, values: Array) -> Iterator[Array]:
        """The linear part of an array led by the coefficient, and then each block's, by term.

        The array may stop short of the absorbed block.
        """
        yield values[: self.linear]
        start = self.linear
        for block in self.blocks:
            if start < len(values):
                yield values[start : start + block.size].reshape(block.terms, -1, *values.shape[1:])
            start += block.size

    def white(self, state: PredictorState) -> Array:
        return jnp.concatenate([state.linear, *(terms.white.ravel() for terms in state.blocks)])

    def with_white(self, state: PredictorState, white: Array) -> PredictorState:
        linear, *rest = self.split(white)
        blocks = (old._replace(white=new) for old, new in zip(state.blocks, rest, strict=True))
        return PredictorState(linear, tuple(blocks))

    def coefficients(self, state: PredictorState) -> Array:
        blocks = (jax.vmap(times)(terms.root, terms.white) for terms in state.blocks)
        return jnp.concatenate([state.linear, *(block.ravel() for block in blocks)])

    def whiten(self, state: PredictorState, surrogate: Surrogate) -> tuple[Array, Array]:
        """The surrogate's `columns` and `levels`, for the white coefficients."""
        linear, *rest = self.split(surrogate.columns)
        blocks = (
            lax.collapse(jax.vmap(times)(terms.root.mT, columns), 0, 2)
            for terms, columns in zip(state.blocks, rest, strict=False)
        )
        return jnp.vstack([linear, *blocks]), self.white_levels(state, surrogate)

    def white_levels(self, state: PredictorState, surrogate: Surrogate) -> Array:
        if not self.absorbed:
            return surrogate.levels
        return times(entry(state.blocks[-1].root, 0).T, surrogate.levels)

    def eta(self, design: PredictorRows, coefficients: Array) -> Array:
        linear, *rest = self.split(coefficients)
        terms = (rows.total(block) for rows, block in zip(design.blocks, rest, strict=True))
        return sum(terms, design.offset + linear @ design.linear)

    def surrogate(
        self, design: PredictorRows, weights: Array, scores: Array, reference: Array
    ) -> Surrogate:
        """The surrogate with these weights and scores for the rows of a dense design."""
        dense = (jnp.concatenate(rows.values) for rows in design.blocks if rows.groups is None)
        X, width = jnp.vstack([design.linear, *dense]), self.width
        sums = jnp.zeros((self.absorbed, len(X) + width + 1), X.dtype)
        if self.absorbed:
            values, _, groups = entry(design.blocks[-1], 0)
            assert groups is not None
            rows = jnp.vstack([X * weights, values * weights, scores]).T
            sums = groups.totals(lax.collapse(values[..., None] * rows, 0, 2))
        mass = sums[:, len(X) : -1].reshape(width, self.absorbed // width, width).swapaxes(1, 2)
        moments = Moments(X * weights @ X.T, sums[:, : len(X)], mass)
        return Surrogate.of(moments, jnp.concatenate([X @ scores, sums[:, -1]]), reference)
