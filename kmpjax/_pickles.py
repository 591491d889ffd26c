"""Let pickles from before format version 2 load, such as a `KMPRegressor` that joblib saved.

They name classes by the modules that held them then. Results now pickle as their saved files do, so
no later move needs an entry here.
"""

import sys
from types import ModuleType
from typing import Any

from kmpjax.batch.batch import Batch
from kmpjax.batch.study import Study
from kmpjax.mcmc.diagnostics import Diagnostics
from kmpjax.paper.conjugate import NormalInverseGamma
from kmpjax.paper.posterior.criteria import Score
from kmpjax.paper.posterior.search import Finished, Search
from kmpjax.paper.problem.options import Options
from kmpjax.paper.problem.problem import Problem
from kmpjax.paper.problem.sample import Sample
from kmpjax.paper.samplers.methods import METHODS
from kmpjax.paper.selection.search import SubsetPosterior
from kmpjax.paper.sieve.search import Estimate


class _Options:
    def __setstate__(self, state: dict[str, Any]) -> None:
        state["prior_family"] = "adaptive" if state.pop("adaptive") else "paper"
        vars(self).update(state, sampler=METHODS[state["sampler"]])
        self.__class__ = Options  # type: ignore[assignment]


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
    "results.batch": {"Batch": Batch},
    "results.study": {"Study": Study},
}


def register() -> None:
    for name, classes in _MODULES.items():
        sys.modules[f"kmpjax.{name}"] = module = ModuleType(f"kmpjax.{name}")
        vars(module).update(classes)
