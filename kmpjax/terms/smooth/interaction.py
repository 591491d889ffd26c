"""Pure interactions: `ti(a, b)` is a surface that leaves out the main effects of a and b."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kmpjax.formula.frame import Covariate, Values
from kmpjax.formula.syntax import Special, TermSyntax
from kmpjax.model.adaptive import Dictionary
from kmpjax.terms.base import Term
from kmpjax.terms.scope import Scope
from kmpjax.terms.smooth.term import Smooth


@dataclass(frozen=True, eq=False)
class Interaction(Smooth, kind="interaction"):
    """The term `ti(a, b)`, which averages zero over the fitted values of either covariate.

    Its straight form is the product of two centred lines.
    """

    example, functions = "ti(a, b)", ("ti",)
    surface_K = 5  # 64 coefficients, of which 49 are free. Data seldom show more of an interaction.

    @classmethod
    def identity(cls, syntax: TermSyntax) -> Hashable | None:
        identity = super().identity(syntax)
        if identity and isinstance(syntax, Special) and len(syntax.arguments) != 2:
            raise syntax.place.error("ti takes two columns. For one, use s(x).")
        return identity

    @classmethod
    def implies(cls, syntax: Any, others: Sequence[TermSyntax]) -> list[TermSyntax]:
        return []

    @classmethod
    def holds(cls, syntax: Special, scope: Scope) -> list[tuple[Covariate, ...]]:
        """Return no products, since a product of centred lines spans no linear term."""
        return []

    def lines(self, values: Values, terms: Sequence[Term]) -> Iterator[tuple[str, np.ndarray]]:
        rows = self.multiplier(values) != 0
        a, b = (values[axis] - values[axis][rows].mean() for axis in self.axes)
        shared = any(isinstance(term, Interaction) and not term.by for term in terms)
        if not (shared and self.level is not None):
            yield self.name, a * b * self.multiplier(values)

    def dictionary(self, means: np.ndarray) -> Dictionary:
        (features, labels), shape = super().dictionary(means), [m.cells.size for m in self.margins]
        surfaces, means = features.reshape(-1, *shape), means.reshape(shape)
        surfaces = surfaces - (means.sum(1) @ surfaces)[:, None]
        surfaces = surfaces - (surfaces @ means.sum(0))[..., None]
        features = surfaces.reshape(features.shape)
        features -= (features @ means.ravel())[:, None]  # which is not zero if a and b correlate
        features[abs(features).max(1) < 1e-9] = 0
        product = np.flatnonzero((labels.octave == 1).all(1))[0]
        features[[1, product]] = features[[product, 1]]
        return Dictionary(features, labels)
