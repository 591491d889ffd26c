"""The linear model at given directions: its coefficients' posterior, and its slope and curvature.

The coefficients are the intercept, beta, and then each ridge's. A direction may have any length,
since its index is scaled to sd one. Rows come in blocks, which bounds the memory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from kmpjax.index.knots import RidgeBasis
from kmpjax.mcmc.surrogate import solve
from kmpjax.model import linalg
from kmpjax.model.arrays import Leaf
from kmpjax.runtime.trees import entry, lookup


class IndexRows(NamedTuple):
    """Standardised rows, with leading axes (blocks, rows). Padding has a weight of zero."""

    x: Leaf
    root: Leaf  # of the weight, by which the next two are multiplied already
    linear: Leaf  # a one, and z
    y: Leaf


class RidgeModel(NamedTuple):
    """The data and the basis of an index model."""

    rows: IndexRows
    n: Leaf
    correlation: Leaf  # of x's columns
    basis: RidgeBasis
    linear_sd: Leaf  # the prior sd of the intercept and of each beta

    def lengths(self, directions: Array) -> Array:
        """Return the sd of the projection on each direction: (ridges, 1)."""
        return jnp.sqrt((directions @ self.correlation * directions).sum(1, keepdims=True))

    def split(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the linear coefficients, and those of the ridges as (ridges, size)."""
        linear, ridges = jnp.split(coefficients, [len(self.linear_sd)])
        return linear, ridges.reshape(-1, self.basis.size)

    def total(self, function: Callable[[IndexRows], Any]) -> Any:
        """Return the sum of a function over the blocks of rows."""
        first = entry(self.rows, 0)
        if len(self.rows.y) == 1:
            return function(first)
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, first))
        add = lambda total, rows: (jax.tree.map(jnp.add, total, function(rows)), None)
        return lax.scan(add, zero, self.rows)[0]


class RidgeSolution(NamedTuple):
    """The normal posterior of the coefficients, given the directions, their prior and sigma."""

    gram: Array  # of the design
    score: Array  # the design's product with the residuals at the mean
    root: Array  # of the coefficients' prior covariance
    R: Array  # the upper Cholesky factor of the whitened coefficients' precision
    mean: Array
    squares: Array  # of the residuals at the mean
    misfit: Array  # half of squares / sigma**2 plus the squared whitened mean
    force: Array  # minus the gradient of `misfit` in the directions

    @property
    def log_evidence(self) -> Array:
        """The log marginal likelihood of the directions, up to a constant."""
        return -self.misfit - jnp.log(jnp.diagonal(self.R)).sum()

    @property
    def edf(self) -> Array:
        """The effective number of coefficients."""
        return len(self.R) - (solve(self.R, jnp.eye(len(self.R), dtype=self.R.dtype)) ** 2).sum()


def _design(model: RidgeModel, rows: IndexRows, unit: Array) -> Array:
    interval, past = model.basis.nodes.locate(rows.x @ unit.T)
    values, slopes = (lookup(table, interval) for table in model.basis[1:])
    ridges = (values + past[..., None] * slopes) * rows.root[:, None, None]
    return jnp.concatenate([rows.linear, ridges.reshape(len(ridges), -1)], axis=1)


def _curves(model: RidgeModel, ridges: Array) -> Callable[[Array], tuple[Array, Array]]:
    """Return the function from indexes, (rows, ridges), to the ridges' values and slopes."""
    values, slopes = ((table @ ridges.T).ravel() for table in model.basis[1:])

    def at(indexes: Array) -> tuple[Array, Array]:
        interval, past = model.basis.nodes.locate(indexes)
        place = interval * len(ridges) + jnp.arange(len(ridges), dtype=interval.dtype)
        slope = lookup(slopes, place)
        return lookup(values, place) + past * slope, slope

    return at


def solution(model: RidgeModel, directions: Array, roots: Array, sigma: Array) -> RidgeSolution:
    """Return the coefficients' posterior. `roots` has a root of each ridge's prior covariance."""
    unit = directions / (lengths := model.lengths(directions))

    def products(rows: IndexRows) -> tuple[Array, Array]:
        design = _design(model, rows, unit)
        return design.T @ design, rows.y @ design

    (gram, cross), root = model.total(products), block_diag(jnp.diag(model.linear_sd), *roots)
    # The diagonal is raised by as much as rounding can lower it, where the rows leave a direction
    # free.
    rounding = 16 * jnp.finfo(gram.dtype).eps * (jnp.sqrt(jnp.diagonal(gram)) @ abs(root)) ** 2
    R = linalg.cholesky(root.T @ gram @ root / sigma**2 + jnp.diag(1 + rounding / sigma**2)).T
    white = solve(R, solve(R, cross @ root / sigma**2, transposed=True))
    linear, ridges = model.split(mean := root @ white)
    curves = _curves(model, ridges)

    def residuals(rows: IndexRows) -> tuple[Array, Array]:
        values, slopes = curves(rows.x @ unit.T)
        residual = rows.y - rows.linear @ linear - rows.root * values.sum(1)
        return residual @ residual, (slopes * (rows.root * residual)[:, None]).T @ rows.x

    squares, pull = model.total(residuals)
    force = (pull - (pull * unit).sum(1, keepdims=True) * (unit @ model.correlation)) / lengths
    misfit = (squares / sigma**2 + white @ white) / 2
    return RidgeSolution(
        gram, cross - gram @ mean, root, R, mean, squares, misfit, force / sigma**2
    )


def information(model: RidgeModel, directions: Array, found: RidgeSolution, sigma: Array) -> Array:
    """Return the Gauss-Newton curvature of the misfit in the flattened directions.

    It allows for the coefficients following the directions, and is zero along each direction.
    """
    unit = directions / (lengths := model.lengths(directions))
    curves, radial = _curves(model, model.split(found.mean)[1]), unit @ model.correlation

    def products(rows: IndexRows) -> tuple[Array, Array]:
        slopes = curves(indexes := rows.x @ unit.T)[1] * rows.root[:, None] / (lengths.T * sigma)
        across = rows.x[:, None] - indexes[..., None] * radial
        jacobian = (slopes[..., None] * across).reshape(len(across), -1)
        return jacobian.T @ jacobian, jacobian.T @ _design(model, rows, unit)

    own, cross = model.total(products)
    followed = solve(found.R, cross @ found.root / sigma, transposed=True)
    slack = jnp.finfo(own.dtype).eps ** 0.6 * jnp.diagonal(own)
    return own + jnp.diag(slack) - followed @ followed.T


def radial_curvature(model: RidgeModel, directions: Array) -> Array:
    """Return the sum of the squared gradients of the directions' log lengths, flattened."""
    gradients = directions @ model.correlation / model.lengths(directions) ** 2
    return block_diag(*(gradients[:, :, None] * gradients[:, None]))
