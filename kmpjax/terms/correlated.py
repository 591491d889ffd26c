"""Several correlated random effects for each level: `(1 + t | g)`."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Self

import numpy as np

from kmpjax.data import limits
from kmpjax.data.rank import independent
from kmpjax.formula.frame import Covariate
from kmpjax.formula.syntax import Grouped, Product, TermSyntax
from kmpjax.results import plots
from kmpjax.results.storage import Fields
from kmpjax.terms.effects import LinearEffects
from kmpjax.terms.panel import Panel
from kmpjax.terms.scope import Scope

_MOST_EFFECTS = 8  # their correlations all move along one HMC path


class Correlated(LinearEffects, kind="correlated"):
    """The term `(1 + t | g)`, with two or more correlated effects for each level of g."""

    example = "(1 + t | g)"

    @classmethod
    def identity(cls, syntax: TermSyntax) -> Hashable | None:
        if not isinstance(syntax, Grouped) or syntax.intercept + len(syntax.effects) < 2:
            return None
        plain = all(isinstance(e, Product) and len(e.factors) == 1 for e in syntax.effects)
        return (syntax.intercept, frozenset(syntax.effects), syntax.group) if plain else None

    @classmethod
    def expand(cls, written: list[Grouped], scope: Scope) -> Iterator[Self]:
        for syntax in written:
            *effects, group = map(scope.covariate, syntax.expressions)
            term = cls(group, syntax.intercept, tuple(effects))
            term.check_levels()
            if not syntax.intercept and any(effect.levels for effect in effects):
                raise ValueError(f"{term.name} holds a factor, so it needs an intercept.")
            limits.check_count(
                term.entries, _MOST_EFFECTS, f"effects in {term.name}", "Use || for some."
            )
            if not independent(term.columns(scope.values)).all() or not all(
                np.ptp(scope.values[e]) for e in effects
            ):
                raise ValueError(
                    f"The effects in {term.name} cannot be told apart: one is constant, or they "
                    "are collinear. Drop what is redundant."
                )
            term.check_saturated(scope)
            yield term

    def plot(self, panel: Panel) -> None:
        along = self.effects[0]
        if along.levels:
            self.plot_lines(panel, along, places := np.arange(len(along.levels)))
            panel.ax.set_xticks(places, map(plots.plain, along.levels))
        else:
            self.plot_lines(panel, along, np.quantile(panel.fitted[along], [0, 1]))

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        effects = list(map(number, self.effects))
        return {"group": number(self.group), "intercept": self.intercept, "effects": effects}

    @classmethod
    def unpack(cls, fields: Fields, covariates: Sequence[Covariate]) -> Self:
        effects = tuple(covariates[i] for i in fields["effects"])
        return cls(covariates[fields["group"]], fields["intercept"], effects)
