"""Several correlated random effects for each level: `(1 + t | g)`."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from kmpjax.data import limits
from kmpjax.data.rank import independent
from kmpjax.formula.frame import Covariate, Values
from kmpjax.formula.syntax import Grouped, Product, TermSyntax
from kmpjax.results import plots
from kmpjax.results.storage import Fields
from kmpjax.terms.base import Term, confounded
from kmpjax.terms.effects import ByGroup, same_groups
from kmpjax.terms.panel import Panel
from kmpjax.terms.scope import Scope

_MOST_EFFECTS = 8  # their correlations all move along one HMC path


@dataclass(frozen=True)
class Correlated(ByGroup, kind="correlated"):
    """The term `(1 + t | g)`, with two or more correlated effects for each level of g."""

    example = "(1 + t | g)"

    intercept: bool
    effects: tuple[Covariate, ...]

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

    @property
    def name(self) -> str:
        effects = " + ".join(effect.text for effect in self.effects)
        return f"({int(self.intercept)} + {effects} | {self.group.text})"

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return *self.effects, self.group

    @property
    def labels(self) -> list[str]:
        names = (name for effect in self.effects for name in effect.variable.names)
        return [*["intercept"] * self.intercept, *names]

    def columns(self, values: Values) -> np.ndarray:
        """Return the intercept's column, if any, and each effect's, with treatment coding."""
        ones = np.ones((len(values[self.group]), int(self.intercept)))
        coded = lambda c: values[c][:, None] == np.arange(1, len(c.levels))
        return np.column_stack([ones, *(coded(c) if c.levels else values[c] for c in self.effects)])

    def partition(self, values: Values) -> np.ndarray | None:
        return values[self.group] if self.intercept else None

    def check_against(self, other: Term, values: Values) -> None:
        means = other.partition(values) if self.intercept else None
        slopes = [values[g] for g in other.groups if set(other.covariates) & set(self.effects)]
        if any(g is not None and same_groups(g, values[self.group]) for g in (means, *slopes)):
            raise confounded([other.name, self.name], "they make the same groups")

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
