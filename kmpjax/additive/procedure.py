"""The checked arguments of `gam`, which can fit any number of data sets."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from kmpjax.additive.draws.sample import Findings
from kmpjax.additive.inputs.data import AdditiveData, prepare
from kmpjax.additive.inputs.priors import Priors
from kmpjax.additive.inputs.response import SIDES
from kmpjax.additive.inputs.specification import Specification
from kmpjax.data.arguments import one_of
from kmpjax.data.graphs import read_graphs
from kmpjax.families.custom import as_family
from kmpjax.formula.frame import Frame
from kmpjax.runtime.options import RunOptions, run_options
from kmpjax.runtime.plans import Plan

# `api.gam` fills this in, so that a result can ask for a refit and yet import no algorithm.
ALGORITHMS: dict[str, Callable[[AdditiveData, RunOptions, bool], Plan[Findings]]] = {}


class Framed(NamedTuple):
    """One data set of an additive model."""

    frame: Any
    sides: Mapping[str, Any]  # the columns beside y, as names or as values


class Procedure(NamedTuple):
    """A model with the way in which it is to be fitted."""

    arguments: Mapping[str, Any]  # all of `gam`'s but `data` and `progress`
    specify: Callable[..., Specification]  # from a frame, and the columns that a dot leaves out
    options: RunOptions

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Procedure":
        """Return the procedure for some arguments, and refuse any that no data could mend."""
        given = dict(arguments)
        family = as_family(given.pop("family")).configured(given.pop("link"), given.pop("quantile"))
        model = given.pop("formula"), family, given.pop("sigma"), given.pop("formulas")
        rest = {"correlation": given.pop("correlation"), "priors": Priors(given.pop("priors"))}
        graphs = read_graphs(given.pop("neighbours"))
        specify = functools.partial(Specification.of, *model, graphs=graphs, **rest)
        one_of("missing", given.pop("missing"), ["raise", "drop"])
        one_of("algorithm", given.pop("algorithm"), list(ALGORITHMS))
        options = run_options(**{name: a for name, a in given.items() if name not in SIDES})
        return cls({**arguments, "neighbours": graphs}, specify, options)

    @property
    def sides(self) -> dict[str, Any]:
        """The columns beside y, as names or as values."""
        return {side: self.arguments[side] for side in SIDES}

    def specification(self, data: Framed) -> Specification:
        """Return the parsed formulas for a data set, whose columns a dot stands for."""
        reserved = [name for name in data.sides.values() if isinstance(name, str)]
        return self.specify(Frame(data.frame), reserved)

    def prepare(self, data: Framed) -> AdditiveData:
        """Return a data set checked and coded."""
        return prepare(
            self.specification(data), data.frame, self.arguments["missing"], **data.sides
        )

    def plan(self, checked: AdditiveData, options: RunOptions, alone: bool) -> Plan[Findings]:
        """Return the findings for a checked data set. It is `alone` unless it is one of a batch."""
        return ALGORITHMS[self.arguments["algorithm"]](checked, options, alone)
