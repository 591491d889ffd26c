"""The sieve's default optimiser: BFGS within a trust radius, as an optax transformation.

A step needs one evaluation and no line search. On these small problems it is 2.5 times cheaper than
a step of `optax.lbfgs`, and makes nearly the same progress.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from kmpjax.runtime.trees import choose


class BFGSState(NamedTuple):
    """The best point so far, the estimate of the inverse Hessian, and the trust radius."""

    best: tuple[Array, Array, Array]  # the parameters, value and gradient that steps start from
    inverse_hessian: Array
    radius: Array


def _init(params: Any) -> BFGSState:
    best = params, jnp.full((), jnp.inf, params.dtype), jnp.zeros_like(params)
    return BFGSState(
        best, 0.25 * jnp.eye(len(params), dtype=params.dtype), jnp.full((), 0.25, params.dtype)
    )


def _update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Array, BFGSState]:
    (origin, lowest, slope), H, radius = state
    s, y = params - origin, updates - slope
    better = extra["value"] < lowest

    # A rejected step still measures the curvature along it.
    sy, Hy = s @ y, H @ y
    half = jnp.outer(s, s * (1 + y @ Hy / sy) / 2 - Hy) / sy
    curved = sy > 1e-8 * jnp.linalg.norm(s) * jnp.linalg.norm(y)
    H = jnp.where(curved, H + half + half.T, jnp.where(better, 2 * H, H))

    radius = jnp.where(better, jnp.minimum(2 * radius, 1), 0.4 * jnp.abs(s).max())
    best = choose(better, (params, extra["value"], updates), state.best)
    step = -H @ best[2]
    size = jnp.abs(step).max()
    step = jnp.where(size > radius, step * (radius / size), step)
    return best[0] + step - params, BFGSState(best, H, radius)


BFGS = optax.GradientTransformationExtraArgs(_init, _update)
