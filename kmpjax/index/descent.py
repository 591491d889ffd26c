"""The compiled descent of the directions by optax, with the coefficients solved for exactly.

Each round measures the curvature once, and moves in coordinates in which that is the identity.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.index.equations import RidgeModel, information, radial_curvature, solution
from kmpjax.index.knots import Knots
from kmpjax.mcmc.surrogate import solve
from kmpjax.model import linalg
from kmpjax.model.arrays import Leaf
from kmpjax.runtime.trees import choose

_DAMPING = 4.0  # a curvature that limits the steps of a ridge with no signal
_BEND = 3.0  # the sd of a ridge's change of slope, over a unit of asinh(u / core)


def smooth_root(knots: Knots) -> np.ndarray:
    """Return the root of a wide prior on a ridge's changes of slope: (size, size).

    Its penalty matters only in cells with few rows, whose polynomials could otherwise swing far.
    """
    line, step = knots.line, 2 * np.arcsinh(knots.reach / knots.core) / knots.K
    inner = line[1:-1]
    hinges = ((line[:, None] - inner) * np.where(inner < -1e-9, -1, 1)).clip(0)
    root = np.column_stack(
        [15 * line / knots.core, hinges * _BEND * step**0.5 / np.hypot(knots.core, inner)]
    )
    return np.pad(root, [(0, knots.size - size) for size in root.shape])


class Descent(NamedTuple):
    """The objective of a descent."""

    model: RidgeModel
    root: Leaf  # see `smooth_root`
    sparsity: Leaf  # one for a penalty on each entry of a direction that is not near zero, or zero
    stride: Leaf  # the unit of the optimiser's coordinates, in standard errors
    least_sigma: Leaf


class Minimum(NamedTuple):
    """The best point that a descent has reached."""

    directions: Leaf
    sigma: Leaf
    coefficients: Leaf
    squares: Leaf
    edf: Leaf  # of the coefficients
    deviance: Leaf  # with the penalties, and up to a constant
    decrement: Leaf  # about how much further the deviance can fall
    precision: Leaf  # the mean information about an entry of a direction


def _round(optimizer: Any, steps: int, data: Descent, start: Array, sigma: Array) -> Minimum:
    import optax  # only here, to keep `import kmpjax` quick

    model, roots = data.model, jnp.stack([data.root] * len(start))
    start = start / model.lengths(start)
    first = solution(model, start, roots, sigma)
    curvature = information(model, start, first, sigma)
    # The penalty's own curvature is that of iteratively reweighted ridge regression.
    ridge = _DAMPING + data.sparsity / (1 / model.n + start.ravel() ** 2)
    stiff = radial_curvature(model, start) * (jnp.diagonal(curvature).mean() + _DAMPING)
    R = linalg.cholesky(curvature + stiff + jnp.diag(ridge)).T
    place = lambda position: start + data.stride * solve(R, position).reshape(start.shape)

    def penalty(directions: Array) -> Array:
        unit = directions / model.lengths(directions)
        return data.sparsity * jnp.log1p(model.n * unit**2).sum() / 2

    def evaluate(position: Array) -> tuple[Array, Array, Any]:
        """Return the objective and its gradient, scaled to the curvature that BFGS starts from."""
        found = solution(model, directions := place(position), roots, sigma)
        value, slope = jax.value_and_grad(penalty)(directions)
        gradient = solve(R, (slope - found.force).ravel(), transposed=True)
        return 4 * (found.misfit + value) / data.stride**2, 4 * gradient / data.stride, found

    @jax.custom_jvp  # for optimisers with a line search. The others never trace it.
    def objective(position: Array) -> Array:
        return evaluate(position)[0]

    @objective.defjvp
    def tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient, _ = evaluate(primals[0])
        return value, gradient @ tangents[0]

    def step(carry: tuple[Any, ...], _: None) -> tuple[tuple[Any, ...], None]:
        position, state, best = carry
        value, gradient, found = evaluate(position)
        best = choose(value < best[0], (value, gradient, found, position), best)
        value, gradient = jnp.nan_to_num(value, nan=jnp.inf), jnp.nan_to_num(gradient)
        extra = {"value": value, "grad": gradient, "value_fn": objective}
        change, state = optax.with_extra_args_support(optimizer).update(
            gradient, state, position, **extra
        )
        return (position + change, state, best), None

    zero = jnp.zeros(start.size, start.dtype)
    begin = zero, optimizer.init(zero), (jnp.inf + zero[0], zero, first, zero)
    _, gradient, found, position = lax.scan(step, begin, length=steps)[0][2]
    directions, floor = place(position), model.n * data.least_sigma**2
    freedom = jnp.maximum(model.n - found.edf - start.size, model.n / 4)
    deviance = model.n * jnp.log(2 * found.misfit * sigma**2 + floor) + 2 * penalty(directions)
    return Minimum(
        directions / model.lengths(directions),
        jnp.sqrt((found.squares + floor) / freedom),
        found.mean,
        found.squares,
        found.edf,
        jnp.nan_to_num(deviance, nan=jnp.inf),
        gradient @ gradient * (data.stride / 4) ** 2,
        jnp.diagonal(curvature).mean(),
    )


def descend(
    optimizer: Any, steps: int, branchless: bool, data: Descent, starts: tuple[Array, Array]
) -> tuple[tuple[Array, Array], Minimum]:
    """Take a round of steps from each start, which is its directions and its sigma."""
    one = lambda start: _round(optimizer, steps, data, *start)
    found = jax.vmap(one)(starts) if branchless else lax.map(one, starts)
    return (found.directions, found.sigma), found
