"""Adaptation of HMC's step size and diagonal metric in the warm-up, with NumPyro's estimators."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.mcmc.sampler import Clock
from kmpjax.runtime.trees import choose

_WINDOW_ENDS = (0.1, 0.25, 0.6)  # as shares of the warm-up
_MOST_GROWTH = 1.5  # the factor by which a chain's steps may grow when it takes a shared tuning


class _Estimator(NamedTuple):
    init: Callable[..., Any]
    update: Callable[..., Any]


def _estimators() -> tuple[_Estimator, _Estimator]:
    """Return NumPyro's dual averaging for the step size, and Welford's estimator of variances."""
    # NumPyro is slow to import, and a cached program does not need it. Do not trace the import.
    with jax.ensure_compile_time_eval():
        from numpyro.infer import hmc_util

    # Stan's gamma of 0.05 swings too widely for a warm-up of a hundred steps.
    step_size = _Estimator(*hmc_util.dual_averaging(gamma=0.25))
    return step_size, _Estimator(*hmc_util.welford_covariance(diagonal=True)[:2])


class AdaptationState(NamedTuple):
    """HMC's step size and diagonal inverse metric, with the states of their estimators."""

    step_size: Array
    variance: Array
    averaging: tuple[Array, ...]
    welford: tuple[Array, ...]


def _like(state: tuple[Array, ...], like: Array) -> tuple[Array, ...]:
    """Return NumPyro's state in the dtype of `like`, with its integer counts made floats."""
    return tuple(jnp.asarray(leaf, like.dtype) for leaf in state)


def pooled(value: Array, axis: str | None) -> Array:
    """Return the mean of `value` over the chains of a vmap `axis`, or `value` if that is None."""
    return value if axis is None else lax.pmean(value, axis)


def begin(variance: Array, step_size: Array) -> AdaptationState:
    """Return an adaptation state that starts from these variances and this step size."""
    steps, moments = _estimators()
    averaging = _like(steps.init(jnp.log(step_size)), variance)
    welford = _like(moments.init(2 * len(variance)), variance)
    return AdaptationState(step_size, variance, averaging, welford)


def shared(tunings: list[AdaptationState]) -> AdaptationState:
    """Return one tuning for chains that warmed up separately, which is less noisy than their own.

    The step size and the variances are geometric means over the chains.
    """
    mean = lambda values: np.exp(np.log(values).mean(0))
    step_sizes, variances, *_ = zip(*tunings, strict=True)
    return tunings[0]._replace(step_size=mean(step_sizes), variance=mean(variances))


def borrowed(single: AdaptationState, common: AdaptationState) -> AdaptationState:
    """Return the `common` tuning, capped so that steps grow little from a chain's `single` tuning.

    The cap guards a chain that may be in a narrower mode than the others.
    """
    most = single.variance * (_MOST_GROWTH * single.step_size / common.step_size)[..., None] ** 2
    return common._replace(variance=common.variance.clip(max=most))


def window_closes(clock: Clock) -> Array:
    """Return whether this step ends one of the warm-up's adaptation windows."""
    ends = jnp.array(_WINDOW_ENDS, jnp.float32) * clock.warmup.astype(jnp.float32)
    return (clock.t + 1 == ends.astype(clock.t.dtype)).any()


def update(
    state: AdaptationState,
    position: Array,
    gradient: Array,
    shortfall: Array,
    clock: Clock,
    axis: str | None,
) -> AdaptationState:
    """Return the state after one trajectory: a new step size, and new variances if a window ends.

    `shortfall` is the target acceptance probability minus the trajectory's. Chains along the vmap
    `axis` end with one step size and one metric.
    """
    steps, moments = _estimators()
    averaging = _like(steps.update(pooled(shortfall, axis), state.averaging), position)
    step_size, settled = (jnp.minimum(jnp.exp(log), 1) for log in averaging[:2])
    step_size = jnp.where(clock.t + 1 == clock.warmup, settled, step_size)
    both = jnp.concatenate([position, gradient])
    welford = _like(moments.update(both, state.welford), position)

    # For a normal distribution, sd(position) / sd(gradient) gives the variance from very few draws.
    # For others it lies between the overall spread and the local curvature (Seyboldt's nutpie).
    _, squares, count = welford
    spread, steepness = jnp.split(squares / jnp.maximum(count - 1, 1), 2)
    seen = jnp.where(steepness > 0, jnp.sqrt(spread / steepness), spread)
    seen = jnp.where(seen > 0, jnp.minimum(seen, 1), state.variance)
    # Pool, and shrink toward the last estimate, on the log scale: the variances span many decades.
    if axis is not None:
        seen, count = jnp.exp(pooled(jnp.log(seen), axis)), lax.psum(count, axis)
    trust = count / (count + 10)
    variance = seen**trust * state.variance ** (1 - trust)
    tuned = AdaptationState(step_size, state.variance, averaging, welford)
    return choose(window_closes(clock), begin(variance, settled), tuned)
