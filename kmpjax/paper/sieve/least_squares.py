"""Least squares for (xi, beta) at given kernels, within |xi| <= B, by an active-set method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kmpjax.paper.gaussian import equations, solver
from kmpjax.paper.gaussian.equations import Point
from kmpjax.paper.gaussian.solver import Unknowns
from kmpjax.paper.gaussian.target import Target, free_of
from kmpjax.paper.gaussian.tiles import Layout


class Solution(NamedTuple):
    """The bounded least-squares xi and beta at given kernels, with the sum of squares there."""

    xi: Array  # always within the bound
    active: Array  # which xi are on the bound
    beta: Array
    squares: Array  # over the tiles; infinite if the method did not finish
    slope: Point  # the gradient of -squares / 2


def with_ridge(target: Target) -> Target:
    """Return the target with very wide prior sds, which act as a slight ridge penalty.

    The ridge determines only what the data leave open, such as the xi of an empty cell.
    """
    stack = target.tiles.stack
    small = 1e-12 if stack.y.dtype == jnp.float64 else 1e-10

    def typical_total(values: Array) -> Array:
        """Return the sum of squares with each nonzero one at the median, so none dominates."""
        return (values != 0).sum() * jnp.nanmedian(jnp.where(values != 0, values**2, jnp.nan))

    mass = typical_total(stack.root) / target.tiles.is_cell.sum()
    xi_sd = jnp.full_like(target.xi_sd, lax.rsqrt(small * mass))
    beta_sd = lax.rsqrt(small * jax.vmap(typical_total, 1)(stack.z))
    return target._replace(xi_sd=xi_sd, beta_sd=beta_sd)


def bounded_fit(
    layout: Layout, target: Target, shift: Array, width: Array, xi: Array, active: Array
) -> Solution:
    """Return the bounded least-squares solution, from a feasible `xi` and a guess at `active`.

    `active` marks the xi that are on the bound. Each pass solves for the free xi and moves toward
    that solution. It then fixes the first xi to meet the bound, or else releases the active xi that
    gains most by moving inward.
    """
    bound, sd = target.xi_bound[None], Unknowns(target.xi_sd, target.beta_sd)
    zero = Unknowns(jnp.zeros_like(xi), jnp.zeros_like(target.beta_sd))
    only = lambda index: (jnp.arange(xi.size) == index).reshape(xi.shape)

    def improve(carry: tuple[Solution, Array, Array]) -> tuple[Solution, Array, Array]:
        (xi, active, *_), _, passes = carry
        free = free_of(target, active)
        point = Point(shift, width, jnp.ones_like(width), jnp.where(active, xi, target.pilot))
        system = equations.system(layout, target.tiles, point, free, zero, sd)
        factor = solver.factorise(layout, target.tiles, system)
        change, beta = solver.substitute(layout, target.tiles, factor, zero)
        goal = point.anchor + jnp.where(free, change, 0)
        slope = equations.squares_gradient(layout, target.tiles, point._replace(anchor=goal), beta)

        edge = jnp.sign(goal) * bound
        share = jnp.where(jnp.abs(goal) > bound, (edge - xi) / (goal - xi), 1)
        blocked = (jnp.abs(goal) > bound).any()
        meets = blocked & only(jnp.where(jnp.abs(goal) > bound, share, 2).argmin())
        xi = jnp.where(meets, edge, jnp.clip(xi + share.min() * (goal - xi), -bound, bound))

        # The pull is the first-order fall in squares / 2 if an xi moved all the way to zero.
        pull = jnp.where(active, -slope.anchor * xi, 0)
        release = ~blocked & (pull.max() > jnp.finfo(xi.dtype).eps ** 0.6 * factor.squares)
        active = (active | meets) & ~(release & only(pull.argmax()))
        again = blocked | release
        squares = jnp.where(again | jnp.isnan(factor.squares), jnp.inf, factor.squares)
        return Solution(xi, active, beta, squares, slope), again, passes + 1

    start = Solution(
        xi, active, zero.beta, 0 * width, Point(0 * shift, 0 * width, 0 * width, zero.xi)
    )
    unfinished = lambda carry: carry[1] & (carry[2] < 20 + 10 * xi.size)
    return lax.while_loop(unfinished, improve, (start, jnp.array(True), jnp.int32(0)))[0]
