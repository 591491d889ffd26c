"""Random intercepts: `(1 | g)`."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Self

from kmpjax.formula.frame import Covariate
from kmpjax.formula.syntax import Grouped, TermSyntax
from kmpjax.results.storage import Fields
from kmpjax.terms.effects import LinearEffects
from kmpjax.terms.scope import Scope


class Intercepts(LinearEffects, kind="intercepts"):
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

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        return {"group": number(self.group)}

    @classmethod
    def unpack(cls, fields: Fields, covariates: Sequence[Covariate]) -> Self:
        return cls(covariates[fields["group"]])
