"""Random slopes with no intercept: `(0 + t | g)`."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Self

import numpy as np

from kmpjax.formula.frame import Covariate
from kmpjax.formula.syntax import Grouped, Product, TermSyntax
from kmpjax.results.storage import Fields
from kmpjax.terms.effects import LinearEffects
from kmpjax.terms.scope import Scope


class Slopes(LinearEffects, kind="slopes"):
    """The term `(0 + t | g)`, with a line through the origin of t for each level of g.

    The origin of dates is the first date.
    """

    example = "(0 + t | g)"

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
            term = cls(group, False, (along,))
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

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        return {"group": number(self.group), "along": number(self.effects[0])}

    @classmethod
    def unpack(cls, fields: Fields, covariates: Sequence[Covariate]) -> Self:
        return cls(covariates[fields["group"]], False, (covariates[fields["along"]],))
