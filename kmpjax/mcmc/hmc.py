"""Hamiltonian Monte Carlo with a diagonal metric.

The integrator is written here because it must carry the density's factorisation to the end of the
trajectory, and evaluate the density at only one place in the compiled program.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from kmpjax.runtime.trees import choose

_HARDEST_KICK = 8.0  # the most that a leapfrog step changes a momentum, in its sds
_DIVERGENCE = 1000.0  # the rise in energy at which Stan too calls a trajectory divergent
_MEMORY = 5.0  # the distance over which momenta are forgotten, in the metric's sds
# The largest share of a momentum that persists. With more, the energy, and so the deviance, would
# mix slowly.
_MOST_KEPT = 0.85

Extra = TypeVar("Extra")


class HMCState(NamedTuple, Generic[Extra]):
    """A position, with its log density, its gradient and any by-products of those in `extra`.

    A log density of -inf marks the state as stale, so that `transition` evaluates it again.
    """

    position: Array
    log_density: Array
    gradient: Array
    extra: Extra


class HMCConfig(NamedTuple):
    """The settings that decide how finely an HMC trajectory is integrated."""

    acceptance: Array | float = 0.78  # the probability that the warm-up aims at
    num_integration_steps: Array | float = 14.0  # the cap on a trajectory's mean leapfrog steps


class Trajectory(NamedTuple):
    """The step size, the metric and the number of leapfrog steps of one HMC trajectory."""

    step_size: Array
    variance: Array  # the inverse of the diagonal mass matrix, and zero where nothing moves
    num_integration_steps: Array | int


class HMCInfo(NamedTuple):
    """The report of one HMC transition."""

    acceptance: Array  # the probability of acceptance
    divergent: Array
    momentum: Array  # the final momentum, or the initial one negated after a rejection


class HMCInputs(NamedTuple):
    """The random numbers of an HMC transition whose length and step size are already chosen."""

    momentum: Array
    accept: Array  # uniform


def refresh(momentum: Array, normal: Array, duration: Array) -> Array:
    """Return partly refreshed momenta, so that short trajectories join up (Horowitz, 1991).

    `normal` is standard normal noise. The longer the trajectory's `duration`, the more is
    refreshed.
    """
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
    """Return the state after one HMC trajectory and its Metropolis test, with a report.

    A stale state does not move, and only has its density evaluated again.
    """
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
    """Return the state after one HMC transition from a bare `position`, with a report.

    Use this in place of `transition` if the density has changed since the last trajectory. A first
    leapfrog step of length zero evaluates the density at the start.
    """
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
