"""The pilot under AR(1) noise, which alternates whitened fits with estimates of rho."""

from typing import Any

import numpy as np

from kmpjax.additive.ar1.family import Autoregressive
from kmpjax.additive.ar1.series import Links
from kmpjax.additive.design.matrix import DesignMatrix
from kmpjax.additive.pilot.fit import AdditivePilot, normal_slopes
from kmpjax.additive.pilot.ridge import Ridge, least_squares
from kmpjax.families.numerics import LEAST_VARIANCE
from kmpjax.families.observations import Observations
from kmpjax.runtime.plans import Plan

_ROUNDS = 3  # more would let the curves and the correlation creep toward an overfit


def factors(family: Autoregressive, links: Links, argument: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors on a row's noise and on its neighbour's that whiten the row.

    The weighted sum of the two has the variance of the innovation over one usual step.
    """
    correlation, fresh = family.decay(argument, links.gaps)
    gain = np.sqrt(family.decay(argument, 1.0)[1] / fresh)
    return gain, -gain * correlation


def whitened(
    family: Autoregressive, links: Links, rows: Observations, matrix: DesignMatrix, argument: float
) -> tuple[Observations, DesignMatrix]:
    """Return a response and a design whose noise is independent, at this `argument` for rho."""
    y, weights, *_ = rows
    own, theirs = factors(family, links, argument) * np.sqrt([weights, weights[links.rows]])
    white = Observations(own * y + theirs * y[links.rows], np.ones(len(y)), 1)
    return white, matrix.filtered(links.rows, own, theirs)


def serial_pilot(
    family: Autoregressive, links: Links, rows: Observations, matrix: DesignMatrix, argument: float
) -> Plan[AdditivePilot]:
    """Return the pilot fit under AR(1) noise, from `argument`, a first guess at that of rho."""
    ridge, n = Ridge.of(matrix), len(rows.y)

    def log_likelihood(noise: np.ndarray, argument: Any) -> float:
        own, theirs = factors(family, links, argument)
        squares = ((own * noise + theirs * noise[links.rows]) ** 2).sum() + LEAST_VARIANCE
        return np.log(own).sum() - n * np.log(squares) / 2 + family.arguments[2].log_prior(argument)

    for done in range(_ROUNDS):
        response, white = whitened(family, links, rows, matrix, argument)
        fit, log_sigma = yield from least_squares(ridge, white, response)
        eta = matrix.eta(ridge.coefficients(fit.values))
        noise = (rows.y - eta) * np.sqrt(rows.weights)
        if done + 1 < _ROUNDS:
            for reach in (2.0, 0.5, 0.12):
                tried = argument + np.linspace(-reach, reach, 7)
                argument = tried[np.argmax([log_likelihood(noise, value) for value in tried])]
    correlation, fresh = family.decay(argument, 1.0)
    inflation = max((1 + correlation) / (1 - correlation + 1e-9), 1.0)
    slopes = normal_slopes(rows, eta, log_sigma + np.log(inflation / fresh) / 2)
    auxiliary, errors = np.array([log_sigma, argument]), np.full(2, 2 * (inflation / n) ** 0.5)
    # Neighbouring rows would understate such noise, so no curve may estimate its own.
    return AdditivePilot.of([ridge], [fit], auxiliary, slopes, errors, (1.0, 1.0), inflation)
