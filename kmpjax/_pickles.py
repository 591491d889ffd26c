"""Aliases that let old pickles load, since a pickle names each class by its module at the time.

Since format version 2, a result pickles as the contents of its saved file. The objects that its
methods return still pickle by the names of their classes.
"""

import sys
from types import ModuleType
from typing import Any

from kmpjax.additive.results.tables import Terms
from kmpjax.batch.batch import Batch
from kmpjax.batch.study import Study
from kmpjax.mcmc.diagnostics import Diagnostics
from kmpjax.paper.conjugate import NormalInverseGamma
from kmpjax.paper.posterior.criteria import Score
from kmpjax.paper.posterior.search import Finished, Search
from kmpjax.paper.problem.options import Options
from kmpjax.paper.problem.problem import Problem
from kmpjax.paper.problem.sample import Sample
from kmpjax.paper.results.average import AveragedPosterior
from kmpjax.paper.results.conjugate import ConjugatePosterior
from kmpjax.paper.results.ensemble import Ensemble
from kmpjax.paper.results.posterior import Posterior
from kmpjax.paper.results.selection import Selection
from kmpjax.paper.results.sieve import SieveEstimate
from kmpjax.paper.samplers.methods import METHODS
from kmpjax.paper.selection.search import SubsetPosterior
from kmpjax.paper.sieve.search import Estimate
from kmpjax.results.loo import Loo
from kmpjax.results.tables import Coefficients


class _Options:
    def __setstate__(self, state: dict[str, Any]) -> None:
        state["prior_family"] = "adaptive" if state.pop("adaptive") else "paper"
        vars(self).update(state, sampler=METHODS[state["sampler"]])
        self.__class__ = Options  # type: ignore[assignment]


class _ConjugatePosterior(ConjugatePosterior, kind=None):
    def __setstate__(self, state: dict[str, Any]) -> None:
        parts = {"_centres": [state.pop("_centre")], "_roots": [state.pop("_root")]}
        vars(self).update(state, _laws=[state["_law"]], **parts)
        self.__class__ = ConjugatePosterior  # type: ignore[assignment]


class _Score:
    def __new__(cls, value: float, doubt: float) -> Any:
        return Score(value, doubt, doubt)  # each criterion reads only its own


_MODULES: dict[str, dict[str, type]] = {
    "inference": {},
    "inference.conjugate": {"Law": NormalInverseGamma},
    "inference.criteria": {"Score": _Score},
    "inference.options": {"Options": _Options},
    "inference.problem": {"Problem": Problem},
    "inference.sample": {"Sample": Sample, "Diagnostics": Diagnostics},
    "inference.search": {"Search": Search, "Finished": Finished},
    "inference.selection": {"Outcome": SubsetPosterior},
    "inference.sieve": {"Estimate": Estimate},
    "results.additive": {},
    "results.additive.tables": {"Loo": Loo, "Terms": Terms},
    "results.average": {"AveragedPosterior": AveragedPosterior},
    "results.conjugate": {"ConjugatePosterior": _ConjugatePosterior},
    "results.ensemble": {"Ensemble": Ensemble},
    "results.posterior": {"Coefficients": Coefficients, "Posterior": Posterior},
    "results.selection": {"Selection": Selection},
    "results.sieve": {"SieveEstimate": SieveEstimate},
    "results.batch": {"Batch": Batch},
    "results.study": {"Study": Study},
}


def register() -> None:
    """Add the old module paths to `sys.modules`, each with the classes that old pickles name."""
    for name, classes in _MODULES.items():
        sys.modules[f"kmpjax.{name}"] = module = ModuleType(f"kmpjax.{name}")
        vars(module).update(classes)
