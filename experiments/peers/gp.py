"""Gaussian processes on tinygp. Matern likelihoods use its linear-time solver.

The parameters are the logs of the range, the amplitude and the noise sd.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import minimize
from tinygp import GaussianProcess, kernels

KERNELS: dict[str, Any] = {
    "squared exponential": lambda scale: kernels.ExpSquared(scale / np.sqrt(2)),
    "Matern 3/2": kernels.quasisep.Matern32,
    "Matern 5/2": kernels.quasisep.Matern52,
}


@functools.partial(jax.jit, static_argnums=0)
def _log_likelihood(name: str, logs: Array, x: Array, y: Array) -> Array:
    """x must be sorted."""
    scale, amplitude, noise = jnp.exp(logs)
    process = GaussianProcess(KERNELS[name](scale), x, diag=(noise / amplitude) ** 2)
    return process.log_probability(y / amplitude) - len(y) * logs[1]


_value_and_gradient = jax.jit(jax.value_and_grad(lambda *a: -_log_likelihood("Matern 5/2", *a)))


@functools.partial(jax.jit, static_argnums=0)
def _condition(name: str, logs: Array, x: Array, y: Array, new: Array) -> tuple[Array, Array]:
    scale, amplitude, noise = jnp.exp(logs)
    kernel = KERNELS[name](scale)
    solver = GaussianProcess(kernel, x, diag=(noise / amplitude) ** 2).solver
    white = solver.solve_triangular(kernel(x, new))
    return solver.solve_triangular(y) @ white, amplitude**2 * (1 - (white**2).sum(0))


def kriging(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Matern 5/2, with the range, the variance and a nugget of greatest likelihood."""
    order, span, spread = np.argsort(x), np.ptp(x), y.std()
    data = x[order], y[order] - y.mean()
    with jax.enable_x64(True):
        objective = lambda logs: jax.device_get(_value_and_gradient(logs, *data))
        starts = [np.log([share * span, spread, spread / 2]) for share in (0.03, 0.3)]
        bounds = [(start - 6, start + 4) for start in starts[1]]
        fits = [minimize(objective, start, jac=True, bounds=bounds) for start in starts]
        best = min(fits, key=lambda fit: np.nan_to_num(fit.fun, nan=np.inf)).x
        mean, variance = jax.device_get(_condition("Matern 5/2", best, *data, new))
    return mean + y.mean(), np.sqrt(np.maximum(variance, 0))


def rescaled(
    name: str, x: np.ndarray, y: np.ndarray, new: np.ndarray, draws: int
) -> tuple[np.ndarray, np.ndarray]:
    """The process of Section 5.2, by random-walk Metropolis with as many steps of warm-up.

    Its amplitude is 1, its range is IG(2, 2), and sigma**2 is IG(1, 1) as in `Prior.paper`.
    """
    rng, order = np.random.default_rng(0), np.argsort(x)
    data = x[order], y[order]

    def log_density(logs: np.ndarray) -> float:
        prior = -2 * logs[0] - 2 * np.exp(-logs[0]) - 2 * logs[2] - np.exp(-2 * logs[2])
        return prior + float(_log_likelihood(name, logs, *data))

    with jax.enable_x64(True):
        logs, step, kept = np.log([0.1, 1, np.diff(data[1]).std() / 2**0.5]), 1.0, []
        current = log_density(logs)
        for t in range(2 * draws):
            proposal = logs + step * np.array([0.1, 0, len(x) ** -0.5]) * rng.normal(size=3)
            proposed = log_density(proposal)
            if accepted := np.log(rng.uniform()) < proposed - current:
                logs, current = proposal, proposed
            step *= np.exp((accepted - 0.35) / (t + 1) ** 0.5 * (t < draws))
            kept.append(logs)
        thinned = kept[draws :: max(draws // 25, 1)]
        means, variances = np.transpose(
            [_condition(name, a, *data, new) for a in thinned], (1, 0, 2)
        )
    return means.mean(0), np.sqrt(variances.mean(0) + means.var(0))
