"""Bayesian nonparametric regression with a kernel mixture of polynomials, in JAX.

The public interface is what `__all__` lists, with `kmpjax.numpyro` and `kmpjax.sklearn`.
"""

from kmpjax._fit import fit, fit_conjugate, sieve_mle
from kmpjax._warnings import (
    CompressionWarning,
    ConvergenceWarning,
    DataWarning,
    ExtrapolationWarning,
    KMPWarning,
    SelectionWarning,
)
from kmpjax.model.basis import design_matrix, evaluate, mixture_weights
from kmpjax.model.prior import Prior
from kmpjax.results.bands import Band
from kmpjax.results.posterior import Posterior
from kmpjax.results.result import load
from kmpjax.results.sieve import SieveEstimate

__version__ = "0.1.0"

__all__ = [
    "Band",
    "CompressionWarning",
    "ConvergenceWarning",
    "DataWarning",
    "ExtrapolationWarning",
    "KMPWarning",
    "Posterior",
    "Prior",
    "SelectionWarning",
    "SieveEstimate",
    "design_matrix",
    "evaluate",
    "fit",
    "fit_conjugate",
    "load",
    "mixture_weights",
    "sieve_mle",
]
