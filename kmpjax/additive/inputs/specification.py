"""An additive model as the user wrote it, before it has any data."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from kmpjax.additive.inputs.priors import Priors
from kmpjax.additive.noise import NOISES, Noise
from kmpjax.data.graphs import Graph
from kmpjax.families.base import FAMILIES, AbstractFamily
from kmpjax.formula.frame import Frame
from kmpjax.formula.parser import parse_correlation
from kmpjax.formula.syntax import Correlation, Formula
from kmpjax.terms.predictor import parse


def _numbers(family: AbstractFamily) -> dict[str, int | None]:
    """Return the index of the family's argument for each name that can be given a formula."""
    return {"": 0, "sigma": family.sigma} | {name: i for i, name in enumerate(family.parameters, 1)}


class Specification(NamedTuple):
    """The parsed formulas and options of a model."""

    family: AbstractFamily
    formulas: dict[str, Formula]  # by the name of their parameter. The mean's is empty.
    correlation: Correlation | None
    priors: Priors
    graphs: Mapping[str, Graph]

    @classmethod
    def of(
        cls,
        formula: Any,
        family: AbstractFamily,
        sigma: Any = None,
        formulas: Any = None,
        frame: Frame | None = None,
        reserved: Collection[str] = (),
        correlation: Any = None,
        priors: Priors | None = None,
        graphs: Mapping[str, Graph] | None = None,
    ) -> "Specification":
        """Return the specification that `gam`'s arguments describe.

        A dot in a formula stands for the frame's columns that are not `reserved`.
        """
        if not isinstance(formulas, Mapping | None):
            raise TypeError(
                f'formulas must be a dictionary, such as {{"sigma": "~ s(x)"}}, not {formulas!r}.'
            )
        numbers = _numbers(family)
        first = parse(formula, True, frame, reserved)
        if first.function not in (None, family.coding.left_side):
            able = next(
                name for name, f in FAMILIES.items() if f.coding.left_side == first.function
            )
            raise ValueError(
                f"The {family.name} family cannot have {first.function} on the left. "
                f'Use family="{able}".'
            )
        parsed = {0: ("", family.coding.arranged(first))}
        reserved = [*reserved, *(c.name for c in first._replace(terms=(), offsets=()).columns)]
        for name, text in [*(formulas or {}).items(), ("sigma", sigma)]:
            if text is None:
                continue
            if not (number := numbers.get(name)):
                takes = f"formulas= takes {list(family.parameters)}"
                raise ValueError(
                    f"The {family.name} family has no {name} to give a formula to. "
                    f"{takes if family.parameters else 'It has only a mean'}."
                )
            if number in parsed:
                raise ValueError(
                    f"{name} is given two formulas. Use sigma= or formulas=, not both."
                )
            parsed[number] = name, parse(text, False, frame, reserved)
        if correlation is not None:
            correlation = parse_correlation(correlation, frame.names if frame else None)
        by_name = dict(parsed[number] for number in sorted(parsed))
        specification = cls(family, by_name, correlation, priors or Priors(), graphs or {})
        specification.noise.check(family, list(by_name)[1:])
        return specification

    @property
    def noise(self) -> type[Noise]:
        """The class of the noise model that `correlation` names, or else independent noise."""
        return NOISES[self.correlation.function] if self.correlation else Noise

    @property
    def texts(self) -> list[Formula | Correlation]:
        """The parsed formulas and any correlation, which together name the model's columns."""
        return [*self.formulas.values(), *filter(None, [self.correlation])]

    def bound(self, family: AbstractFamily) -> dict[int, tuple[str, Formula]]:
        """Return the name and the formula of each predictor, keyed by its argument's index.

        `family` has seen the response, so it may have an argument for each of the response's
        levels.
        """
        mean, numbers = self.formulas[""], _numbers(family)
        shared = {i: (p.name, mean) for i, p in enumerate(family.arguments) if p.follows_mean}
        given = {numbers[name] or 0: (name, formula) for name, formula in self.formulas.items()}
        return dict(sorted((given | shared | {i: a for i, a in given.items() if i}).items()))
