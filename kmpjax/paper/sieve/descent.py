"""The sieve's compiled optimisation of the profiled sum of squares over (mu, h), by optax.

Each parameter is `middle + half * sin(angle)`. That keeps it in its closed interval, and turns an
optimum at an end of the interval into an ordinary smooth one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kmpjax.model.arrays import Leaf
from kmpjax.paper.gaussian.target import Draw, Target
from kmpjax.paper.gaussian.tiles import Layout
from kmpjax.paper.sieve.least_squares import bounded_fit, with_ridge
from kmpjax.runtime.trees import choose


class Trial(NamedTuple):
    """A value of (mu, h), with the least-squares xi and beta there.

    The field `draw.deviance` holds the residual sum of squares.
    """

    angles: Leaf  # for Kh, and then for each slot's shift
    draw: Draw
    active: Leaf
    gradient: Leaf  # of half the sum of squares


class Starts(NamedTuple):
    """A target, with the optimiser's starting points and the step limit for each."""

    target: Target
    angles: Leaf  # one row for each start
    steps: Leaf  # for each start, and maybe zero


def _evaluate(layout: Layout, target: Target, angles: Array, near: Trial) -> Trial:
    def decode(angles: Array) -> tuple[Array, Array]:
        low, high = target.width
        width = (low + high) / 2 + (high - low) / 2 * jnp.sin(angles[0])
        return jnp.sin(angles[1:]).reshape(layout.slots, -1) / 2, width

    (shift, width), pullback = jax.vjp(decode, angles)
    fit = bounded_fit(layout, target, shift, width, near.draw.xi, near.active)
    draw = Draw(shift, width, 0 * width, fit.xi, fit.beta, fit.squares + target.floor)
    (gradient,) = pullback((-fit.slope.shift, -fit.slope.width))
    # A failed solve has an infinite value, and must not spoil the start of the next.
    failed = near._replace(angles=angles, draw=near.draw._replace(deviance=fit.squares))
    return choose(jnp.isfinite(fit.squares), Trial(angles, draw, fit.active, gradient), failed)


def _blank(layout: Layout, target: Target, angles: Array) -> Trial:
    shift, zero = jnp.zeros_like(angles[1:]).reshape(layout.slots, -1), 0 * angles[0]
    draw = Draw(shift, zero, zero, target.pilot, 0 * target.beta_sd, zero + jnp.inf)
    return Trial(angles, draw, jnp.zeros(target.pilot.shape, bool), jnp.zeros_like(angles))


def descend(
    layout: Layout,
    optimizer: Any,
    data: Starts,
    _: None,
) -> tuple[None, Trial]:
    """Return the best point reached from each start, in up to `data.steps` optimiser steps."""
    import optax  # only here, to keep `import kmpjax` quick

    target, starts, steps = with_ridge(data.target), data.angles, data.steps
    update = optax.with_extra_args_support(optimizer).update
    flat = jnp.finfo(starts.dtype).eps ** 0.45

    def step(carry: tuple[Array, Any, Trial, Trial, Array]) -> tuple[Any, ...]:
        angles, state, last, best, count = carry
        now = _evaluate(layout, target, angles, last)

        # For optimisers with a line search. The others never trace it.
        @jax.custom_jvp
        def objective(angles: Array) -> Array:
            return _evaluate(layout, target, angles, now).draw.deviance / 2

        @objective.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            there = _evaluate(layout, target, primals[0], now)
            return there.draw.deviance / 2, there.gradient @ tangents[0]

        extra = {"value": now.draw.deviance / 2, "grad": now.gradient, "value_fn": objective}
        change, state = update(now.gradient, state, angles, **extra)
        best = choose(now.draw.deviance < best.draw.deviance, now, best)
        still = jnp.abs(change).max() < flat**2
        done = jnp.isfinite(best.draw.deviance) & (steepness(best) < flat) | (still & (count > 20))
        return angles + change, state, now, best, jnp.where(done, steps.max(), count + 1)

    def one(start: tuple[Array, Array]) -> Trial:
        angles, limit = start
        blank = _blank(layout, target, angles)
        begin = angles, optimizer.init(angles), blank, blank, jnp.zeros_like(limit)
        return lax.while_loop(lambda carry: carry[-1] < limit, step, begin)[3]

    return None, jax.vmap(one)((starts, steps)) if layout.branchless else lax.map(
        one, (starts, steps)
    )


def steepness(point: Trial) -> Array:
    """Return the largest absolute gradient of the log sum of squares, per radian of an angle."""
    return 2 * abs(point.gradient).max() / point.draw.deviance
