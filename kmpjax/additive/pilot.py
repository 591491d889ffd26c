"""A penalised fit with one smoothing parameter for each term, by damped Newton steps.

It places the cells, sets the units of the priors, and gives the first surrogate. No posterior rests
on its being at an optimum.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import lapack

from kmpjax.additive.design import HostDesign
from kmpjax.data.rows import padded_size
from kmpjax.families.base import Likelihood, Observations
from kmpjax.families.builtin import LEAST_VARIANCE
from kmpjax.mcmc.surrogate import Surrogate
from kmpjax.runtime.programs import compiled
from kmpjax.runtime.trees import cast

_MOST_ROUNDS, _MOST_HALVINGS = 40, 20


class Slopes(NamedTuple):
    """Each row's log likelihood, and its derivatives in each of the family's k arguments."""

    value: np.ndarray  # (n,)
    scores: np.ndarray  # (k, n)
    weights: np.ndarray  # (k, n): the size of the second derivative


def slopes(family: Likelihood, rows: Observations, arguments: Array) -> tuple[Array, Array, Array]:
    def total(arguments: Array) -> tuple[Array, Array]:
        return (each := family.log_likelihood(rows, *arguments)).sum(), each

    def along(k: Array) -> tuple[Array, Array, Array]:
        tangent = jnp.zeros_like(arguments).at[k].set(1)
        scores, change, value = jax.jvp(
            jax.grad(total, has_aux=True), (arguments,), (tangent,), True
        )
        return value, scores[k], change[k]

    value, scores, curvature = jax.vmap(along)(jnp.arange(len(arguments)))
    # A slope with no curvature would put the surrogate's centre so far off that rounding ruled it.
    return value[0], scores, abs(curvature) + (1e-5 * scores.clip(-100, 100)) ** 2


def padded_rows(values: np.ndarray) -> np.ndarray:
    """Repeat the last row, along the last axis, up to a size that similar data share."""
    n = values.shape[-1]
    spare = padded_size(n, 128) - n
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, spare)], "edge")


class Outcomes:
    """The family and the response, in the sampler's units."""

    def __init__(self, family: Likelihood, rows: Observations, predictors: int, dtype: str) -> None:
        self.family, self.rows, self.dtype, self.n = family, rows, dtype, len(rows.y)
        self.exact = family.quadratic and predictors == 1  # the surrogate is the likelihood
        self.padded = None if self.exact else cast(jax.tree.map(padded_rows, rows), dtype)

    def slopes(self, etas: list[np.ndarray], others: np.ndarray) -> Slopes:
        if self.exact:
            weights, residual = self.rows.weights * np.exp(-2 * others[0]), self.rows.y - etas[0]
            return Slopes(-weights * residual**2 / 2, (weights * residual)[None], weights[None])
        arguments = padded_rows(np.array(np.broadcast_arrays(*etas, *others), self.dtype))
        found = compiled(slopes, 1)(self.family, self.padded, arguments)
        return Slopes(*(np.asarray(each, np.float64)[..., : self.n] for each in found))


class _Ridge:
    """One predictor's penalised least squares, with MacKay's update of its terms' scales."""

    def __init__(self, design: HostDesign, scale: float) -> None:
        self.root, self.owners = design.stiff_root()
        self.owners = np.r_[self.owners, np.full(design.layout.absorbed, len(design.parts) - 1)]
        self.scales = np.full(len(design.parts), scale)
        self.values = np.zeros(len(self.owners))  # of the root's columns, and then of the levels
        self.edf = 0.0

    @property
    def sd(self) -> np.ndarray:
        return np.r_[self.scales, 1][self.owners]

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        head, levels = np.split(values, [self.root.shape[1]])
        return np.r_[self.root @ head, levels]

    def solve(self, surrogate: Surrogate, columns: np.ndarray, gain: float) -> np.ndarray:
        """The best values, given `root' surrogate.columns`. The scales then move to suit them."""
        (sd, level_sd), P = np.split(self.sd, [len(columns)]), len(surrogate.columns)
        lengths = gain * surrogate.levels * level_sd
        shrink = gain * np.r_[np.ones(P), (1 + lengths**2) ** -0.5]
        scaled = sd[:, None] * columns * shrink
        gram = scaled @ scaled.T
        np.fill_diagonal(gram, 1 + np.diagonal(gram) * (1 + 1e-13))
        inverse = lapack.dtrtri(np.linalg.cholesky(gram), lower=True)[0]
        white = inverse @ (scaled @ (shrink * surrogate.y)) @ inverse
        left = gain * (surrogate.y[P:] - (sd * white) @ columns[:, P:])
        white = np.r_[white, lengths * left / (1 + lengths**2)]
        shares = np.r_[1 - (inverse**2).sum(0), lengths**2 / (1 + lengths**2)]

        found, self.edf = self.sd * white, shares.sum()
        by_part = lambda each: np.bincount(self.owners + 1, each, len(self.scales) + 1)[1:]
        # The half counts keep a scale from collapsing, which a pilot has no need of.
        ratio = np.sqrt((by_part(white**2) + 0.25) / np.maximum(by_part(shares), 0.25))
        self.scales = (self.scales * ratio.clip(0.1, 10)).clip(1e-9, 1e3)
        return found


class Pilot(NamedTuple):
    coefficients: list[np.ndarray]  # of each predictor
    others: np.ndarray
    slopes: Slopes


def _least_squares(response: Outcomes, design: HostDesign) -> Pilot:
    n = response.n
    ridge, variance, coefficients = _Ridge(design, 1.0), 0.1, np.zeros(design.layout.size)
    for rounds in (10, 4):  # the second is about the first's fit, where nothing cancels
        surrogate, floor = design.least_squares(response.rows, coefficients)
        columns = ridge.root.T @ surrogate.columns
        for _ in range(rounds):
            coefficients = ridge.coefficients(ridge.solve(surrogate, columns, variance**-0.5))
            # The last term keeps sigma sensible where the fit nearly interpolates.
            total = floor + surrogate.squares(coefficients) + 0.1 * (n - ridge.edf < 2)
            variance = total / max(n - ridge.edf, 1) + LEAST_VARIANCE
    others = np.log([variance]) / 2
    return Pilot([coefficients], others, response.slopes([design.eta(coefficients)], others))


def _newton(response: Outcomes, designs: list[HostDesign], start: np.ndarray) -> Pilot:
    ridges = [_Ridge(design, scale) for design, scale in zip(designs, (1.0, 0.3), strict=False)]
    etas, others = [design.offset for design in designs], start
    found, calm = response.slopes(etas, others), False
    if not np.isfinite(found.value).all():
        raise FloatingPointError(
            "The likelihood is not finite at the start. Look for extreme values in the response, "
            "the offsets and the weights."
        )
    for done in range(_MOST_ROUNDS):
        gain = 0.0
        for k, (design, ridge) in enumerate(zip(designs, ridges, strict=True)):
            reference = ridge.coefficients(ridge.values)
            surrogate = design.surrogate(found.weights[k], found.scores[k], reference)
            sd = ridge.sd
            step = ridge.solve(surrogate, ridge.root.T @ surrogate.columns, 1.0) - ridge.values
            objective = lambda at, values, sd=sd: at.value.sum() - ((values / sd) ** 2).sum() / 2
            for values in (ridge.values + step / 2**i for i in range(_MOST_HALVINGS)):
                tried = [*etas[:k], design.eta(ridge.coefficients(values)), *etas[k + 1 :]]
                there = response.slopes(tried, others)
                rise = objective(there, values) - objective(found, ridge.values)
                if rise > -0.01 and np.isfinite(there.weights).all():
                    gain += abs((there.value - found.value).sum())
                    ridge.values, etas, found = values, tried, there
                    break
        if len(others):
            # A pull toward the start stands in for the prior, and sigma allows for the edf.
            # Without them, heavy tails would let a fit through half the rows take sigma to zero.
            scores, weights = (each[len(designs) :].sum(1) for each in found[1:])
            scores -= (others - start) / 2
            scores[0] += ridges[0].edf * (response.family.located and len(designs) == 1)
            tried_others = others + (scores / (weights + 1)).clip(-1, 1)
            if np.isfinite((there := response.slopes(etas, tried_others)).weights).all():
                gain += abs((there.value - found.value).sum())
                others, found = tried_others, there
        if calm and gain < 0.5 and done > 3:
            break
        calm = gain < 2
    return Pilot([ridge.coefficients(ridge.values) for ridge in ridges], others, found)


def fit_pilot(response: Outcomes, designs: list[HostDesign], others: np.ndarray) -> Pilot:
    return (
        _least_squares(response, *designs) if response.exact else _newton(response, designs, others)
    )
