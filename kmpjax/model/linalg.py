"""Matrix factorisations that neither deadlock nor run slowly in a batch.

On a CPU, jaxlib hands the matrices of a batched LAPACK call to its thread pool and blocks until
they are done. When every thread of the pool makes such a call at once, it waits for ever. So on a
CPU a batch becomes a loop. Other devices keep their batched routines.

On a GPU, jaxlib itself loops over the batch to form the Q of a QR factorisation, and to factorise
matrices with over 128 rows for each one in the batch. So nothing here forms a Q, and `triangle`
cuts tall matrices into blocks.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from scipy.linalg import lapack

from kmpjax.model.arrays import AnyArray

_BLOCK_ROWS = 256


def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a version of a function of single matrices that cannot deadlock under `vmap`.

    The returned function cannot be differentiated.
    """
    return functools.partial(
        lax.platform_dependent, cpu=sequential_vmap(function), default=function
    )


def apply(name: str, *matrices: AnyArray, **options: Any) -> Any:
    """Return the result of NumPy's or JAX's `linalg.<name>` on matrices, or on batches of them."""
    xp = matrices[0].__array_namespace__()
    function = functools.partial(getattr(xp.linalg, name), **options)
    if xp is np:
        return function(*matrices)
    safe = guarded(lambda *matrices: function(*matrices))
    return (jax.vmap(safe) if matrices[0].ndim == 3 else safe)(*matrices)


def _upper(matrices: Array) -> Array:
    reflectors, _ = apply("qr", matrices, mode="raw")  # any other mode would trace a Q
    return jnp.triu(reflectors.mT[..., : matrices.shape[-1], :])


def triangle(matrix: AnyArray) -> AnyArray:
    """Return the R of a matrix's QR factorisation, whose rows may have either sign."""
    if isinstance(matrix, np.ndarray):
        return apply("qr", matrix, mode="r")
    columns = matrix.shape[1]
    height = max(_BLOCK_ROWS, 4 * columns)
    while len(matrix) > 2 * height:
        blocks = jnp.pad(matrix, ((0, -len(matrix) % height), (0, 0))).reshape(-1, height, columns)
        matrix = _upper(blocks).reshape(-1, columns)
    return _upper(matrix)


def cholesky(matrix: AnyArray) -> AnyArray:
    """Return the lower Cholesky factor of a matrix, reading only its lower triangle."""
    if isinstance(matrix, np.ndarray):
        return np.linalg.cholesky(matrix)
    return guarded(functools.partial(lax.linalg.cholesky, symmetrize_input=False))(matrix)


def solve_triangular(matrix: Array, sides: Array, **options: bool) -> Array:
    """Return the result of `lax.linalg.triangular_solve`, computed safely under `vmap`."""
    return guarded(lambda a, b: lax.linalg.triangular_solve(a, b, **options))(matrix, sides)


def inverse_root(matrix: AnyArray) -> AnyArray:
    """Return the inverse of the lower Cholesky factor of a NumPy or JAX matrix."""
    if isinstance(matrix, np.ndarray):
        return lapack.dtrtri(np.linalg.cholesky(matrix), lower=True)[0]
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    return solve_triangular(cholesky(matrix), eye, left_side=True, lower=True)
