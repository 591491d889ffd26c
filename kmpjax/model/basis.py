"""The basis of the kernel mixture of polynomials, from equations (2) to (5) of Xie and Xu."""

import functools
import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from kmpjax.model import cells
from kmpjax.model.arrays import AnyArray
from kmpjax.model.kernels import Kernel, Profile, as_kernel


@dataclass(frozen=True)
class Basis:
    """The settings of the basis that are fixed at compile time.

    Only the kernels within `reach` cells of a point's own cell can be nonzero there.
    """

    p: int
    degree: int
    kernel: Kernel
    reach: int

    @functools.cached_property
    def orders(self) -> np.ndarray:
        """The total degree of each monomial in a cell's polynomial."""
        return cells.exponents(self.degree, self.p).sum(1)

    @property
    def terms(self) -> int:
        """The number of monomials in a cell's polynomial."""
        return math.comb(self.degree + self.p, self.p)

    @property
    def span(self) -> int:
        """The number of kernels that can be nonzero at a point, along one axis."""
        return 2 * self.reach + 1


_NOWHERE = 1e3  # a place from which no kernel reaches the unit cube


def normalise(kernel: Kernel, u: Array) -> Array:
    """Return the mixture weights, from scaled offsets (x - mu) / h: (M, p, ...) -> (M, ...)."""
    values = kernel.relative(u)
    total = values.sum(0, keepdims=True)
    return values * (1 / jnp.where(total > 0, total, 1))


def monomials(offsets: AnyArray, degree: int) -> AnyArray:
    """Return the monomials of offsets from the cell centres: (M, p, ...) -> (M, terms, ...)."""
    xp = offsets.__array_namespace__()
    powers = cells.exponents(degree, offsets.shape[1])
    powers = powers.reshape(1, *powers.shape, *(1,) * (offsets.ndim - 2))
    result = xp.ones_like(offsets[:, :1])
    # Repeated products fuse into one loop and, unlike x**0, have a gradient at zero.
    for axis in range(offsets.shape[1]):
        for order in range(degree):
            result = result * xp.where(powers[:, :, axis] > order, offsets[:, axis, None], 1)
    return result


def _as_points(x: ArrayLike, mu: ArrayLike, h: ArrayLike) -> tuple[Array, Array, Array]:
    """Return x as (n, p), mu as (K**p, p) and the cell centres, after checking the shapes.

    Zeros at the end of mu are taken as padding, since the last cell never holds the origin.
    """
    x, mu = jnp.asarray(x), jnp.asarray(mu)
    if x.ndim not in (1, 2) or mu.ndim not in (1, 2):
        raise ValueError(
            f"x must be (n,) or (n, p) and mu (K,) or (K**p, p), not {x.shape} and {mu.shape}."
        )
    if jnp.ndim(h):
        raise ValueError(f"h must be a scalar, not of shape {jnp.shape(h)}.")
    dtype = jnp.result_type(x, mu, float)
    x, mu = (a.astype(dtype)[:, None] if a.ndim == 1 else a.astype(dtype) for a in (x, mu))
    count, p = mu.shape
    K = round(count ** (1 / p))
    if x.shape[1] != p:
        raise ValueError(f"x has {x.shape[1]} columns but mu has {p}; x must be (n, {p}).")
    if K**p != count:
        raise ValueError(f"mu must have K**{p} rows for some K, not {count}.")
    cell = np.arange(count)[:, None]
    last = jnp.where(mu != 0, cell, 0).max()
    side = jnp.round((last + 1.0) ** (1 / p)).astype(int)
    lattice = (cell // side ** np.arange(p)[None, ::-1] % side).astype(dtype)
    return x, jnp.where(cell <= last, mu, _NOWHERE), (lattice + 0.5) / side.astype(dtype)


def mixture_weights(
    x: ArrayLike, mu: ArrayLike, h: ArrayLike, kernel: str | Profile = "bump"
) -> Array:
    """Return the weight of each kernel at each point of the unit cube: (n, K**p).

    `mu` is (K,) or (K**p, p), with cells in C order. Each row sums to one, unless no kernel
    covers the point, which Kh > 1 rules out. Such a row is zero.

    >>> mixture_weights([0.5], [0.25, 0.75], 0.8).tolist()
    [[0.5, 0.5]]
    """
    points, knots, _ = _as_points(x, mu, h)
    chosen = as_kernel(kernel)
    return jax.vmap(lambda point: normalise(chosen, (point[None] - knots) / h))(points)


def design_matrix(
    x: ArrayLike, mu: ArrayLike, h: ArrayLike, degree: int, kernel: str | Profile = "bump"
) -> Array:
    """Return the basis functions w_k(x) (x - mu*_k)**s at each point: (n, K**p, terms).

    Here w_k is the weight of kernel k, and mu*_k is the centre of cell k. Terms come in order of
    total degree. For p = 2 they are 1, x1, x2, x1^2, x1 x2, x2^2, ...

    >>> design_matrix([0.5], [0.25, 0.75], 0.8, degree=1).tolist()
    [[[0.5, 0.125], [0.5, -0.125]]]
    """
    if not isinstance(degree, int | np.integer) or degree < 0:
        raise ValueError(f"degree must be a static integer of at least 0, not {degree!r}.")
    points, _, centres = _as_points(x, mu, h)
    terms = jax.vmap(lambda point: monomials(point[None] - centres, degree))(points)
    return mixture_weights(x, mu, h, kernel)[:, :, None] * terms


def evaluate(
    x: ArrayLike, mu: ArrayLike, h: ArrayLike, xi: ArrayLike, kernel: str | Profile = "bump"
) -> Array:
    """Return the kernel mixture f with coefficients `xi`, (K**p, terms), at each point: (n,).

    A draw of a smaller K, which is padded with zeros, can be passed as it is.

    >>> evaluate([0.5], [0.25, 0.75], 0.8, [[1.0], [3.0]]).tolist()
    [2.0]
    """
    count, p = _as_points(x, mu, h)[1].shape
    xi = jnp.asarray(xi)
    terms = xi.shape[-1] if xi.ndim == 2 else 0
    degrees = {math.comb(degree + p, p): degree for degree in range(terms)}
    if terms not in degrees or len(xi) != count:
        raise ValueError(
            f"xi must be ({count}, terms), with a term for each monomial in {p} variables up to "
            f"some degree, not {xi.shape}."
        )
    return (design_matrix(x, mu, h, degrees[terms], kernel) * xi[None]).sum((1, 2))
