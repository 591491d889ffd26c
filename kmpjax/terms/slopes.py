"""Random slopes with no intercept: `(0 + t | g)`."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from kmpjax.formula.frame import Covariate, Values
from kmpjax.formula.syntax import Grouped, Product, TermSyntax
from kmpjax.results.storage import Fields
from kmpjax.terms.base import Term, confounded
from kmpjax.terms.effects import ByGroup, same_groups
from kmpjax.terms.scope import Scope


@dataclass(frozen=True)
class Slopes(ByGroup, kind="slopes"):
    """The term `(0 + t | g)`, with a line through the origin of t for each level of g.

    The origin of dates is the first date.
    """

    example = "(0 + t | g)"

    along: Covariate

    @classmethod
    def identity(cls, syntax: TermSyntax) -> Hashable | None:
        match syntax:
            case Grouped(intercept=False, effects=[Product(factors=[along])]):
                return along, syntax.group
        return None

    @classmethod
    def expand(cls, written: list[Grouped], scope: Scope) -> Iterator[Self]:
        for syntax in written:
            along, group = map(scope.covariate, syntax.expressions)
            term = cls(group, along)
            if along.levels:
                raise ValueError(
                    f"{term.name} needs numbers, but {along.text} holds levels. For an effect of "
                    f"each in each group, use (1 | {group.text}:{along.text})."
                )
            if np.ptp(scope.values[along]) == 0:
                raise ValueError(
                    f"In {term.name}, {along.text} is constant. Use (1 | {group.text})."
                )
            term.check_levels()
            yield term

    @property
    def name(self) -> str:
        return f"(0 + {self.along.text} | {self.group.text})"

    @property
    def labels(self) -> list[str]:
        return [self.along.text]

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return self.along, self.group

    def columns(self, values: Values) -> np.ndarray:
        return values[self.along][:, None]

    def check_against(self, other: Term, values: Values) -> None:
        alike = isinstance(other, Slopes) and other.along == self.along
        if alike and same_groups(values[other.groups[0]], values[self.group]):
            raise confounded([self.name, other.name], "they make the same groups")

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        return {"group": number(self.group), "along": number(self.along)}

    @classmethod
    def unpack(cls, fields: Fields, covariates: Sequence[Covariate]) -> Self:
        return cls(covariates[fields["group"]], covariates[fields["along"]])
