"""The data and the context that are available to a term while it is built from a formula."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kmpjax.data.graphs import Graph
from kmpjax.families.base import AbstractFamily
from kmpjax.formula.frame import Columns, Covariate
from kmpjax.formula.history import History
from kmpjax.formula.syntax import Call, Expression, Formula, TermSyntax


class Context(NamedTuple):
    """The data and the settings that all the formulas of a model share."""

    columns: Columns
    family: AbstractFamily
    formulas: Sequence[Formula]  # of all the predictors
    known_noise: bool  # whether a prior tells the noise from an effect for each row
    graphs: Mapping[str, Graph]  # by the name of the column of their nodes
    histories: Mapping[Call, History]  # by the calls of `lag`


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
        """Return the covariate for an expression, without adding it to `values`."""
        key = expression, numeric
        if key not in self._known:
            self._known[key] = Covariate.of(expression, self.context.columns, numeric)
        return self._known[key]

    def encoded(self, covariate: Covariate) -> np.ndarray:
        """Return a covariate's coded column, without adding it to `values`."""
        if covariate not in self._encoded:
            # A copy, since the user may change the original array.
            self._encoded[covariate] = covariate.encode(self.context.columns).copy()
        return self._encoded[covariate]

    def use(self, covariate: Covariate) -> Covariate:
        """Add a covariate's coded column to `values`, and return the covariate."""
        self.values[covariate] = self.encoded(covariate)
        return covariate

    def on_local_clock(self, covariate: Covariate) -> Covariate:
        """Return the covariate in the local time of its zone, if any, and add it to `values`."""
        local = dataclasses.replace(covariate.variable, local=covariate.variable.zone is not None)
        return self.use(covariate._replace(variable=local))

    def covariate(self, expression: Expression, numeric: bool = False) -> Covariate:
        """Return the covariate for an expression, and add it to `values`."""
        return self.use(self.coded(expression, numeric))
