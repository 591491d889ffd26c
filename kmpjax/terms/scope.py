"""What a term can see while it is made from a formula."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from kmpjax.data.graphs import Graph
from kmpjax.families.base import AbstractFamily
from kmpjax.formula.frame import Columns, Covariate
from kmpjax.formula.syntax import Expression, Formula, TermSyntax


class Context(NamedTuple):
    """What all the formulas of a model are expanded with."""

    columns: Columns
    family: AbstractFamily
    formulas: Sequence[Formula]  # of all the predictors
    known_noise: bool = False  # whether a prior tells the noise from an effect for each row
    graphs: Mapping[str, Graph] = MappingProxyType({})  # by the name of the column of their nodes


@dataclass
class Scope:
    """The context of one formula, and the covariates that its terms have used so far."""

    context: Context
    implied: dict[TermSyntax, TermSyntax]  # each unwritten term, and the one that needs it
    held: list[tuple[Covariate, ...]] = dataclasses.field(default_factory=list)  # see `Term.holds`
    values: dict[Covariate, np.ndarray] = dataclasses.field(default_factory=dict)
    _known: dict[tuple[Expression, bool], Covariate] = dataclasses.field(default_factory=dict)
    _encoded: dict[Covariate, np.ndarray] = dataclasses.field(default_factory=dict)

    def coded(self, expression: Expression, numeric: bool = False) -> Covariate:
        key = expression, numeric
        if key not in self._known:
            self._known[key] = Covariate.of(expression, self.context.columns, numeric)
        return self._known[key]

    def encoded(self, covariate: Covariate) -> np.ndarray:
        if covariate not in self._encoded:
            self._encoded[covariate] = covariate.encode(
                self.context.columns
            ).copy()  # the user's may change
        return self._encoded[covariate]

    def use(self, covariate: Covariate) -> Covariate:
        """Add it to `values`."""
        self.values[covariate] = self.encoded(covariate)
        return covariate

    def on_local_clock(self, covariate: Covariate) -> Covariate:
        """Return and use the covariate as its time zone's clock shows it, if it has a zone."""
        local = dataclasses.replace(covariate.variable, local=covariate.variable.zone is not None)
        return self.use(covariate._replace(variable=local))

    def covariate(self, expression: Expression, numeric: bool = False) -> Covariate:
        return self.use(self.coded(expression, numeric))
