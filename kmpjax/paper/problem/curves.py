"""Evaluation of many draws of f at many points, using only the kernels near each point."""

import functools
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.data.rows import bucket
from kmpjax.model import cells
from kmpjax.model.arrays import AnyArray, Leaf
from kmpjax.model.basis import Basis, monomials, normalise
from kmpjax.runtime.devices import settings
from kmpjax.runtime.programs import compiled
from kmpjax.runtime.trees import cast, lookup

_DRAWS = 256  # draws in one compiled call
_POINTS = 64  # points in one call: more would waste time on padding, and fewer on overhead


class Curves(NamedTuple):
    """The parameters of S draws of f on one grid of cells.

    Lengths are in cell widths, and draws are the last axis.
    """

    K: Leaf
    shift: Leaf  # (cells, p, S), or with more rows as padding
    width: Leaf  # (S,)
    xi: Leaf  # (cells, terms, S)


def _at(basis: Basis, curves: Curves, cell: Array, offset: Array) -> Array:
    """Return every draw of f at the point that lies `offset` from the centre of `cell`: (S,)."""
    side = basis.span
    first = jnp.clip(cell - basis.reach, 0, jnp.maximum(curves.K - side, 0))
    member = first[None] + cells.lattice(side, basis.p).astype(np.int32)
    real = (member < curves.K).all(1)
    index = jnp.where(real, cells.flatten(member, curves.K), 0)
    away = offset[None] - (member - cell[None]).astype(offset.dtype)
    gap = jnp.where(real[:, None], away, 1e3)[..., None] - lookup(curves.shift, index)
    weights = normalise(basis.kernel, gap * (1 / curves.width)[None, None])
    local = (monomials(away, basis.degree)[..., None] * lookup(curves.xi, index)).sum(1)
    return (weights * local).sum(0)


def evaluate(basis: Basis, curves: Curves, x: Array, directions: Array) -> Array:
    """Return each draw of f at x, differentiated along `directions`: (m, S).

    x has shape (m, p), and `directions` has shape (m, order, p).
    """
    chex.assert_shape(directions, (len(x), None, basis.p))
    K = curves.K.astype(x.dtype)

    def one(x: Array, directions: Array) -> Array:
        cell = cells.locate(x, K)
        f = functools.partial(_at, basis, curves, cell)
        for direction in directions:
            f = functools.partial(lambda f, v, at: jax.jvp(f, (at,), (v,))[1], f, K * direction)
        return f(x * K - 0.5 - cell.astype(x.dtype))

    return jax.vmap(one)(x, directions)


def _blocks(curves: Curves, size: int) -> Iterator[Curves]:
    """Yield the draws in padded blocks of `size`, whose shape is shared by similar K."""
    rows = bucket(len(curves.xi), 32) - len(curves.xi)
    for i in range(0, len(curves.width), size):
        shift, width, xi = (a[..., i : i + size] for a in curves[1:])
        spare = (0, size - len(width))
        shift, xi = (np.pad(a, ((0, rows), (0, 0), spare)) for a in (shift, xi))
        yield jax.device_put(Curves(np.int32(curves.K), shift, np.pad(width, spare, "edge"), xi))


class Function(Protocol):
    """A callable that evaluates S draws of f."""

    def __call__(self, x: Leaf, directions: Leaf | None = None) -> Leaf:
        """Return the draws of f at points x of the unit cube, (m, p), as an array (m, S).

        `directions`, of shape (m, order, p), asks for the derivative along those directions.
        """


class BlockEvaluator:
    """A `Function` for NumPy curves. Its blocks have one shape, so new sizes compile nothing."""

    def __init__(self, basis: Basis, curves: Curves, dtype: str) -> None:
        self.basis, self.count, self.dtype = basis, len(curves.width), dtype
        self.size = _DRAWS // 8 if self.count <= _DRAWS // 4 else _DRAWS
        self.points = _POINTS * _DRAWS // self.size // 2 ** (basis.p - 1)
        with settings(dtype):
            self.blocks = list(_blocks(cast(curves, dtype), self.size))

    def __call__(self, x: np.ndarray, directions: np.ndarray | None = None) -> np.ndarray:
        m, program = len(x), compiled(evaluate, 1)
        directions = np.zeros((m, 0, self.basis.p)) if directions is None else directions
        spare = [(0, -m % self.points), (0, 0), (0, 0)]
        x, directions = cast((np.pad(x, spare[:2]), np.pad(directions, spare)), self.dtype)
        out = np.empty((len(x), self.size * len(self.blocks)))
        with settings(self.dtype):
            for i in range(0, m, self.points):
                part = slice(i, i + self.points)
                results = [program(self.basis, b, x[part], directions[part]) for b in self.blocks]
                np.concatenate(results, axis=1, out=out[part])
        return out[:m, : self.count]


class Evaluation(NamedTuple):
    """The basis and precision with which `Curves` are turned into a function of x."""

    basis: Basis
    dtype: str

    def __call__(self, curves: Curves) -> Function:
        """Return the function that evaluates `curves`, on the host or within a JAX trace.

        NumPy arrays are evaluated on the host.
        """
        if isinstance(curves.xi, np.ndarray):
            return BlockEvaluator(self.basis, curves, self.dtype)

        def traced(x: Array, directions: Array | None = None) -> Array:
            directions = x[:, None][:, :0] if directions is None else directions
            return evaluate(self.basis, curves, x, directions)

        return traced


def continued(f: Function, x: AnyArray, orders: tuple[int, ...] | None = None) -> AnyArray:
    """Return the draws of f at x, or of its derivative of the given `orders`: (m, S).

    Outside the unit cube, f is continued linearly from the nearest point of the cube.
    """
    xp, p, edge = x.__array_namespace__(), x.shape[1], x.clip(0, 1)
    counts = np.array(orders or (0,) * p, np.int32)
    beyond = xp.where(abs(x - edge) > 1e-12, x - edge, 0)
    units = np.repeat(np.eye(p, dtype=x.dtype), counts, axis=0)
    axes = xp.broadcast_to(units, (len(x), counts.sum(), p))
    values = f(edge, axes)
    if xp is np and not beyond.any():
        return values
    across = ((beyond != 0) * counts).sum(1, keepdims=True)  # the order along axes that are outside
    sloped = beyond.any(1, keepdims=True) & (across == 0)
    values = values + xp.where(sloped, f(edge, xp.concat([axes, beyond[:, None]], axis=1)), 0)
    return xp.where(across > 1, 0, values)
