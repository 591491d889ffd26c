"""A family's parameters. The sampler sees each on the unbounded scale of its link."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from scipy.special import logit, ndtri

from kmpjax.model.arrays import numpy_for, special_for


class Link(NamedTuple):
    """A link function, from a parameter to an unbounded scale, with its inverse."""

    name: str
    inverse: Callable[[np.ndarray], np.ndarray]  # a built-in one takes JAX arrays too
    forward: Callable[[np.ndarray], np.ndarray] | None = None  # needed only for a mean
    linear: bool = False  # whether the inverse commutes with averaging


IDENTITY = Link("identity", lambda eta: numpy_for(eta).asarray(eta), np.asarray, linear=True)
LOG = Link(
    "log", lambda eta: numpy_for(eta).exp(eta.clip(-300, 300)), lambda mean: np.log(mean + 1e-30)
)
LOGIT = Link(
    "logit", lambda eta: special_for(eta).expit(eta), lambda mean: logit(mean).clip(-69, 69)
)
PROBIT = Link(
    "probit", lambda eta: special_for(eta).ndtr(eta), lambda mean: ndtri(mean).clip(-11, 11)
)
CLOGLOG = Link(
    "cloglog",
    lambda eta: -numpy_for(eta).expm1(-LOG.inverse(eta)),
    lambda mean: LOG.forward(-np.log1p(-mean.clip(None, 1 - 1e-16))),  # type: ignore[misc]
)


def _log_normal_density(mean: float, sd: float, value: Array) -> Array:
    return -(((value - mean) / sd) ** 2) / 2


def normal_prior(mean: float, sd: float) -> Callable[[Array], Array]:
    """Return the log density function of N(mean, sd**2), less its constant."""
    return functools.partial(_log_normal_density, mean, sd)


class Parameter(NamedTuple):
    """A family's parameter, which is one number with a prior, or a predictor with a formula."""

    name: str
    link: Link
    log_prior: Callable[[Array], Array] = normal_prior(0, 5)  # as one number
    linear_sd: float = 2.5  # as a predictor: of the effect of each linear column, a priori
    largest_unit: float = 3.0  # of its terms' priors, since a pilot may run off to infinity
    edf_score: float = 0.0  # what each of the mean's degrees of freedom adds to the pilot's score
    coupled: bool = False  # whether its intercept, as the user sees it, depends on other parameters
    follows_mean: bool = False  # whether it has the formula of eta, unless it is given another
    intercept_sd: float = 10.0  # as a predictor: wide for a standardised response, and on any link
