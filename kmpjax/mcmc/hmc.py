"""Hamiltonian Monte Carlo with a diagonal metric.

The integrator is written here because it must carry the factorisation at the end of the path, and
evaluate the density at one place in the program.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from kmpjax.runtime.trees import choose

_HARDEST_KICK = 8.0  # in sds of the momentum
_DIVERGENCE = 1000.0  # the rise in energy at which Stan too calls a path divergent
_MEMORY = 5.0  # the distance over which momenta are forgotten, in the metric's sds
_MOST_KEPT = 0.85  # beyond this the energy, and so the deviance, would mix slowly

Extra = TypeVar("Extra")


class HMCState(NamedTuple, Generic[Extra]):
    """A position with all that is known there. A log density of -inf marks it as stale."""

    position: Array
    log_density: Array
    gradient: Array
    extra: Extra


class HMCConfig(NamedTuple):
    """How finely a path is followed."""

    acceptance: Array | float = 0.78  # the probability that the warm-up aims at
    num_integration_steps: Array | float = 14.0  # the most in a path, on average


class Trajectory(NamedTuple):
    """The shape of one path."""

    step_size: Array
    variance: Array  # the inverse of the diagonal mass matrix, and zero where nothing moves
    num_integration_steps: Array | int


class HMCInfo(NamedTuple):
    acceptance: Array  # its probability
    divergent: Array
    momentum: Array  # at the path's end, or the first one reversed if the path was refused


class HMCInputs(NamedTuple):
    """The random numbers of a path whose length and step size are already chosen."""

    momentum: Array
    accept: Array  # uniform


def refresh(momentum: Array, normal: Array, duration: Array) -> Array:
    """Renew a part of the momenta, so that short paths join into long ones (Horowitz, 1991)."""
    kept = jnp.minimum(jnp.exp(-duration / _MEMORY), _MOST_KEPT)
    return kept * momentum + jnp.sqrt(1 - kept**2) * normal


def _leapfrog(
    density: Callable[[Array], HMCState[Extra]],
    scale: Array,
    state: HMCState[Extra],
    momentum: Array,
) -> tuple[HMCState[Extra], Array]:
    def kick(state: HMCState[Extra]) -> Array:
        # Any force that depends on the position alone keeps the move exact. Bounding it stops one
        # step into a steep wall from throwing the path far away.
        return jnp.clip(scale * state.gradient, -_HARDEST_KICK, _HARDEST_KICK)

    momentum = momentum + kick(state) / 2
    state = density(state.position + scale * momentum)
    return state, momentum + kick(state) / 2


def _accept(
    start: HMCState[Extra], end: HMCState[Extra], momentum: Array, random: HMCInputs
) -> tuple[HMCState[Extra], HMCInfo]:
    kinetic = ((momentum - random.momentum) * (momentum + random.momentum)).sum() / 2
    log_ratio = end.log_density - start.log_density - kinetic
    log_ratio = jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio)
    accept = jnp.log(random.accept) < log_ratio
    state, momentum = choose(accept, (end, momentum), (start, -random.momentum))
    return state, HMCInfo(jnp.exp(jnp.minimum(log_ratio, 0)), log_ratio < -_DIVERGENCE, momentum)


def transition(
    density: Callable[[Array], HMCState[Extra]],
    state: HMCState[Extra],
    trajectory: Trajectory,
    random: HMCInputs,
) -> tuple[HMCState[Extra], HMCInfo]:
    """One Metropolised path. A stale state is only renewed."""
    chex.assert_equal_shape([state.position, trajectory.variance, random.momentum])
    stale, count = state.log_density == -jnp.inf, trajectory.num_integration_steps
    scale = jnp.where(stale, 0, trajectory.step_size * jnp.sqrt(trajectory.variance))
    if not isinstance(count, int):
        count = jnp.where(stale, 1, count).astype(jnp.int32)
    leap = lambda _, carry: _leapfrog(density, scale, *carry)
    end, momentum = lax.fori_loop(0, count, leap, (state, random.momentum))
    return _accept(state, end, momentum, random)


def transition_from(
    density: Callable[[Array], HMCState[Extra]],
    position: Array,
    trajectory: Trajectory,
    random: HMCInputs,
) -> tuple[HMCState[Extra], HMCInfo]:
    """`transition`, where the density has changed since the last path. A first leap renews it."""
    traced = jax.jit(density)  # so that finding the shapes does not trace it a second time
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), traced.eval_shape(position))
    blank = blank._replace(position=position)
    scale = trajectory.step_size * jnp.sqrt(trajectory.variance)

    def leap(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        end, momentum = _leapfrog(traced, jnp.where(i > 0, scale, 0), *carry[1:])
        return choose(i > 0, carry[0], end), end, momentum

    count = trajectory.num_integration_steps
    count = count if isinstance(count, int) else count.astype(jnp.int32)
    start, end, momentum = lax.fori_loop(0, count + 1, leap, (blank, blank, random.momentum))
    return _accept(start, end, momentum, random)
