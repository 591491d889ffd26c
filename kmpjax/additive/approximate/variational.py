"""The normal fit for any likelihood but that of normal noise of one size.

The surrogate has the likelihood's mean slope and curvature over the normal posterior. At a fixed
point, that posterior is the closest normal one (Opper and Archambeau, 2009).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from kmpjax.additive.approximate import algebra
from kmpjax.additive.approximate.normal import NOT_FINITE, NormalFit
from kmpjax.additive.pilot.likelihood import padded_rows, row_derivatives
from kmpjax.families.likelihood import Likelihood
from kmpjax.families.numerics import information
from kmpjax.families.observations import Observations
from kmpjax.mcmc.surrogate import Moments, Surrogate
from kmpjax.model.arrays import Leaf
from kmpjax.runtime.plans import Job, Plan
from kmpjax.runtime.programs import brief
from kmpjax.runtime.trees import cast

_MOST_CORRELATION = 0.97  # between the curvatures of two predictors
_LEAST_SHARE = 0.1  # of a row's mean absolute curvature, in its weight
_SHORTEST = 0.25  # share of a whole step, to which steps that overshoot are cut down


class _Slopes(NamedTuple):
    """A log likelihood's derivatives in its K predictors, and then in its k other parameters."""

    scores: Leaf  # (K + k, n)
    weights: Leaf  # (K, n): the size of the curvature
    by_row: Leaf  # (K, K + k, n): minus the curvature
    totals: Leaf  # (K + k, K + k): the same, summed over the rows


@brief
def averaged_slopes(
    likelihood: Likelihood, data: tuple[Observations, Array, Array, Array], _: None
) -> tuple[_Slopes, Array]:
    """Return the slopes averaged over some draws, and the predictors' scores under each draw.

    The data are the rows, a mask of the real ones, the predictors and the auxiliary parameters.
    """
    (rows, real, *draws), family = data, likelihood.family
    K, A, n = len(likelihood.modelled), len(family.arguments), len(real)

    order = [*likelihood.modelled, *likelihood.auxiliary]

    def add(sums: _Slopes, draw: list[Array]) -> tuple[_Slopes, Array]:
        arguments = jnp.stack(jnp.broadcast_arrays(*likelihood.arguments(*draw)))
        _, scores, bends = row_derivatives(family, rows, arguments)
        if order != sorted(order):
            scores, bends = scores[np.array(order)], bends[np.ix_(order, order)]
        own = jnp.stack([bends[k, k] for k in range(K)])
        new = _Slopes(scores, information(scores[:K], own), bends[:K], (bends * real).sum(2))
        return jax.tree.map(lambda a, b: a + b / len(draws[0]), sums, new), scores[:K]

    shapes = (A, n), (K, n), (K, A, n), (A, A)
    return lax.scan(add, _Slopes(*(jnp.zeros(shape, real.dtype) for shape in shapes)), draws)


def _own_curvatures(slopes: _Slopes) -> np.ndarray:
    return np.diagonal(slopes.by_row).T


def _weights_and_correlation(slopes: _Slopes) -> tuple[np.ndarray, np.ndarray]:
    """Return the predictors' weights by row, and the correlation between their curvatures."""
    K = len(slopes.weights)
    # Where the curvature changes sign, as under heavy tails, a row's mean curvature is floored,
    # and all are scaled back toward their true sum.
    weights = np.maximum(_own_curvatures(slopes), _LEAST_SHARE * slopes.weights)
    shares = np.diagonal(slopes.totals)[:K] / (weights.sum(1) + 1e-300)
    weights *= np.where(shares > 0.5, shares, 1).clip(None, 1)[:, None]
    weights += (1e-5 * slopes.scores[:K].clip(-100, 100)) ** 2
    between = slopes.totals[:K, :K] / (np.sqrt(weights) @ np.sqrt(weights).T + 1e-300)
    between *= 1 - np.eye(K)
    return weights, np.eye(K) + between / max(np.linalg.norm(between, 2) / _MOST_CORRELATION, 1)


class VariationalFit(NormalFit):
    """A fit by steps toward the fixed point, which are shortened where they overshoot."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        joint, pilot = self.joint, self.model.pilot
        K, reference = len(joint.places), joint.merged(pilot.coefficients)
        self._moments = joint.moments(pilot.slopes.weights[:K], np.eye(K))
        score = joint.gradient(pilot.slopes.scores[:K])
        self.first = self.surrogate = Surrogate.of(self._moments, score, reference)
        self._changes, self.step, self._share = 0 * self.shifts, 0 * reference, 1.0

    def _slopes(self, etas: np.ndarray, auxiliary: np.ndarray) -> Plan[tuple[_Slopes, Leaf]]:
        response = self.model.response
        assert response.padded is not None
        real = np.arange(len(response.padded.y)) < response.n
        data = response.padded, *cast((1.0 * real, padded_rows(etas), auxiliary), response.dtype)
        ((padded, (each,)),) = yield [
            Job(averaged_slopes, (response.likelihood,), data, quick=True)
        ]
        *by_row, totals = cast(padded, float)
        return _Slopes._make([*(a[..., : response.n] for a in by_row), totals]), each[
            ..., : response.n
        ]

    def renew(self, roots: list[np.ndarray]) -> Plan[None]:
        yield from self.condition(roots)
        joint, free, (mean, half, *_) = self.joint, self.auxiliary.free, self.posterior
        auxiliary, shifts = self.shifted(np.r_[self._own_normal, -self._own_normal])
        coefficients = mean + shifts + np.r_[half, -half]
        slopes, each = yield from self._slopes(etas := joint.etas(coefficients), auxiliary)
        if not all(np.isfinite(a).all() for a in slopes):
            self.step = np.full(len(mean), np.inf)
            return
        K, reference, anchor = len(joint.places), coefficients.mean(0), auxiliary.mean(0)[free]
        places, score = K + np.array(free, int), joint.gradient(slopes.scores[:K])
        old = self.surrogate.gradient(reference) + (anchor - self.anchor) @ self._changes
        blend = lambda old, new: old + self._share * (new - old)
        if self.model.response.likelihood.family.has_classes:
            moments = joint.exact_moments(slopes.by_row[:, :K])
        else:
            moments = joint.moments(*_weights_and_correlation(slopes))
        self._moments = Moments(*map(blend, self._moments, moments))
        self.surrogate = Surrogate.of(self._moments, blend(old, score), reference)
        self.anchor, self._changes = (
            anchor,
            -joint.gradient(slopes.by_row[:, places].swapaxes(0, 1)),
        )
        opposed = slopes.weights - _own_curvatures(slopes)
        self.convexity = float((opposed * etas.var(0)).max())
        self._last = coefficients, auxiliary[:, free] - anchor, each

        yield from self.condition(roots, self._changes)
        self.shifts, step = self.posterior.shifts[: len(free)], self.posterior.mean - reference
        gradient = slopes.scores[places].sum(1) + self._changes @ step
        precision = slopes.totals[np.ix_(places, places)] - self._changes @ self.shifts.T
        self.auxiliary.update(anchor, gradient, (precision + precision.T) / 2)
        last, self.step = (
            np.nan_to_num(self.step, posinf=0) / (sd := half.std(0) + 1e-12),
            step / self._share,
        )
        if last @ (self.step / sd) < -0.4 * last @ last:
            self._share = max(self._share / 2, _SHORTEST)

    def strains(self, roots: list[np.ndarray]) -> Plan[np.ndarray]:
        if not np.isfinite(self.step).all():
            raise FloatingPointError(NOT_FINITE)
        coefficients, auxiliary, scores = self._last
        expected = (
            np.array([*map(self.surrogate.gradient, coefficients)]) + auxiliary @ self._changes
        )
        misses = self.joint.gradient(scores) - expected
        data = self.surrogate, roots, self._normal, misses - misses.mean(0)
        return (yield from self.solve(algebra.condition, *data)).shifts
