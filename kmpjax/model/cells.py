"""The grid of K**p cells on the unit cube, and the exponents of the monomials."""

import itertools

import numpy as np

from kmpjax.model.arrays import AnyArray


def lattice(side: int, p: int) -> np.ndarray:
    """Return all integer points of {0, ..., side - 1}**p in C order: (side**p, p)."""
    return np.indices((side,) * p).reshape(p, -1).T


def centres(K: int, p: int) -> np.ndarray:
    """Return the centres mu* of the cells, in C order: (K**p, p)."""
    return (lattice(K, p) + 0.5) / K


def exponents(degree: int, p: int) -> np.ndarray:
    """Return the exponents of the monomials up to a total degree, lowest first: (terms, p)."""
    powers = [s for s in itertools.product(range(degree, -1, -1), repeat=p) if sum(s) <= degree]
    return np.array(sorted(powers, key=sum))


def locate(x: AnyArray, K: int | AnyArray) -> AnyArray:
    """Return the cell of each coordinate, as an integer from 0 to K - 1."""
    xp = x.__array_namespace__()
    return xp.clip(xp.floor(x * K), 0, K - 1).astype(xp.int32)


def flatten(cells: AnyArray, K: int | AnyArray) -> AnyArray:
    """Return each cell's number in C order, from its index along each axis: (..., p) -> (...)."""
    index = cells[..., 0]
    for axis in range(1, cells.shape[-1]):
        index = index * K + cells[..., axis]
    return index
