"""What a term can see while it is made from a formula."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kmpjax.families.base import AbstractFamily
from kmpjax.formula.frame import Columns, Covariate
from kmpjax.formula.syntax import Expression, Formula, TermSyntax


@dataclass
class Scope:
    columns: Columns
    family: AbstractFamily
    formulas: Sequence[Formula]  # of all the predictors
    spanned: set[frozenset[Expression]]  # the products that this predictor's terms hold whole
    implied: dict[
        TermSyntax, TermSyntax
    ]  # each term that was not written, and the one that needs it
    values: dict[Covariate, np.ndarray] = dataclasses.field(default_factory=dict)
    _known: dict[tuple[Expression, bool], Covariate] = dataclasses.field(default_factory=dict)

    def covariate(self, expression: Expression, numeric: bool = False) -> Covariate:
        """Code an expression, and add it to `values`."""
        key = expression, numeric
        if key not in self._known:
            self._known[key] = covariate = Covariate.of(expression, self.columns, numeric)
            self.values[covariate] = covariate.encode(self.columns).copy()  # the user's may change
        return self._known[key]
