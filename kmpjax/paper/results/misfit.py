"""Warnings for a fit whose prior or basis has overruled the data.

A model treats as noise any signal that its prior or basis cannot fit. So the sign of such a fit is
a sigma far above an estimate that depends on neither.
"""

import math

import numpy as np

from kmpjax._warnings import DataWarning, warn
from kmpjax.data.columns import describe
from kmpjax.data.dataset import Dataset
from kmpjax.data.noise import neighbour_sigma
from kmpjax.model import cells
from kmpjax.paper.conjugate import NormalInverseGamma
from kmpjax.paper.gaussian.pilot import fit_pilot
from kmpjax.paper.posterior.priors import family_of
from kmpjax.paper.problem.problem import Problem
from kmpjax.paper.results.ensemble import Ensemble
from kmpjax.results import residuals

_NEGLIGIBLE = 1e-3  # a sigma below this share of y's scale harms no conclusion
_CROWDED, _SKEWED = 0.9, 0.5  # shares of the rows in one cell
_DRAWS = 64  # whose mean gives the residuals
_ADVICE = {
    "uneven": 'Give weights, or use gam with sigma="~ {}".',
    "tails": 'Use gam with family="student".',
    "autocorrelation": "Use a larger K, or gam with the season or the group that is missing.",
}


def _exceeds(sigma: float, reference: float, data: Dataset) -> bool:
    """Return whether sigma is further above the estimate `reference` than chance can explain."""
    limit = 1.3 * math.exp(3 / math.sqrt(data.n))
    return sigma > limit * reference and sigma > limit * _NEGLIGIBLE * data.noise_scale


def _in_user_units(variance: float, data: Dataset) -> float:
    return data.coding.y_scale * math.sqrt(variance * data.coding.weight_scale)


def _neighbours(data: Dataset, ensemble: Ensemble) -> float:
    """Return the noise sd estimated from neighbouring rows, or infinity if p > 1."""
    if data.p > 1:
        return math.inf
    left, order = data.y - data.coding.y_centre - data.z @ ensemble.beta.mean(0), data.order
    return neighbour_sigma(data.x[order, 0], left[order], data.weights[order])


def _fullest_share(column: np.ndarray, K: int) -> float:
    return np.bincount(cells.locate(column, max(K, 4))).max() / len(column)


def remarks(data: Dataset, ensemble: Ensemble) -> list[str]:
    """Return a summary's remarks on how the residuals depart from i.i.d. normal noise."""
    rows = data.order[residuals.rows_to_check(data.n)]
    few = Ensemble(data.coding, ensemble.options, [ensemble.samples[0].thinned(_DRAWS)])
    left = data.y[rows] - few.predict(data.x[rows], data.z[rows])
    sigma = max(float(np.median(ensemble.sigma)), 1e-2 * _NEGLIGIBLE * data.noise_scale)
    covariates = {
        variable.name: x for variable, x in zip(data.coding.x, data.x[rows].T, strict=True)
    }
    return residuals.remarks(left * data.weights[rows] ** 0.5 / sigma, covariates, _ADVICE)


def on_crowding(data: Dataset, K: int) -> bool:
    """Warn if nearly all rows share one of K cells along some axis. Return whether it warned."""
    for variable, column in zip(data.coding.x, data.x.T, strict=True):
        if (share := _fullest_share(column, K)) >= _CROWDED:
            warn(
                f"{share:.0%} of the rows share one cell of {describe('x', variable.name)}, so the "
                "fit cannot resolve much within it. Look for outliers in x, or transform it, for "
                "example to logarithms or ranks.",
                DataWarning,
            )
            return True
    return False


def on_conjugate_prior(problem: Problem, law: NormalInverseGamma, ensemble: Ensemble) -> bool:
    """Warn if the conjugate prior has inflated sigma, and return whether it warned.

    That can happen because the prior sd of each coefficient is proportional to sigma.
    """
    data = problem.data
    if law.squares > 0.75 * 2 * law.scale:  # the residuals, and not the prior, make up sigma
        return False
    sigma = _in_user_units(law.scale / law.shape, data)
    residual = _in_user_units(law.squares / max(data.n - law.root.size, 1), data)
    reference = min(residual, _neighbours(data, ensemble))
    if not _exceeds(sigma, reference, data):
        return False
    warn(
        f"The conjugate prior overrules the data: sigma is {sigma:.3g}, but the rows show noise of "
        f"only {reference:.3g}, so the bands are too wide. It gives each coefficient the sd "
        'n * sigma, which is too tight for few rows or little noise. Use fit(prior="adaptive"), '
        "fit or sieve_mle.",
        DataWarning,
    )
    return True


def on_prior(problem: Problem, ensemble: Ensemble, K: int) -> bool:
    """Warn if the paper's prior has inflated sigma, and return whether it warned.

    The fit's sigma is compared with that of a separate least-squares polynomial in each cell.
    """
    data, options = problem.data, problem.options
    if not family_of(options).learns_kernels or options.prior.sigma is not None:
        return False
    pilot = fit_pilot(problem.condensed(K), K, options.degree, K**data.p)
    if (spare := data.n - pilot.size) < data.n / 2:
        return False
    sigma, reference = float(np.median(ensemble.sigma)), _in_user_units(pilot.squares / spare, data)
    if not _exceeds(sigma, reference, data):
        return False
    if _in_user_units(2 * options.prior.noise[1] / data.n, data) > sigma / 2:
        remedy = "The prior on sigma**2 outweighs the rows. Use Prior(), or a smaller noise scale."
    else:
        remedy = (
            "The prior holds the coefficients back. Raise coef_scale and coef_bound, or with one "
            'column of x use prior="adaptive", or logarithms of x if the curve is steep at one end.'
        )
    warn(
        f"The prior overrules the data: sigma is {sigma:.3g}, but a separate polynomial in each "
        f"cell leaves only {reference:.3g}. {remedy}",
        DataWarning,
    )
    return True


def on_basis(problem: Problem, ensemble: Ensemble, K: int) -> None:
    """Warn if neighbouring rows show far less noise than the fit has found.

    A K that the user chose is not questioned, unless x is so skewed that few cells get rows.
    """
    data, options = problem.data, problem.options
    if data.p > 1 or options.prior.sigma is not None:
        return
    if (share := _fullest_share(data.x[:, 0], K)) >= _SKEWED:
        remedy = (
            f"{share:.0%} of the rows share one cell. Transform x so that it spreads evenly, for "
            "example to logarithms or ranks."
        )
    elif options.K is None:
        remedy = (
            "The basis may be too coarse, or the errors may be correlated along x. Give a larger "
            "K, or transform x, for example to logarithms, to spread out the steep part."
        ) + ' Or use fit(prior="adaptive").' * family_of(options).learns_kernels
    else:
        return
    sigma, reference = float(np.median(ensemble.sigma)), _neighbours(data, ensemble)
    if _exceeds(sigma, reference, data):
        warn(
            f"The fit misses structure in the data: sigma is {sigma:.3g}, but neighbouring rows "
            f"show noise of only {reference:.3g}. {remedy}",
            DataWarning,
        )
