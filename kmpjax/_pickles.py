"""Let pickles from before format version 2 load, such as a `KMPRegressor` that joblib saved.

They name classes by the modules that held them then. Results now pickle as their saved files do, so
no later move needs an entry here.
"""

import sys
from types import ModuleType
from typing import Any

from kmpjax.batch.batch import Batch
from kmpjax.batch.study import Study
from kmpjax.estimators.conjugate import NormalInverseGamma
from kmpjax.estimators.posterior.criteria import Score
from kmpjax.estimators.posterior.search import Finished, Search
from kmpjax.estimators.selection.search import SubsetPosterior
from kmpjax.estimators.sieve.search import Estimate
from kmpjax.mcmc.diagnostics import Diagnostics
from kmpjax.mcmc.methods import METHODS
from kmpjax.problem.options import Options
from kmpjax.problem.problem import Problem
from kmpjax.problem.sample import Sample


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
