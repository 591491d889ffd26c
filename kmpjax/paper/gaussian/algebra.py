"""Two representations of a sum of squares |A v|**2, called a *form*, with the same operations.

`Gram` stores A'A and is the faster. `Root` stores a triangular square root of A'A, and loses half
as many digits. The last entry of v is always -1, so the last column of A is the response.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.model import linalg
from kmpjax.runtime.trees import lookup


class Conditional(NamedTuple):
    """The Gaussian distribution of the leading unknowns given the others.

    A draw is `gain @ others + spread @ normal`, where `normal` is standard normal.
    """

    gain: Array
    spread: Array
    covariance: Array  # spread @ spread.T


class Algebra(Protocol):
    """The operations on a *form*, which is an array that represents a sum of squares |A v|**2."""

    def reduce(self, design: Array) -> Array:
        """Return the form of a matrix A, given its transpose `design` of shape (n, rows)."""

    def scale(self, form: Array, factors: Array) -> Array:
        """Return `form` with each column of A multiplied by its entry of `factors`."""

    def diagonal(self, scale: Array, target: Array) -> Array:
        """Return the form of `sum((scale * v - target)**2)`. Both arguments must end in zero."""

    def embed(self, form: Array, position: Array) -> Array:
        """Return a form whose column i is column `position[i]` of `form`.

        A position past the end gives a column of zeros.
        """

    def assemble(self, forms: Array, positions: np.ndarray, border: int) -> Array:
        """Return the sum of a banded system's `forms`, each embedded at its row of `positions`.

        All the forms share the last `border` columns.
        """

    def merge(self, *forms: Array) -> Array:
        """Return the sum of `forms`, as an array that only `eliminate` and `compact` accept."""

    def compact(self, form: Array) -> Array:
        """Return a merged form as an equivalent square one, of shape (n, n)."""

    def eliminate(self, form: Array, k: int) -> tuple[Conditional, Array]:
        """Integrate the first k unknowns out of `form`.

        Return their conditional distribution, and the form in the remaining unknowns.
        """

    def constant(self, form: Array) -> Array:
        """Return the value of a form that has no unknowns left."""


def _take(form: Array, position: Array, axis: int) -> Array:
    return jnp.take(form, position, axis, mode="fill", fill_value=0)


def _last(like: Array) -> Array:
    return jnp.zeros_like(like).at[-1].set(1)


class Gram:
    """The `Algebra` that stores A'A, and eliminates unknowns by Cholesky factorisation."""

    def reduce(self, design: Array) -> Array:
        return design @ design.T

    def scale(self, form: Array, factors: Array) -> Array:
        return form * jnp.outer(factors, factors)

    def diagonal(self, scale: Array, target: Array) -> Array:
        last = _last(scale)
        cross = jnp.outer(scale * target + 0.5 * (target**2).sum() * last, last)
        return jnp.eye(len(scale), dtype=scale.dtype) * scale[None] ** 2 + cross + cross.T

    def embed(self, form: Array, position: Array) -> Array:
        return _take(_take(form, position, 1), position, 0)

    def assemble(self, forms: Array, positions: np.ndarray, border: int) -> Array:
        # Off the corner, at most two tiles meet in an entry, so one fixed gather does it all.
        count, size, _ = forms.shape
        inside = positions < size
        meets = inside[:, :, None] & inside[:, None]
        meets[:, -border:, -border:] = False
        index = (np.arange(count)[:, None] * size + positions)[..., None] * size + positions[
            :, None
        ]
        index = np.sort(np.where(meets, index, forms.size), axis=0)[:2].astype(np.int32)
        corner = forms[:, -border:, -border:].sum(0)
        body = sum(jnp.unstack(lookup(jnp.pad(forms.ravel(), (0, 1)), index)))
        return body + jnp.pad(corner, (positions.shape[1] - border, 0))

    def merge(self, *forms: Array) -> Array:
        return sum(forms[1:], forms[0])

    def compact(self, form: Array) -> Array:
        return form

    def eliminate(self, form: Array, k: int) -> tuple[Conditional, Array]:
        lower = linalg.cholesky(form[:k, :k])
        sides = jnp.where(
            jnp.arange(len(form))[:, None] < k,
            jnp.eye(len(form), k, dtype=form.dtype),
            -form[:, :k],
        )
        solved = linalg.solve_triangular(lower, sides.T, left_side=True, lower=True).T
        solved = lax.optimization_barrier(solved)
        # One product holds the covariance, the gain and the update: small products cost per call.
        product = solved @ solved.T
        law = Conditional(product[:k, k:], solved[:k], product[:k, :k])
        return law, form[k:, k:] - product[k:, k:]

    def constant(self, form: Array) -> Array:
        return form[0, 0]


class Root:
    """The `Algebra` that stores a square root of A'A, and eliminates unknowns by QR."""

    def reduce(self, design: Array) -> Array:
        return self.compact(design.T)

    def scale(self, form: Array, factors: Array) -> Array:
        return form * factors[None]

    def diagonal(self, scale: Array, target: Array) -> Array:
        return jnp.diag(scale) + jnp.outer(target, _last(scale))

    def embed(self, form: Array, position: Array) -> Array:
        return _take(form, position, 1)

    def assemble(self, forms: Array, positions: np.ndarray, border: int) -> Array:
        return lax.collapse(jax.vmap(self.embed)(forms, jnp.asarray(positions, jnp.int32)), 0, 2)

    def merge(self, *forms: Array) -> Array:
        return jnp.concatenate(forms)

    def compact(self, form: Array) -> Array:
        rows, n = form.shape
        return linalg.triangle(jnp.pad(form, ((0, max(n - rows, 0)), (0, 0))))

    def eliminate(self, form: Array, k: int) -> tuple[Conditional, Array]:
        upper = self.compact(form)
        # With a positive diagonal the factor is Cholesky's, and both algebras give the same draw.
        top = upper[:k] * jnp.sign(jnp.diagonal(upper)[:k, None])
        sides = jnp.concatenate([jnp.eye(k, dtype=form.dtype), -top[:, k:]], axis=1)
        solved = linalg.solve_triangular(top[:, :k], sides, left_side=True)
        spread = solved[:, :k]
        return Conditional(solved[:, k:], spread, spread @ spread.T), upper[k:, k:]

    def constant(self, form: Array) -> Array:
        return form[0, 0] ** 2
