"""The pilot's algebra: penalised least squares, with MacKay's update of each term's scale.

Its programs take NumPy or JAX arrays.
"""

from typing import NamedTuple

import numpy as np

from kmpjax.additive.design.matrix import DesignMatrix
from kmpjax.families.numerics import LEAST_VARIANCE
from kmpjax.families.observations import Observations
from kmpjax.mcmc.surrogate import Moments, Surrogate, along_levels
from kmpjax.model import linalg
from kmpjax.model.arrays import AnyArray, Leaf
from kmpjax.model.stacks import Elimination
from kmpjax.runtime.plans import Plan, portable


class RidgeFit(NamedTuple):
    values: Leaf  # of the root's columns, and then of the absorbed levels
    shares: Leaf  # of a degree of freedom, that each of them takes
    spread: Leaf  # S' S is the covariance of the linear coefficients
    scales: Leaf  # of the parts, for the next fit


class Ridge(NamedTuple):
    """The pilot's prior for one predictor."""

    root: Leaf  # of the covariance, where every scale is one
    members: Leaf  # (parts, values): one where a part's scale multiplies a value
    effects: Leaf  # the sds of an absorbed term's effects, relative to its scale

    @classmethod
    def of(cls, design: DesignMatrix) -> "Ridge":
        (root, owners), parts = design.pilot_root(), [*design.parts.values()]
        effects = parts[-1].pilot_sds() if design.layout.absorbed else np.ones(1)
        return cls(root, 1.0 * (owners == np.arange(len(parts))[:, None]), effects)

    def blank(self, design: DesignMatrix, scale: float) -> RidgeFit:
        zeros, scales = np.zeros(self.members.shape[1]), np.full(len(self.members), scale)
        return RidgeFit(zeros, zeros, np.zeros((self.root.shape[1], design.layout.linear)), scales)

    def sd(self, scales: AnyArray) -> AnyArray:
        return scales @ self.members + (1 - self.members.sum(0))

    def coefficients(self, values: AnyArray) -> AnyArray:
        head, levels = values[: self.root.shape[1]], values[self.root.shape[1] :]
        levels = self.effects.repeat(len(levels) // len(self.effects)) * levels
        return values.__array_namespace__().concat([self.root @ head, levels])

    def solve(self, surrogate: Surrogate, gain: AnyArray | float, last: RidgeFit) -> RidgeFit:
        """The best values under the last fit's scales, and the scales that suit them."""
        xp, sd, (P, R) = self.root.__array_namespace__(), self.sd(last.scales), self.root.shape
        levels = Elimination.of(gain * surrogate.levels * sd[-1] * self.effects[:, None, None])
        equations = gain * xp.vstack([(self.root * sd[:R]).T @ surrogate.columns, surrogate.y])
        tail = equations[:, P:]
        rest = xp.hstack([equations[:, :P], along_levels(levels.whitening, tail)])
        gram = rest[:-1] @ rest[:-1].T
        inverse = linalg.inverse_root(gram + xp.diag(1 + 1e-13 * xp.diagonal(gram)))
        white = inverse @ (rest[:-1] @ rest[-1]) @ inverse
        white = xp.concat([white, along_levels(levels.gain, tail[-1] - white @ tail[:-1])])
        shares = 1 - xp.concat([(inverse**2).sum(0), (levels.spread**2).sum(0).ravel()])
        # The half counts keep a scale from collapsing, which a pilot has no need of.
        ratio = xp.sqrt((self.members @ white**2 + 0.25) / (self.members @ shares).clip(0.25))
        scales = (last.scales * ratio.clip(0.1, 10)).clip(1e-9, 1e3)
        return RidgeFit(sd * white, shares, inverse[:, : last.spread.shape[1]], scales)


def newton_step(data: tuple[Ridge, Moments, AnyArray], last: RidgeFit) -> tuple[RidgeFit, None]:
    ridge, moments, score = data
    surrogate = Surrogate.of(moments, score, ridge.coefficients(last.values))
    return ridge.solve(surrogate, 1.0, last), None


def least_squares_round(
    data: tuple[Ridge, Surrogate, AnyArray, AnyArray], carry: tuple[RidgeFit, AnyArray]
) -> tuple[tuple[RidgeFit, AnyArray], None]:
    (ridge, surrogate, floor, n), (last, variance) = data, carry
    fit = ridge.solve(surrogate, variance**-0.5, last)
    left = n - fit.shares.sum()
    # The last term keeps sigma sensible where the fit nearly interpolates.
    total = floor + surrogate.squares(ridge.coefficients(fit.values)) + 0.1 * (left < 2)
    return (fit, total / left.clip(1) + LEAST_VARIANCE), None


def _checked(fit: RidgeFit) -> RidgeFit:
    if not np.isfinite(fit.values).all():
        raise FloatingPointError("The pilot is not finite. Look for extreme values in the data.")
    return fit


def newton(
    ridge: Ridge, design: DesignMatrix, weights: np.ndarray, scores: np.ndarray, last: RidgeFit
) -> Plan[RidgeFit]:
    """A whole step from the last fit, where the rows have these weights and scores."""
    data = ridge, design.moments(weights), design.score(scores)
    ((fit, _),) = yield [portable(newton_step, (), data, last)]
    return _checked(fit)


def least_squares(
    ridge: Ridge, design: DesignMatrix, rows: Observations, count: float | None = None
) -> Plan[tuple[RidgeFit, float]]:
    """Return the fit under normal noise, and log sigma. The rows may stand for another `count`."""
    fit, variance, n = ridge.blank(design, 1.0), np.float64(0.1), np.float64(count or len(rows.y))
    for rounds in (10, 4):  # the second is about the first's fit, where nothing cancels
        surrogate, floor = design.least_squares(rows, ridge.coefficients(fit.values))
        data = ridge, surrogate, np.float64(floor), n
        job = portable(least_squares_round, (), data, (fit, variance), rounds)
        (((fit, variance), _),) = yield [job]
        _checked(fit)
    return fit, np.log(variance) / 2
