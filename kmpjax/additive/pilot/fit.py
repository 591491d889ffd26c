"""The pilot: a penalised fit with one smoothing parameter per term, by damped Newton steps.

The pilot places the cells, sets the units of the priors, and gives the first surrogate. The
posterior is valid whether or not the pilot has reached an optimum.
"""

from typing import Any, NamedTuple

import numpy as np

from kmpjax.additive.design.matrix import DesignMatrix
from kmpjax.additive.pilot.likelihood import Derivatives, HostLikelihood
from kmpjax.additive.pilot.ridge import Ridge, RidgeFit, least_squares, newton
from kmpjax.families.observations import Observations
from kmpjax.runtime.plans import Plan, result_of

_MOST_ROUNDS, _MOST_HALVINGS = 40, 20  # bound its time where the fit runs off to infinity
_BACKFITS = 3  # rounds in which large random terms are fitted in turn


class AdditivePilot(NamedTuple):
    """The estimates of a pilot fit, with the likelihood's derivatives at those estimates."""

    coefficients: list[np.ndarray]  # of each predictor
    spreads: list[np.ndarray]  # each is an S whose S' S is the linear coefficients' covariance
    edfs: list[np.ndarray]  # of a predictor's parts
    scales: list[np.ndarray]  # of the priors of those parts
    auxiliary: np.ndarray
    slopes: Derivatives
    errors: np.ndarray  # the approximate standard errors of the auxiliary parameters
    dispersion: tuple[float, float] = (1.0, np.inf)  # bounds on a curve's own estimate of it
    inflation: float = 1.0  # the factor by which correlated noise has divided the weights

    @classmethod
    def of(cls, ridges: list[Ridge], fits: list[RidgeFit], *rest: Any) -> "AdditivePilot":
        """Return the pilot from each predictor's prior and fit. `rest` has the remaining fields."""
        pairs = list(zip(ridges, fits, strict=True))
        coefficients = [ridge.coefficients(fit.values) for ridge, fit in pairs]
        edfs = [ridge.members @ fit.shares for ridge, fit in pairs]
        return cls(
            coefficients, [fit.spread for fit in fits], edfs, [fit.scales for fit in fits], *rest
        )


def _added_edf(fit: RidgeFit, design: DesignMatrix, first: bool) -> float:
    """Return what a predictor adds to the edf of a sum, whose copies of linear terms count once."""
    return fit.shares[0 if first else design.layout.linear :].sum()


def quick_fit(
    designs: list[DesignMatrix], n: float, y: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the fitted values and the edf of a penalised least-squares fit, as a `QuickFit`.

    The model is the sum of the designs, without their offsets. The rows stand for n observations.
    """
    fits, edfs = np.zeros((len(designs), len(y))), np.zeros(len(designs))
    for _ in range(_BACKFITS if designs[1:] else 1):
        for j, design in enumerate(designs):
            ridge, others = Ridge.of(design), fits.sum(0) - fits[j]
            rows = Observations(y - others + design.offset, weights, 1)
            fit, _ = result_of(least_squares(ridge, design, rows, n - edfs.sum() + edfs[j]))
            fits[j] = design.eta(ridge.coefficients(fit.values)) - design.offset
            edfs[j] = _added_edf(fit, design, not j)
    return fits.sum(0), edfs.sum()


def normal_slopes(rows: Observations, eta: np.ndarray, log_sigma: float) -> Derivatives:
    """Return each row's normal log likelihood, up to a constant, and its derivatives in eta."""
    weights, residual = rows.weights * np.exp(-2 * log_sigma), rows.y - eta
    return Derivatives(-weights * residual**2 / 2, (weights * residual)[None], weights[None])


def _normal_pilot(response: HostLikelihood, design: DesignMatrix) -> Plan[AdditivePilot]:
    fit, log_sigma = yield from least_squares(ridge := Ridge.of(design), design, response.rows)
    auxiliary, errors = np.array([log_sigma]), np.array([(2 * response.n) ** -0.5])
    slopes = normal_slopes(response.rows, design.eta(ridge.coefficients(fit.values)), log_sigma)
    return AdditivePilot.of([ridge], [fit], auxiliary, slopes, errors, (0.0, 1.0))


class _Newton:
    """The state of the pilot's Newton iteration, which updates one predictor at a time."""

    slopes: Derivatives

    def __init__(
        self, response: HostLikelihood, designs: list[DesignMatrix], start: np.ndarray
    ) -> None:
        self.response, self.designs, self.start = response, designs, start
        self.ridges = list(map(Ridge.of, designs))
        family, modelled = response.likelihood
        scales = (0.3 if i and not family.arguments[i].follows_mean else 1.0 for i in modelled)
        self.fits = list(map(Ridge.blank, self.ridges, designs, scales))
        self.etas, self.auxiliary = [design.offset for design in designs], start

    def begin(self) -> Plan[None]:
        """Evaluate the likelihood at the starting values, and refuse one that is not finite."""
        if (
            eta := self.response.likelihood.family.calibration.first_fit(self.response.rows)
        ) is not None:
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
        weights = np.full(len(eta), there.weights[0].mean())
        scores = weights * (eta - design.offset)
        self.fits[0] = yield from newton(ridge, design, weights, scores, self.fits[0])
        self.etas[0] = design.eta(ridge.coefficients(self.fits[0].values))

    def _arrive(self, there: Derivatives) -> float:
        change, self.slopes = abs((there.value - self.slopes.value).sum()), there
        return change

    def step_predictor(self, k: int) -> Plan[float]:
        """Take a damped Newton step in predictor k, and return how far the log likelihood moved."""
        design, ridge, last, here = self.designs[k], self.ridges[k], self.fits[k], self.slopes
        fit = yield from newton(ridge, design, here.weights[k], here.scores[k], last)
        self.fits[k] = fit._replace(values=last.values)
        sd, step = ridge.sd(last.scales), fit.values - last.values
        objective = lambda at, values: at.value.sum() - ((values / sd) ** 2).sum() / 2
        for values in (last.values + step / 2**i for i in range(_MOST_HALVINGS)):
            etas = [*self.etas[:k], design.eta(ridge.coefficients(values)), *self.etas[k + 1 :]]
            there = yield from self.response.slopes(etas, self.auxiliary)
            rise = objective(there, values) - objective(here, last.values)
            if rise > -0.01 and np.isfinite(there.weights).all():
                self.fits[k], self.etas = fit._replace(values=values), etas
                return self._arrive(there)
        return 0.0

    def step_auxiliary(self) -> Plan[float]:
        """Take a step in the auxiliary parameters, and return how far the log likelihood moved.

        A pull toward the start stands in for the prior, and sigma allows for the edf. Without them,
        heavy tails would let a fit through half the rows take sigma to zero.
        """
        likelihood = self.response.likelihood
        if not likelihood.auxiliary:
            return 0.0
        scores, weights = (a[len(self.designs) :].sum(1) for a in self.slopes[1:])
        scores -= (self.auxiliary - self.start) / 2
        means = (k for k, i in enumerate(likelihood.modelled) if not i)
        edf = sum(_added_edf(self.fits[k], self.designs[k], not k) for k in means)
        scores += [edf * likelihood.family.arguments[i].edf_score for i in likelihood.auxiliary]
        tried = self.auxiliary + (scores / (weights + 1)).clip(-1, 1)
        there = yield from self.response.slopes(self.etas, tried)
        if not np.isfinite(there.weights).all():
            return 0.0
        self.auxiliary = tried
        return self._arrive(there)


def fit_pilot(
    response: HostLikelihood, designs: list[DesignMatrix], start: np.ndarray
) -> Plan[AdditivePilot]:
    """Return the pilot fit of the designs, from `start`, a guess at the auxiliary parameters."""
    if response.is_own_surrogate:
        return (yield from _normal_pilot(response, *designs))
    steps, calm = _Newton(response, designs, start), False
    yield from steps.begin()
    for done in range(_MOST_ROUNDS):
        change = 0.0
        for k in range(len(designs)):
            change += yield from steps.step_predictor(k)
        change += yield from steps.step_auxiliary()
        if calm and change < 0.5 and done > 3:
            break
        calm = change < 2
    errors = (steps.slopes.weights[len(designs) :].sum(1) + 0.1) ** -0.5
    return AdditivePilot.of(steps.ridges, steps.fits, steps.auxiliary, steps.slopes, errors)
