"""Hamiltonian Monte Carlo with a diagonal metric, and its warm-up.

NumPyro supplies the adaptation. The integrator is written here because it must carry the
factorisation at the end of the path, and evaluate the density at one place in the program.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from numpyro.infer.hmc_util import dual_averaging, welford_covariance

from kmpjax.gaussian.loops import choose
from kmpjax.mcmc.sampler import RandomInputs

_HARDEST_KICK = 8.0  # in sds of the momentum
_DIVERGENCE = 1000.0
_WINDOW_ENDS = (0.1, 0.25, 0.6)  # as shares of the warm-up

# Stan's gamma of 0.05 swings too widely for a warm-up of a hundred steps.
_step_init, _step_update = dual_averaging(gamma=0.25)
_variance_init, _variance_update, _ = welford_covariance(diagonal=True)


class HMCState(NamedTuple):
    """A position with all that is known there. A log density of -inf marks it as stale."""

    position: Array
    log_density: Array
    gradient: Array
    extra: Any


class HMCConfig(NamedTuple):
    """How finely a path is followed."""

    acceptance: Array | float = 0.78  # the probability that the warm-up aims at
    leaps: Array | float = 14.0  # the most in a path, on average


class AdaptationState(NamedTuple):
    step: Array
    variance: Array
    averaging: Any
    welford: Any


def transition(
    density: Callable[[Array], HMCState],
    site: HMCState,
    metric: AdaptationState,
    moving: Array,
    random: RandomInputs,
    length: tuple[Array | float, Array | float],
) -> tuple[HMCState, Array, Array]:
    """One Metropolised path. Returns the site, the acceptance probability, and divergence.

    A stale site is evaluated afresh, by a path of length zero. The random has three uniform numbers.
    `length` is the mean length of a path in the metric's sds, and a cap on its mean leaps.
    """
    normal, uniform = random
    stale = site.log_density == -jnp.inf
    step = metric.step * (0.4 + 1.2 * uniform[0])
    leaps = jnp.minimum(length[0] / metric.step, length[1]) * (0.5 + uniform[1])
    leaps = jnp.where(stale, 1, jnp.ceil(leaps)).astype(jnp.int32)
    scale = jnp.where(moving & ~stale, step * jnp.sqrt(metric.variance), 0)

    def kick(site: HMCState) -> Array:
        # Any force that depends on the position alone keeps the move exact. Bounding it stops one
        # leap into a steep wall from throwing the path far away.
        return jnp.clip(scale * site.gradient, -_HARDEST_KICK, _HARDEST_KICK)

    def leap(_: Array, carry: tuple[HMCState, Array]) -> tuple[HMCState, Array]:
        site, momentum = carry
        momentum = momentum + kick(site) / 2
        site = density(site.position + scale * momentum)
        return site, momentum + kick(site) / 2

    end, momentum = lax.fori_loop(jnp.zeros_like(leaps), leaps, leap, (site, normal))
    kinetic = ((momentum - normal) * (momentum + normal)).sum() / 2
    log_ratio = end.log_density - site.log_density - kinetic
    log_ratio = jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio)
    site = choose(jnp.log(uniform[2]) < log_ratio, end, site)
    return site, jnp.exp(jnp.minimum(log_ratio, 0)), log_ratio < -_DIVERGENCE


def _like(tree: Any, dtype: Any) -> Any:
    """NumPyro's state in our precision, with integer counts made floats."""
    return tuple(jnp.asarray(leaf, dtype) for leaf in tree)


def start_metric(variance: Array, step: Array) -> AdaptationState:
    averaging = _like(_step_init(jnp.log(step)), step.dtype)
    return AdaptationState(
        step, variance, averaging, _like(_variance_init(2 * len(variance)), step.dtype)
    )


def window_closes(t: Array, warmup: Array) -> Array:
    """Whether step t ends one of the warm-up's windows."""
    ends = (jnp.array(_WINDOW_ENDS, jnp.float32) * warmup.astype(jnp.float32)).astype(t.dtype)
    return (t + 1 == ends).any()


def adapt_metric(
    metric: AdaptationState,
    position: Array,
    gradient: Array,
    shortfall: Array,
    t: Array,
    warmup: Array,
) -> AdaptationState:
    """Tune the step after every path, and the variances as each window closes.

    `shortfall` is how far the path's acceptance probability lay below the aim.
    """
    dtype = position.dtype
    averaging = _like(_step_update(shortfall, metric.averaging), dtype)
    step, settled = jnp.minimum(jnp.exp(averaging[0]), 1), jnp.minimum(jnp.exp(averaging[1]), 1)
    welford = _like(_variance_update(jnp.concatenate([position, gradient]), metric.welford), dtype)
    tuned = AdaptationState(
        jnp.where(t + 1 == warmup, settled, step), metric.variance, averaging, welford
    )

    # For a normal law sd(position) / sd(gradient) is the variance, from very few draws. For
    # others it lies between the overall spread and the local curvature (Seyboldt's nutpie).
    _, squares, count = welford
    spread, steepness = jnp.split(squares / jnp.maximum(count - 1, 1), 2)
    seen = jnp.where(steepness > 0, jnp.sqrt(spread / steepness), spread)
    seen = jnp.where(seen > 0, jnp.minimum(seen, 1), metric.variance)
    # Shrink toward the last estimate on the log scale: these variances span many decades.
    trust = count / (count + 10)
    variance = seen**trust * metric.variance ** (1 - trust)
    return choose(window_closes(t, warmup), start_metric(variance, settled), tuned)
