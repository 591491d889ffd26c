"""The pilot's algebra: penalised least squares, with MacKay's update of each term's scale.

The functions that run as jobs take NumPy or JAX arrays.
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
    """One predictor's penalised estimate, with its degrees of freedom and its terms' scales."""

    values: Leaf  # of the root's columns, and then of the absorbed levels
    shares: Leaf  # the share of a degree of freedom that each value takes
    spread: Leaf  # S' S is the covariance of the linear coefficients
    scales: Leaf  # of the parts, for the next fit


class Ridge(NamedTuple):
    """The pilot's prior for one predictor."""

    root: Leaf  # of the covariance, where every scale is one
    members: Leaf  # (parts, values): one where a part's scale multiplies a value
    effects: Leaf  # the sds of an absorbed term's effects, relative to its scale

    @classmethod
    def of(cls, design: DesignMatrix) -> "Ridge":
        """Return the pilot's prior for a design."""
        (root, owners), parts = design.pilot_root(), [*design.parts.values()]
        effects = parts[-1].pilot_sds() if design.layout.absorbed else np.ones(1)
        return cls(root, 1.0 * (owners == np.arange(len(parts))[:, None]), effects)

    def blank(self, design: DesignMatrix, scale: float) -> RidgeFit:
        """Return a fit to start from, with values of zero and the same scale for every part."""
        zeros, scales = np.zeros(self.members.shape[1]), np.full(len(self.members), scale)
        return RidgeFit(zeros, zeros, np.zeros((self.root.shape[1], design.layout.linear)), scales)

    def sd(self, scales: AnyArray) -> AnyArray:
        """Return the prior sd of each value, given the scale of each part."""
        return scales @ self.members + (1 - self.members.sum(0))

    def coefficients(self, values: AnyArray) -> AnyArray:
        """Return the design's coefficients that correspond to a fit's `values`."""
        head, levels = values[: self.root.shape[1]], values[self.root.shape[1] :]
        levels = self.effects.repeat(len(levels) // len(self.effects)) * levels
        return values.__array_namespace__().concat([self.root @ head, levels])

    def solve(self, surrogate: Surrogate, gain: AnyArray | float, last: RidgeFit) -> RidgeFit:
        """Return the posterior mode under the last fit's scales, with the scales then updated.

        The surrogate's equations are multiplied by `gain`, which is 1 / sigma for normal noise.
        """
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
    """Return the fit after one full Newton step from `last`, and no output.

    `data` holds the prior, the design's weighted cross-products, and the gradient at `last`.
    """
    ridge, moments, score = data
    surrogate = Surrogate.of(moments, score, ridge.coefficients(last.values))
    return ridge.solve(surrogate, 1.0, last), None


def least_squares_round(
    data: tuple[Ridge, Surrogate, AnyArray, AnyArray], carry: tuple[RidgeFit, AnyArray]
) -> tuple[tuple[RidgeFit, AnyArray], None]:
    """Return the fit and the noise variance after one update of each, and no output.

    `data` holds the prior, the sum of squares as a surrogate plus a constant, and the row count.
    """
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
    """Return the fit after a full Newton step from `last`, given each row's weight and score."""
    data = ridge, design.moments(weights), design.score(scores)
    ((fit, _),) = yield [portable(newton_step, (), data, last)]
    return _checked(fit)


def least_squares(
    ridge: Ridge, design: DesignMatrix, rows: Observations, count: float | None = None
) -> Plan[tuple[RidgeFit, float]]:
    """Return the penalised fit under normal noise, and its log sigma.

    `count` is the number of observations that the rows stand for, if that is not one for each row.
    """
    fit, variance, n = ridge.blank(design, 1.0), np.float64(0.1), np.float64(count or len(rows.y))
    for rounds in (10, 4):  # the second pass is centred on the first's fit, to avoid cancellation
        surrogate, floor = design.least_squares(rows, ridge.coefficients(fit.values))
        data = ridge, surrogate, np.float64(floor), n
        job = portable(least_squares_round, (), data, (fit, variance), rounds)
        (((fit, variance), _),) = yield [job]
        _checked(fit)
    return fit, np.log(variance) / 2
