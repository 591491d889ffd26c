"""Random intercepts: `(1 | g)`."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from kmpjax.formula.frame import Covariate, Values
from kmpjax.formula.syntax import Grouped, TermSyntax
from kmpjax.results.storage import Fields
from kmpjax.terms.base import Term, confounded
from kmpjax.terms.effects import ByGroup, same_groups
from kmpjax.terms.scope import Scope


@dataclass(frozen=True)
class Intercepts(ByGroup, kind="intercepts"):
    """The term `(1 | g)`, with a random intercept for each level of g."""

    example = "(1 | g)"

    @classmethod
    def identity(cls, syntax: TermSyntax) -> Hashable | None:
        ours = isinstance(syntax, Grouped) and syntax.intercept and not syntax.effects
        return syntax.expressions if ours else None

    @classmethod
    def expand(cls, written: list[Grouped], scope: Scope) -> Iterator[Self]:
        for syntax in written:
            term = cls(scope.covariate(syntax.group))
            term.check_levels()
            term.check_saturated(scope)
            yield term

    @property
    def name(self) -> str:
        return f"(1 | {self.group.text})"

    @property
    def labels(self) -> list[str]:
        return ["intercept"]

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return (self.group,)

    def columns(self, values: Values) -> np.ndarray:
        return np.ones((len(values[self.group]), 1))

    def partition(self, values: Values) -> np.ndarray:
        return values[self.group]

    def check_against(self, other: Term, values: Values) -> None:
        theirs = other.partition(values)
        if theirs is not None and same_groups(theirs, values[self.group]):
            raise confounded([other.name, self.name], "they make the same groups")

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        return {"group": number(self.group)}

    @classmethod
    def unpack(cls, fields: Fields, covariates: Sequence[Covariate]) -> Self:
        return cls(covariates[fields["group"]])
