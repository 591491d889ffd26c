"""The learned prior of a term, and its evidence (marginal likelihood) under a normal likelihood.

A term's coefficients are `times(root, white)`, where `white` is standard normal a priori. The root
is a square matrix that depends on a *position*: some standard normal coordinates that set the
prior's scales. Nothing here is specific to one algorithm.
"""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from kmpjax.mcmc.evidence import evidence
from kmpjax.mcmc.hmc import HMCState
from kmpjax.mcmc.surrogate import Equations, Triangle, triangulate
from kmpjax.model import linalg
from kmpjax.model.arrays import AnyArray


def times(root: AnyArray, white: AnyArray) -> AnyArray:
    """Return `root @ white`, for one term or for a stack of terms.

    A root that is smaller than the term applies to each level alike.
    """
    if root.ndim == 2 and white.shape == (len(root),):
        return root @ white
    by_effect = white.reshape(*root.shape[:-1], -1)
    return (root * by_effect if root.shape[-1] == 1 else root @ by_effect).reshape(white.shape)


class Choice(NamedTuple):
    """A root of the prior covariance, with the values that are recorded beside the coefficients."""

    root: Array
    recorded: dict[str, Array]
    # If the root is drawn from some forms: their posterior chances at the position, and the log of
    # that chance over the prior's for the form that was drawn.
    chances: Any = None
    log_gain: Array | float = 0.0


class DenseConditional(NamedTuple):
    """The normal distribution of a term's whitened coefficients, given its root and the data."""

    precision: Triangle
    spread: Array  # the inverse of `precision.R`

    def white(self, normal: Array) -> Array:
        """Return the whitened coefficients that correspond to some standard normal numbers."""
        return self.spread @ (self.precision.y + normal)

    def normal(self, white: Array) -> Array:
        """Return the standard normal numbers that correspond to some whitened coefficients."""
        return self.precision.R @ white - self.precision.y


class TermPrior(abc.ABC):
    """The structure of a term's prior. It is a frozen dataclass, and equal ones share programs.

    A new prior defines `size`, `coordinates` and `root`. The other methods then work by dense
    algebra and automatic differentiation. Their argument `constants` is what `Part.constants`
    returns, `seen` is what `observe` returns, and `stable` asks for QR in place of Cholesky.
    """

    size: int  # of the coefficients, with their padding
    coordinates: int  # of the position
    # The coefficients of one level, where levels share no rows. Only such a term can be absorbed.
    width: int = 0
    smooth_root = True  # whether the position alone sets the root, as a smooth function

    @abc.abstractmethod
    def root(self, constants: Any, position: Array) -> Choice:
        """Return the root of the coefficients' prior covariance at a position."""

    def start(self, constants: Any, position: Array) -> Choice:
        """Return the root with which a chain begins, given its first position."""
        return self.root(constants, position)

    def unconditional(self, constants: Any, position: Array, uniform: Array) -> Choice:
        """Return a draw of the root from the prior, given a position and a uniform number."""
        return self.root(constants, position)

    def observe(self, constants: Any, equations: Equations, own: Array, stable: bool) -> Any:
        """Return the likelihood of the term's coefficients, which other methods take as `seen`.

        The residual of the `equations` is that of all the terms, with `own` as this term's
        coefficients.
        """
        partial = equations.residual + equations.explained(own)
        return triangulate(equations.columns, partial, 0, stable)

    def log_posterior(self, constants: Any, seen: Any, position: Array, stable: bool) -> HMCState:
        """Return the log evidence plus the log prior of a position, with its gradient.

        The coefficients are integrated out, and a constant is left out.
        """
        design, pullback = jax.vjp(lambda at: seen.R @ self.root(constants, at).root, position)
        found = evidence(design, seen.y, stable)
        (gradient,) = pullback(found.gradient(seen.y))
        return HMCState(
            position, found.log_density - position @ position / 2, gradient - position, None
        )

    def random_inputs(self) -> Any:
        """Return the requests for the random numbers that `choose` needs, or None."""
        return None

    def choose(self, constants: Any, seen: Any, at: HMCState, random: Any, stable: bool) -> Choice:
        """Return a draw of the root, given the state `at` that `log_posterior` returned.

        `random` holds the numbers that `random_inputs` asked for.
        """
        return self.root(constants, at.position)

    def conditional(self, seen: Any, root: Array, stable: bool) -> Any:
        """Return the distribution of the whitened coefficients, given a root and the data.

        The result has the methods `white` and `normal`, as a `DenseConditional` does.
        """
        precision = triangulate((seen.R @ root).T, seen.y, 1, stable)
        eye = jnp.eye(self.size, dtype=root.dtype)
        return DenseConditional(
            precision, linalg.solve_triangular(precision.R, eye, left_side=True)
        )
