"""The marginal likelihood of a subset of the covariates, in closed form.

Centres are fixed and the prior is conjugate, as in Theorem 5 of Xie and Xu, but with a prior
variance of order one. A subset's likelihood is averaged over a few *structures* and prior
variances. A structure is a K, with either the full product basis or its additive part. The additive
part finds weak main effects that the many coefficients of the product would drown.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.model import cells, linalg
from kmpjax.model.arrays import Leaf
from kmpjax.model.basis import monomials, normalise
from kmpjax.model.kernels import Kernel

_VARIANCES = (0.5, 8.0, 128.0)  # of a coefficient, over sigma**2


class Structure(NamedTuple):
    """A basis for a subset of the covariates: K cells on each axis, additive or a full product."""

    K: int
    additive: bool


class ModelSet(NamedTuple):
    """The static description of the models that are averaged for subsets of one size."""

    structures: tuple[Structure, ...]
    degree: int
    kernel: Kernel


class WeightedResponse(NamedTuple):
    """The response for variable selection, with the weights' square roots and the row count."""

    root: Leaf  # (n,), with zeros as padding
    y: Leaf  # (n,): centred, scaled, and times root
    n: Leaf


def model_set(
    size: int, n: int, Ks: tuple[int, ...] | None, degree: int, kernel: Kernel
) -> ModelSet:
    """Return the models for subsets of a given size, without those too large for n observations."""
    additive = [Structure(K, True) for K in Ks or ((1, 3, 6, 12) if size == 1 else (1, 3, 6))]
    products = [Structure(K, False) for K in Ks or (1, 2, 3)] if size > 1 else []

    def columns(structure: Structure) -> int:
        full = structure.K**size * math.comb(degree + size, size)
        return size * structure.K * (degree + 1) if structure.additive else full

    affordable = [
        structure for structure in additive + products if columns(structure) <= min(n / 3, 300)
    ]
    return ModelSet(tuple(affordable or additive[:1]), degree, kernel)


def _basis(models: ModelSet, K: int, x: Array) -> Array:
    offsets = K * x[None] - (cells.lattice(K, len(x)) + 0.5).astype(x.dtype)[..., None]
    # With the product kernel the weights are products too, so each axis is normalised alone.
    along = K * x[None, None] - (np.arange(K) + 0.5).astype(x.dtype)[:, None, None, None]
    by_axis = normalise(models.kernel, along / 2)
    weights = by_axis[:, 0]
    for axis in range(1, len(x)):
        weights = (weights[:, None] * by_axis[None, :, axis]).reshape(-1, x.shape[1])
    return (weights[:, None] * monomials(2 * offsets, models.degree)).reshape(-1, x.shape[1])


def design(models: ModelSet, structure: Structure, x: Array) -> Array:
    """Return the basis functions of a structure at x, of shape (size, m), as (columns, m)."""
    if structure.additive:
        return jnp.concatenate([_basis(models, structure.K, row[None]) for row in x])
    return _basis(models, structure.K, x)


def _fits(
    models: ModelSet, structure: Structure, x: Array, response: WeightedResponse
) -> tuple[Array, Array, Array]:
    """Return for each prior variance the log Bayes factor over the null model, and the mean of xi.

    The intercept has a flat prior, so the columns are centred. Their means are the third result.
    """
    root, y, n = response
    columns = design(models, structure, x)
    centre = columns @ root**2 / (root @ root)
    columns = (columns - centre[:, None]) * root[None]
    gram, moment = columns @ columns.T, columns @ y

    def one(variance: Array) -> tuple[Array, Array]:
        lower = linalg.cholesky(jnp.eye(len(gram), dtype=y.dtype) + variance * gram)
        white = linalg.solve_triangular(lower, moment[:, None], left_side=True, lower=True)[:, 0]
        unexplained = jnp.maximum(1 - variance * (white @ white) / jnp.maximum(y @ y, 1e-30), 1e-7)
        log_factor = -jnp.log(jnp.diagonal(lower)).sum() - (n - 1) / 2 * jnp.log(unexplained)
        return log_factor, variance * linalg.solve_triangular(lower, white[None], lower=True)[0]

    return *jax.vmap(one)(jnp.array(_VARIANCES, y.dtype)), centre


def score(models: ModelSet, data: tuple[Array, WeightedResponse], _: None) -> tuple[None, Array]:
    """Return each subset's log Bayes factor over the null model. x is (subsets, size, n)."""

    def one(x: Array) -> Array:
        factors = jnp.concatenate(
            [_fits(models, structure, x, data[1])[0] for structure in models.structures]
        )
        return jax.nn.logsumexp(factors) - math.log(len(factors))

    return None, jax.lax.platform_dependent(
        data[0], cpu=lambda x: jax.lax.map(one, x), default=jax.vmap(one)
    )


def coefficients(
    models: ModelSet, data: tuple[Array, WeightedResponse], _: None
) -> tuple[None, Array]:
    """Return one subset's posterior mean: an intercept, and then xi for each structure in turn."""
    factors, means, centres = zip(
        *(_fits(models, structure, *data) for structure in models.structures), strict=True
    )
    chances = jax.nn.softmax(jnp.stack(factors), axis=None)
    xi = jnp.concatenate([chance @ mean for chance, mean in zip(chances, means, strict=True)])
    return None, jnp.concatenate([-(xi @ jnp.concatenate(centres))[None], xi])


def predict(models: ModelSet, coefficients: Array, x: Array) -> Array:
    """Return one subset's posterior mean at x, which has shape (size, m).

    The mean is continued linearly outside the unit cube.
    """

    def mean(x: Array) -> Array:
        columns = jnp.concatenate([design(models, structure, x) for structure in models.structures])
        return coefficients[0] + coefficients[1:] @ columns

    edge = jnp.clip(x, 0, 1)
    value, change = jax.jvp(mean, (edge,), (x - edge,))
    return value + change
