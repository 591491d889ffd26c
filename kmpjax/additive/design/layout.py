"""One predictor on a device: the layout of its coefficients, its design and its state."""

import functools
from collections.abc import Iterator, Sequence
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
    """One term's design matrix on the rows of the data, either dense or sparse.

    For a block of terms, each array has a leading axis over the terms.
    """

    values: Leaf  # (k, n)
    places: Leaf  # (k, n): the column of each value, or None if the design is dense
    groups: Groups | None  # the values, grouped by their columns

    def times(self, coefficients: Array) -> Array:
        """Return one term's value at each row, given its coefficients: (n,)."""
        if self.places is None:
            return coefficients @ self.values
        return _sparse_product(self, coefficients)

    def total(self, coefficients: Array) -> Array:
        """Return the sum of a block's terms at each row, given coefficients of (terms, size)."""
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
    """A predictor's design matrix and offset, on the rows of the data."""

    linear: Leaf  # (q, n)
    blocks: tuple[TermRows, ...]
    offset: Leaf  # (n,)


class TermState(NamedTuple):
    """A term's position, the root of its prior covariance there, and its white coefficients.

    The position sets the prior's scales. The white (non-centred) coefficients are standard normal a
    priori, and the root times them gives the term's coefficients.
    """

    position: Array
    root: Array
    white: Array
    recorded: dict[str, Array]  # values that a draw stores beside the coefficients, such as "edf"


class PredictorState(NamedTuple):
    """The sampler's state of one predictor: its linear coefficients and its blocks of terms."""

    linear: Array  # standard normal a priori
    blocks: tuple[TermState, ...]  # each array has a leading axis over the terms

    @property
    def roots(self) -> list[Array]:
        """The roots of the terms' priors, for each block."""
        return [terms.root for terms in self.blocks]


class Block(NamedTuple):
    """A group of terms that share the form of their prior, and so one compiled loop."""

    prior: TermPrior
    terms: int
    absorbed: bool = False

    @property
    def size(self) -> int:
        """The number of coefficients in all the block's terms."""
        return self.terms * self.prior.size


@dataclass(frozen=True)
class PredictorLayout:
    """The order of a predictor's coefficients: first the linear ones, and then each block's."""

    linear: int
    blocks: tuple[Block, ...]  # an absorbed one is last, and is one term

    @property
    def absorbed(self) -> int:
        """The number of coefficients of the absorbed random term, or zero if there is none."""
        return sum(block.size for block in self.blocks if block.absorbed)

    @property
    def width(self) -> int:
        """The number of coefficients in one level of the absorbed term, or one if there is none."""
        return self.blocks[-1].prior.width if self.absorbed else 1

    @property
    def size(self) -> int:
        """The number of the predictor's coefficients, including their padding."""
        return self.linear + sum(block.size for block in self.blocks)

    def split(self, values: Array) -> Iterator[Array]:
        """Yield the linear part of an array, and then each block's part as (terms, size, ...).

        The array's first axis runs over the coefficients. It may stop short of the absorbed block.
        """
        yield values[: self.linear]
        start = self.linear
        for block in self.blocks:
            if start < len(values):
                yield values[start : start + block.size].reshape(block.terms, -1, *values.shape[1:])
            start += block.size

    def white(self, state: PredictorState) -> Array:
        """Return all the white coefficients of a state, as one vector."""
        return jnp.concatenate([state.linear, *(terms.white.ravel() for terms in state.blocks)])

    def with_white(self, state: PredictorState, white: Array) -> PredictorState:
        """Return the state with its white coefficients replaced by those in one vector."""
        linear, *rest = self.split(white)
        blocks = (old._replace(white=new) for old, new in zip(state.blocks, rest, strict=True))
        return PredictorState(linear, tuple(blocks))

    def coefficients(self, state: PredictorState) -> Array:
        """Return a state's coefficients as one vector, with each term's root applied."""
        blocks = (jax.vmap(times)(terms.root, terms.white) for terms in state.blocks)
        return jnp.concatenate([state.linear, *(block.ravel() for block in blocks)])

    def times(self, roots: Sequence[Leaf], values: Leaf) -> Leaf:
        """Return values that are led by the coefficient, times each block's roots."""
        linear, *rest = self.split(values)
        blocks = (times(*each) for each in zip(roots, rest, strict=False))
        merged = (block.reshape(-1, *values.shape[1:]) for block in blocks)
        return values.__array_namespace__().concat([linear, *merged])

    def white_levels(self, roots: Sequence[Leaf], surrogate: Surrogate) -> Leaf:
        """Return the surrogate's `levels` in terms of the absorbed term's white coefficients."""
        return times(roots[-1][0].T, surrogate.levels) if self.absorbed else surrogate.levels

    def eta(self, design: PredictorRows, coefficients: Array) -> Array:
        """Return the linear predictor at each row, including the offset: (n,)."""
        linear, *rest = self.split(coefficients)
        terms = (rows.total(block) for rows, block in zip(design.blocks, rest, strict=True))
        return sum(terms, design.offset + linear @ design.linear)

    def surrogate(
        self, design: PredictorRows, weights: Array, scores: Array, reference: Array
    ) -> Surrogate:
        """Return the surrogate about `reference`, from each row's weight and score there.

        The design must be dense, except for the absorbed term.
        """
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
