"""Each row's log likelihood and its derivatives, computed on a device for use on the host."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.data.rows import padded_size
from kmpjax.families.base import AbstractFamily
from kmpjax.families.likelihood import Likelihood
from kmpjax.families.numerics import information
from kmpjax.families.observations import Observations
from kmpjax.runtime.plans import Job, Plan
from kmpjax.runtime.programs import brief
from kmpjax.runtime.trees import cast


class Derivatives(NamedTuple):
    """Each row's log likelihood, and its derivatives in each of the family's k arguments."""

    value: np.ndarray  # (n,)
    scores: np.ndarray  # (k, n)
    weights: np.ndarray  # (k, n): the size of the second derivative


@functools.partial(jax.jit, static_argnums=0)  # so that the programs which use it trace it once
def row_derivatives(
    family: AbstractFamily, rows: Observations, arguments: Array
) -> tuple[Array, ...]:
    """Return `family.derivatives`."""
    return family.derivatives(rows, arguments)


@brief
def slopes(
    family: AbstractFamily, data: tuple[Observations, Array], _: None
) -> tuple[None, list[Array]]:
    """Return no carry, and the fields of `Derivatives` averaged over some draws.

    `data` holds the observations, and `count` draws of the family's k arguments: (count, k, n).
    """
    rows, arguments = data

    def under(draw: Array) -> tuple[Array, ...]:
        value, scores, bends = row_derivatives(family, rows, draw)
        # A slope with little curvature would put the surrogate's centre where rounding ruled it.
        least = (1e-5 * scores.clip(-100, 100)) ** 2
        return (
            value,
            scores,
            information(scores, jnp.stack([bends[k, k] for k in range(len(draw))])) + least,
        )

    return None, [values.mean(0) for values in lax.map(under, arguments)]


def padded_rows(values: np.ndarray) -> np.ndarray:
    """Return the values with their last axis padded to a size that similar data sets share.

    The padding repeats the last row.
    """
    n = values.shape[-1]
    return np.concatenate([values, values[..., -1:].repeat(padded_size(n, 128) - n, -1)], axis=-1)


class HostLikelihood:
    """A likelihood with its observations in the sampler's units, for code that runs on the host."""

    def __init__(self, likelihood: Likelihood, rows: Observations, dtype: str) -> None:
        self.likelihood, self.rows, self.dtype, self.n = likelihood, rows, dtype, len(rows.y)
        self.is_own_surrogate = likelihood.is_own_surrogate
        self.padded = (
            None if self.is_own_surrogate else cast(jax.tree.map(padded_rows, rows), dtype)
        )

    def slopes(self, etas: list[np.ndarray], auxiliary: np.ndarray) -> Plan[Derivatives]:
        """Return the derivatives in each predictor, and then in each auxiliary parameter.

        Given several draws, with each eta as (draws, n) and `auxiliary` as (parameters, draws, 1),
        the derivatives are averaged over the draws.
        """
        family, modelled = self.likelihood
        arguments = np.broadcast_arrays(*self.likelihood.arguments(etas, auxiliary))
        by_draw = np.stack(arguments, -2, dtype=self.dtype).reshape(-1, len(arguments), self.n)
        job = Job(slopes, (family,), (self.padded, padded_rows(by_draw)), quick=True)
        ((_, (padded,)),) = yield [job]
        value, scores, weights = (np.asarray(a, np.float64)[..., : self.n] for a in padded)
        order = [*modelled, *self.likelihood.auxiliary]
        return Derivatives(value, scores[order], weights[order])
