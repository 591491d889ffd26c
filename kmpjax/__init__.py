"""Bayesian nonparametric regression with a kernel mixture of polynomials, in JAX.

The public interface is what `__all__` lists, with `kmpjax.numpyro` and `kmpjax.sklearn`.
"""

import importlib
from types import ModuleType

from kmpjax import _pickles
from kmpjax._warnings import (
    CompressionWarning,
    ConvergenceWarning,
    DataWarning,
    ExtrapolationWarning,
    KMPWarning,
    SelectionWarning,
)
from kmpjax.additive.results.posterior import AdditivePosterior
from kmpjax.api.fit import fit, fit_conjugate, sieve_mle
from kmpjax.api.gam import gam
from kmpjax.api.index import fit_index, sieve_index
from kmpjax.api.select import select_variables
from kmpjax.batch.batch import Batch
from kmpjax.batch.many import fit_many, study
from kmpjax.batch.sources import numpy_rng
from kmpjax.batch.study import Study
from kmpjax.families.custom import Family
from kmpjax.index.results.estimate import IndexEstimate
from kmpjax.index.results.posterior import IndexPosterior
from kmpjax.model.basis import design_matrix, evaluate, mixture_weights
from kmpjax.model.prior import Prior
from kmpjax.paper.results.posterior import Posterior
from kmpjax.paper.results.selection import Selection
from kmpjax.paper.results.sieve import SieveEstimate
from kmpjax.results.bands import Band
from kmpjax.results.compare import compare
from kmpjax.results.result import load
from kmpjax.simulation.layout import experiment
from kmpjax.simulation.result import Experiment
from kmpjax.simulation.sizes import Power, power

__version__ = "0.1.0"

__all__ = [
    "AdditivePosterior",
    "Band",
    "Batch",
    "CompressionWarning",
    "ConvergenceWarning",
    "DataWarning",
    "Experiment",
    "ExtrapolationWarning",
    "Family",
    "IndexEstimate",
    "IndexPosterior",
    "KMPWarning",
    "Posterior",
    "Power",
    "Prior",
    "Selection",
    "SelectionWarning",
    "SieveEstimate",
    "Study",
    "compare",
    "design_matrix",
    "evaluate",
    "experiment",
    "fit",
    "fit_conjugate",
    "fit_index",
    "fit_many",
    "gam",
    "load",
    "mixture_weights",
    "numpy_rng",
    "power",
    "select_variables",
    "sieve_index",
    "sieve_mle",
    "study",
]

_pickles.register()


def __getattr__(name: str) -> ModuleType:
    if name in ("numpyro", "sklearn"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
