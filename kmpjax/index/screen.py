"""The search for a new ridge among a thousand directions at once.

A direction's *signal* is the sum of squares that polynomials in its index explain. They are
orthonormal if the index is normal, so no equations are solved. Each of the best directions then
climbs its signal. Directions are in whitened units here, in which the index of a vector of length
one has sd one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.model.arrays import Leaf

AT_ONCE = 64  # directions, which is also the number that climb
_DEGREE = 10  # enough for four waves
_STEPS = np.geomspace(0.35, 0.07, 12)  # of the climb, in radians
_MOMENTS = 8  # the first starts, which climb whatever their signal


class Screening(NamedTuple):
    """Whitened rows, their centred and weighted residuals, and the directions to try."""

    x: Leaf
    residual: Leaf
    starts: Leaf  # (groups, AT_ONCE, p)


class Screened(NamedTuple):
    """The best directions before and after their climb. Each set is sorted, best first."""

    started: Leaf
    climbed: Leaf


def _legendre(indexes: Array) -> list[tuple[Array, Array]]:
    """Return Legendre's polynomials in nearly the normal cdf of some indexes, with their slopes."""
    odd = indexes * (0.8 + 0.14 * indexes**2)
    shrink = lax.rsqrt(1 + odd**2)
    t, speed = odd * shrink, (0.8 + 0.42 * indexes**2) * shrink**3
    values, slopes = [jnp.ones_like(t), t], [jnp.zeros_like(t), speed]
    for k in range(1, _DEGREE):
        values.append((2 * k + 1) / (k + 1) * t * values[k] - k / (k + 1) * values[k - 1])
        slopes.append(slopes[k - 1] + (2 * k + 1) * speed * values[k])
    norms = [(2 * k + 1) ** 0.5 for k in range(_DEGREE + 1)]
    return [(a * value, a * slope) for a, value, slope in zip(norms, values, slopes, strict=True)][
        1:
    ]


def _sums(data: Screening, direction: Array) -> Array:
    return jnp.stack([values @ data.residual for values, _ in _legendre(data.x @ direction)])


def _climb(data: Screening, direction: Array) -> Array:
    def step(direction: Array, length: Array) -> tuple[Array, None]:
        each = zip(_sums(data, direction), _legendre(data.x @ direction), strict=True)
        gradient = (sum(total * slopes for total, (_, slopes) in each) * data.residual) @ data.x
        gradient -= (gradient @ direction) * direction
        moved = direction + length * gradient / (jnp.linalg.norm(gradient) + 1e-30)
        return moved / jnp.linalg.norm(moved), None

    return lax.scan(step, direction, jnp.asarray(_STEPS, direction.dtype))[0]


def screen(data: Screening, _: None) -> tuple[None, Screened]:
    """Return the directions with the most signal, as the output of a job."""
    signals = jax.vmap(lambda direction: (_sums(data, direction) ** 2).sum())
    starts, signal = lax.collapse(data.starts, 0, 2), lax.map(signals, data.starts).ravel()
    best = starts[jnp.argsort(-signal)[:AT_ONCE]]
    climbers = jnp.concatenate([starts[:_MOMENTS], best[:-_MOMENTS]])
    climbed = jax.vmap(lambda direction: _climb(data, direction))(climbers)
    return None, Screened(best, climbed[jnp.argsort(-signals(climbed))])


def from_moments(x: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Return the directions in which whitened rows' residuals, or their sizes, slope or bend most.

    The bends are Li's (1992) principal Hessian directions.
    """
    x, found = x - x.mean(0), []
    for values in (residual, abs(residual) - abs(residual).mean()):
        sizes, axes = np.linalg.eigh(x.T @ (x * values[:, None]))
        axes *= np.sign(axes.sum(0) + 1e-9)  # so that rounding does not choose
        found += [values @ x + 1e-30, *axes.T[np.resize(np.argsort(-abs(sizes)), 3)]]
    return np.array(found)


def at_random(count: int, p: int, rng: np.random.Generator, singles: bool) -> np.ndarray:
    """Return random directions, of which most have few columns. `singles` puts each alone first."""
    shares = rng.choice(np.array([2, 3, 4, 6, 9, p, p, p]), (count, 1))
    chosen = rng.permuted(np.tile(np.arange(p), (count, 1)), axis=1) < shares
    sizes = np.where(rng.uniform(size=(count, 1)) < 0.5, 1, rng.normal(size=(count, p)))
    signs = np.where(
        rng.uniform(size=(count, p)) < rng.choice([0.5, 0.5, 0.5, 0.15], (count, 1)), -1, 1
    )
    return np.r_[np.eye(p)[: p * singles], chosen * sizes * signs][:count]


def children(parents: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return copies of the first parents, mostly, that each have one entry changed."""
    found = parents[(len(parents) * rng.uniform(size=count) ** 3).astype(int)]
    change = rng.choice([-1, 1], count) * rng.uniform(0.4, 1.1, count) * abs(found).max(1)
    found[np.arange(count), rng.integers(found.shape[1], size=count)] += change
    return found
