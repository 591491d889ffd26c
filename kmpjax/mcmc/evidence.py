"""The marginal likelihood of a normal linear model, with its gradient in the prior's scales."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from kmpjax.model import linalg


class Factors(NamedTuple):
    """The factors of y = W a + e: an upper triangular R with R'R = I + W W', and Q with R'Q = W."""

    Q: Array
    R: Array


class LinearEvidence(NamedTuple):
    """The log marginal likelihood of y = W a + e, up to a constant, and its by-products."""

    log_density: Array
    slope: Array  # the gradient of `log_density` in the log of each column's scale
    squares: Array  # the sum of squares of the whitened y
    factors: Factors

    def gradient(self, y: Array) -> Array:
        """Return the gradient of the log density of y in the entries of W."""
        (Q, R), white = self.factors, whiten(self.factors.R, y)
        return linalg.solve_triangular(R, jnp.outer(white, white @ Q) - Q, left_side=True)


def whiten(R: Array, y: Array) -> Array:
    """Return R'^-1 y, which is standard normal if y is normal with mean 0 and covariance R'R."""
    return linalg.solve_triangular(R, y[None], left_side=False)[0]


def evidence(W: Array, y: Array, stable: bool) -> LinearEvidence:
    """Return the marginal likelihood of y = W a + e, for standard normal a and e.

    If `stable` is true, a QR factorisation replaces the Cholesky factorisation of I + W W'.
    """
    eye = jnp.eye(len(y), dtype=W.dtype)
    if stable:
        R = linalg.triangle(jnp.concatenate([W.T, eye]))
        sides = jnp.column_stack([W, y])
        solved = linalg.solve_triangular(R, sides, left_side=True, transpose_a=True)
        Q, white = solved[:, :-1], solved[:, -1]
    else:
        R = linalg.cholesky(eye + W @ W.T).T
        inverse = linalg.solve_triangular(R.T, eye, left_side=True, lower=True)
        Q, white = inverse @ W, inverse @ y
    # For a standard normal coefficient, the slope in its log sd is mean**2 + variance - 1.
    squares, slope = white @ white, (white @ Q) ** 2 - jnp.ones_like(white) @ Q**2
    log_density = -jnp.log(jnp.abs(jnp.diagonal(R))).sum() - squares / 2
    return LinearEvidence(log_density, slope, squares, Factors(Q, R))
