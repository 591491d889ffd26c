"""A penalised fit with one smoothing parameter for each term, by damped Newton steps.

It places the cells, sets the units of the priors, and gives the first surrogate. No posterior rests
on its being at an optimum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import lapack

from kmpjax.additive.design import HostDesign
from kmpjax.additive.series import Links
from kmpjax.data.rows import padded_size
from kmpjax.families.base import AbstractFamily, Observations
from kmpjax.families.bases import SerialFamily
from kmpjax.families.likelihood import Likelihood
from kmpjax.families.numerics import LEAST_VARIANCE, information
from kmpjax.mcmc.surrogate import Surrogate, along_levels
from kmpjax.model.stacks import Elimination
from kmpjax.runtime.plans import Job, Plan
from kmpjax.runtime.programs import brief
from kmpjax.runtime.trees import cast

_MOST_ROUNDS, _MOST_HALVINGS = 40, 20  # bound its time where the fit runs off to infinity
_SERIAL_ROUNDS = 3  # more would let the curves and the correlation creep toward an overfit


class Derivatives(NamedTuple):
    """Each row's log likelihood, and its derivatives in each of the family's k arguments."""

    value: np.ndarray  # (n,)
    scores: np.ndarray  # (k, n)
    weights: np.ndarray  # (k, n): the size of the second derivative


@brief
def slopes(
    family: AbstractFamily, data: tuple[Observations, Array], _: None
) -> tuple[None, tuple[Array, Array, Array]]:
    rows, arguments = data

    def total(arguments: Array) -> tuple[Array, Array]:
        by_row = family.log_likelihood(rows, *arguments)
        by_row += family.log_normaliser(rows, *arguments[1:])
        return by_row.sum(), by_row

    def along(k: Array) -> tuple[Array, Array, Array]:
        tangent = jnp.zeros_like(arguments).at[k].set(1)
        scores, change, value = jax.jvp(
            jax.grad(total, has_aux=True), (arguments,), (tangent,), True
        )
        return value, scores[k], change[k]

    value, scores, curvature = jax.vmap(along)(jnp.arange(len(arguments)))
    # A slope with little curvature would put the surrogate's centre where rounding ruled it.
    weights = information(scores, curvature) + (1e-5 * scores.clip(-100, 100)) ** 2
    return None, (value[0], scores, weights)


def padded_rows(values: np.ndarray) -> np.ndarray:
    """Repeat the last row, along the last axis, up to a size that similar data share."""
    n = values.shape[-1]
    return np.concatenate([values, values[..., -1:].repeat(padded_size(n, 128) - n, -1)], axis=-1)


class HostLikelihood:
    """The likelihood with its response, in the sampler's units."""

    def __init__(self, likelihood: Likelihood, rows: Observations, dtype: str) -> None:
        self.likelihood, self.rows, self.dtype, self.n = likelihood, rows, dtype, len(rows.y)
        self.is_own_surrogate = likelihood.is_own_surrogate
        self.padded = (
            None if self.is_own_surrogate else cast(jax.tree.map(padded_rows, rows), dtype)
        )

    def slopes(self, etas: list[np.ndarray], auxiliary: np.ndarray) -> Plan[Derivatives]:
        """In the predictors, and then in the auxiliary parameters."""
        family, modelled = self.likelihood
        arguments = np.broadcast_arrays(*self.likelihood.arguments(etas, auxiliary))
        data = self.padded, padded_rows(np.array(arguments, self.dtype))
        ((_, (padded,)),) = yield [Job(slopes, (family,), data, quick=True)]
        value, scores, weights = (np.asarray(a, np.float64)[..., : self.n] for a in padded)
        order = [*modelled, *self.likelihood.auxiliary]
        return Derivatives(value, scores[order], weights[order])


class _Ridge:
    """One predictor's penalised least squares, with MacKay's update of its terms' scales."""

    def __init__(self, design: HostDesign, scale: float) -> None:
        self.root, self.owners = design.pilot_root()
        self.scales = np.full(len(design.parts), scale)
        self.values = np.zeros(len(self.owners))  # of the root's columns, and then of the levels
        self.edf, self.edfs = 0.0, 0 * self.scales
        self.linear, self.spread = design.layout.linear, np.zeros((0, design.layout.linear))
        # Of an absorbed term's effects, relative to its scale.
        self.effects = (
            [*design.parts.values()][-1].pilot_sds() if design.layout.absorbed else np.ones(1)
        )

    @property
    def sd(self) -> np.ndarray:
        return np.r_[self.scales, 1][self.owners]

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        head, levels = np.split(values, [self.root.shape[1]])
        return np.r_[
            self.root @ head, self.effects.repeat(len(levels) // len(self.effects)) * levels
        ]

    def solve(self, surrogate: Surrogate, columns: np.ndarray, gain: float) -> np.ndarray:
        """The best values, given `root' surrogate.columns`. The scales then move to suit them."""
        sd, P = self.sd[: len(columns)], len(surrogate.columns)
        levels = Elimination.of(gain * surrogate.levels * self.sd[-1] * self.effects[:, None, None])
        head, tail = np.split(gain * np.vstack([sd[:, None] * columns, surrogate.y]), [P], axis=1)
        rest = np.hstack([head, along_levels(levels.whitening, tail)])
        gram = rest[:-1] @ rest[:-1].T
        np.fill_diagonal(gram, 1 + np.diagonal(gram) * (1 + 1e-13))
        inverse = lapack.dtrtri(np.linalg.cholesky(gram), lower=True)[0]
        white = inverse @ (rest[:-1] @ rest[-1]) @ inverse
        white = np.r_[white, along_levels(levels.gain, tail[-1] - white @ tail[:-1])]
        shares = 1 - np.r_[(inverse**2).sum(0), (levels.spread**2).sum(0).ravel()]
        values, self.edf = self.sd * white, shares.sum()

        by_part = lambda terms: np.bincount(self.owners + 1, terms, len(self.scales) + 1)[1:]
        self.edfs, self.spread = by_part(shares), inverse[:, : self.linear]
        # The half counts keep a scale from collapsing, which a pilot has no need of.
        ratio = np.sqrt((by_part(white**2) + 0.25) / np.maximum(self.edfs, 0.25))
        self.scales = (self.scales * ratio.clip(0.1, 10)).clip(1e-9, 1e3)
        return values


class AdditivePilot(NamedTuple):
    coefficients: list[np.ndarray]  # of each predictor
    auxiliary: np.ndarray
    slopes: Derivatives
    errors: np.ndarray  # about the standard errors of the auxiliary parameters
    spreads: list[np.ndarray]  # S' S is the covariance of a predictor's linear coefficients
    edfs: list[np.ndarray]  # of a predictor's parts
    inflation: float = 1.0  # by which correlated noise has divided the weights


def _least_squares(rows: Observations, design: HostDesign) -> tuple[np.ndarray, float, _Ridge]:
    """The coefficients and log sigma."""
    n = len(rows.y)
    ridge, variance, coefficients = _Ridge(design, 1.0), 0.1, np.zeros(design.layout.size)
    for rounds in (10, 4):  # the second is about the first's fit, where nothing cancels
        surrogate, floor = design.least_squares(rows, coefficients)
        columns = ridge.root.T @ surrogate.columns
        for _ in range(rounds):
            coefficients = ridge.coefficients(ridge.solve(surrogate, columns, variance**-0.5))
            # The last term keeps sigma sensible where the fit nearly interpolates.
            total = floor + surrogate.squares(coefficients) + 0.1 * (n - ridge.edf < 2)
            variance = total / max(n - ridge.edf, 1) + LEAST_VARIANCE
    return coefficients, np.log(variance) / 2, ridge


def quick_fit(design: HostDesign, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """A `QuickFit`, which leaves the offset out."""
    coefficients, _, ridge = _least_squares(Observations(y + design.offset, weights, 1), design)
    return design.eta(coefficients) - design.offset, ridge.edf


def _normal_slopes(rows: Observations, eta: np.ndarray, log_sigma: float) -> Derivatives:
    weights, residual = rows.weights * np.exp(-2 * log_sigma), rows.y - eta
    return Derivatives(-weights * residual**2 / 2, (weights * residual)[None], weights[None])


def _normal_pilot(response: HostLikelihood, design: HostDesign) -> AdditivePilot:
    coefficients, log_sigma, ridge = _least_squares(response.rows, design)
    auxiliary, errors = np.array([log_sigma]), np.array([(2 * response.n) ** -0.5])
    slopes = _normal_slopes(response.rows, design.eta(coefficients), log_sigma)
    return AdditivePilot([coefficients], auxiliary, slopes, errors, [ridge.spread], [ridge.edfs])


def whitened(
    response: HostLikelihood, design: HostDesign, links: Links, argument: float
) -> tuple[Observations, HostDesign]:
    """Rows whose noise is independent, if the correlation has that argument."""
    family, (y, weights, *_) = response.likelihood.family, response.rows
    assert isinstance(family, SerialFamily)
    own, theirs = links.factors(family, argument) * np.sqrt([weights, weights[links.rows]])
    rows = Observations(own * y + theirs * y[links.rows], np.ones(len(y)), 1)
    return rows, design.filtered(links.rows, own, theirs)


def serial_pilot(
    response: HostLikelihood, design: HostDesign, links: Links, start: np.ndarray
) -> AdditivePilot:
    """Whitened fits, in turn with the likeliest correlation of their residuals."""
    family, argument, n = response.likelihood.family, start[1], response.n
    assert isinstance(family, SerialFamily)

    def log_likelihood(noise: np.ndarray, argument: Any) -> float:
        own, theirs = links.factors(family, argument)
        squares = ((own * noise + theirs * noise[links.rows]) ** 2).sum() + LEAST_VARIANCE
        return np.log(own).sum() - n * np.log(squares) / 2 + family.arguments[2].log_prior(argument)

    for done in range(_SERIAL_ROUNDS):
        coefficients, log_sigma, ridge = _least_squares(
            *whitened(response, design, links, argument)
        )
        eta = design.eta(coefficients)
        noise = (response.rows.y - eta) * np.sqrt(response.rows.weights)
        if done + 1 < _SERIAL_ROUNDS:
            for reach in (2.0, 0.5, 0.12):
                tried = argument + np.linspace(-reach, reach, 7)
                argument = tried[np.argmax([log_likelihood(noise, value) for value in tried])]
    correlation, fresh = family.decay(argument, 1.0)
    inflation = max((1 + correlation) / (1 - correlation + 1e-9), 1.0)
    slopes = _normal_slopes(response.rows, eta, log_sigma + np.log(inflation / fresh) / 2)
    auxiliary, errors = np.array([log_sigma, argument]), np.full(2, 2 * (inflation / n) ** 0.5)
    return AdditivePilot(
        [coefficients], auxiliary, slopes, errors, [ridge.spread], [ridge.edfs], inflation
    )


class _Newton:
    """Each step returns how much it has changed the log likelihood."""

    slopes: Derivatives

    def __init__(
        self, response: HostLikelihood, designs: list[HostDesign], start: np.ndarray
    ) -> None:
        self.response, self.designs, self.start = response, designs, start
        self.ridges = [
            _Ridge(d, 0.3 if i else 1.0)
            for i, d in zip(response.likelihood.modelled, designs, strict=True)
        ]
        self.etas, self.auxiliary = [design.offset for design in designs], start

    def begin(self) -> Plan[None]:
        if (eta := self.response.likelihood.family.first_fit(self.response.rows)) is not None:
            yield from self._begin_near(eta)
        self.slopes = yield from self.response.slopes(self.etas, self.start)
        if not np.isfinite(self.slopes.value).all():
            raise FloatingPointError(
                "The likelihood is not finite at the start. Look for extreme values in the "
                "response, the offsets and the weights."
            )

    def _begin_near(self, eta: np.ndarray) -> Plan[None]:
        design, ridge = self.designs[0], self.ridges[0]
        there = yield from self.response.slopes([eta, *self.etas[1:]], self.start)
        rows = Observations(eta, np.full(len(eta), there.weights[0].mean()), 1)
        surrogate, _ = design.least_squares(rows, np.zeros(design.layout.size))
        ridge.values = ridge.solve(surrogate, ridge.root.T @ surrogate.columns, 1.0)
        self.etas[0] = design.eta(ridge.coefficients(ridge.values))

    def _arrive(self, there: Derivatives) -> float:
        change, self.slopes = abs((there.value - self.slopes.value).sum()), there
        return change

    def step_predictor(self, k: int) -> Plan[float]:
        design, ridge, here = self.designs[k], self.ridges[k], self.slopes
        surrogate = design.surrogate(
            here.weights[k], here.scores[k], ridge.coefficients(ridge.values)
        )
        sd = ridge.sd
        step = ridge.solve(surrogate, ridge.root.T @ surrogate.columns, 1.0) - ridge.values
        objective = lambda at, values: at.value.sum() - ((values / sd) ** 2).sum() / 2
        for values in (ridge.values + step / 2**i for i in range(_MOST_HALVINGS)):
            etas = [*self.etas[:k], design.eta(ridge.coefficients(values)), *self.etas[k + 1 :]]
            there = yield from self.response.slopes(etas, self.auxiliary)
            rise = objective(there, values) - objective(here, ridge.values)
            if rise > -0.01 and np.isfinite(there.weights).all():
                ridge.values, self.etas = values, etas
                return self._arrive(there)
        return 0.0

    def step_auxiliary(self) -> Plan[float]:
        """A pull toward the start stands in for the prior, and sigma allows for the edf.

        Without them, heavy tails would let a fit through half the rows take sigma to zero.
        """
        likelihood = self.response.likelihood
        if not likelihood.auxiliary:
            return 0.0
        scores, weights = (a[len(self.designs) :].sum(1) for a in self.slopes[1:])
        scores -= (self.auxiliary - self.start) / 2
        edf = sum(r.edf for r, i in zip(self.ridges, likelihood.modelled, strict=True) if not i)
        scores += [edf * likelihood.family.arguments[i].edf_score for i in likelihood.auxiliary]
        tried = self.auxiliary + (scores / (weights + 1)).clip(-1, 1)
        there = yield from self.response.slopes(self.etas, tried)
        if not np.isfinite(there.weights).all():
            return 0.0
        self.auxiliary = tried
        return self._arrive(there)


def fit_pilot(
    response: HostLikelihood, designs: list[HostDesign], start: np.ndarray
) -> Plan[AdditivePilot]:
    """`start` is a guess at the auxiliary parameters."""
    if response.is_own_surrogate:
        return _normal_pilot(response, *designs)
    newton, calm = _Newton(response, designs, start), False
    yield from newton.begin()
    for done in range(_MOST_ROUNDS):
        change = 0.0
        for k in range(len(designs)):
            change += yield from newton.step_predictor(k)
        change += yield from newton.step_auxiliary()
        if calm and change < 0.5 and done > 3:
            break
        calm = change < 2
    coefficients = [ridge.coefficients(ridge.values) for ridge in newton.ridges]
    errors = (newton.slopes.weights[len(designs) :].sum(1) + 0.1) ** -0.5
    spreads, edfs = [r.spread for r in newton.ridges], [r.edfs for r in newton.ridges]
    return AdditivePilot(coefficients, newton.auxiliary, newton.slopes, errors, spreads, edfs)
