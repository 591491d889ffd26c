"""A random curve for each level, with its intercept and its slope: `(s(t) | g)`."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy.linalg import eigh

from kmpjax.data.arguments import check_derivative
from kmpjax.formula.frame import Covariate, Values
from kmpjax.formula.syntax import Grouped, Special, TermSyntax
from kmpjax.results.storage import Fields
from kmpjax.terms.effects import ByGroup, EffectsPart, by_level
from kmpjax.terms.panel import Panel
from kmpjax.terms.part import Part
from kmpjax.terms.rows import SparseRows
from kmpjax.terms.scope import Scope
from kmpjax.terms.smooth.margin import MOST_DERIVATIVE, Margin
from kmpjax.terms.smooth.syntax import SmoothSyntax
from kmpjax.terms.smooth.term import argument_of, first_margin

_EFFECTS = 10  # of a level, by default, as in mgcv. A move's cost is cubic in their number.
_MOST_K = 20


def _modes(margin: Margin) -> tuple[np.ndarray, np.ndarray]:
    """Return the spline coefficients of a margin's modes, and the curved modes' frequencies.

    The modes are a constant, a line unless there is a period, and ever rougher curves. They are
    orthogonal over points that are spread as the cells are. The curves have sd one over those
    points, and the line has slope one.
    """
    cells, (low, high, *_) = margin.cells, margin.axis
    t = cells.at((np.arange(count := 8 * len(cells.widths)) + 0.5) / count)
    values, bends = cells.splines(t), cells.splines(t, 2)
    stiffness, modes = eigh(bends.T * cells.widths.repeat(8) @ bends, values.T @ values / count)
    simple = np.ones((count, 1)) if cells.periodic else np.c_[t**0, (t - t.mean()) * (high - low)]
    first = simple.shape[1]
    modes[:, :first] = np.linalg.lstsq(values, simple)[0]
    modes[:, first:] *= np.sign(values[0] @ modes[:, first:] + 1e-9)
    return modes, (stiffness[first:] / stiffness[first]) ** 0.25


@dataclass(frozen=True, eq=False)
class RandomCurves(ByGroup, kind="random_curves"):
    """The term `(s(t) | g)`. A level's effects are its mean, its slope, and weights of modes."""

    example, overlap = "(s(t) | g)", "a random curve holds each level's intercept and slope"

    margin: Margin
    modes: np.ndarray = field(repr=False)  # (splines, effects)

    @classmethod
    def identity(cls, syntax: TermSyntax) -> Hashable | None:
        if not (
            isinstance(syntax, Grouped) and any(isinstance(e, Special) for e in syntax.effects)
        ):
            return None
        curve = SmoothSyntax.read(syntax.effects[0])
        alone = syntax.intercept and len(syntax.effects) == 1
        if not (alone and curve and len(curve.arguments) == 1 and not (curve.by or curve.shape)):
            raise syntax.place.error(
                "A random curve is (s(t) | g), with only K or period as options. It holds each "
                "level's intercept and slope."
            )
        if (curve.K or 0) > _MOST_K:
            raise syntax.place.error(f"The limit of K in a random curve is {_MOST_K}.")
        return curve.arguments, curve.period, syntax.group

    @classmethod
    def expand(cls, written: list[Any], scope: Scope) -> Iterator[Self]:
        for syntax in written:
            curve, group = SmoothSyntax.read(syntax.effects[0]), scope.covariate(syntax.group)
            assert curve is not None
            t = argument_of(curve, curve.arguments[0], scope)
            K = curve.K or _EFFECTS - 3 * (not curve.period)
            margin = first_margin(curve, syntax.text, t, scope.values[t], slice(None), K)
            term = cls(group, margin, _modes(margin)[0])
            term.check_levels()
            term.check_saturated(scope)
            yield term

    @property
    def name(self) -> str:
        return f"({self.labels[-1]} | {self.group.text})"

    @property
    def labels(self) -> list[str]:
        t = self.margin.covariate.text
        return ["intercept", *[t] * (not self.margin.cells.periodic), f"s({t})"]

    @property
    def entries(self) -> int:
        return len(self.modes)

    @property
    def axes(self) -> tuple[Covariate, ...]:
        return (self.margin.covariate,)

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return *self.axes, self.group

    def columns(self, values: Values, order: int = 0) -> np.ndarray:
        return self.margin.rows(values[self.margin.covariate], order).matrix @ self.modes

    def derivative(self, orders: Any) -> Callable[[Values], SparseRows]:
        (order,), count = check_derivative(orders, 1, MOST_DERIVATIVE), len(self.group.levels)
        return lambda values: by_level(values[self.group], self.columns(values, order), count)

    def outside(self, values: Values) -> np.ndarray:
        return self.margin.outside(values[self.margin.covariate])

    def part(self, values: Values, counts: np.ndarray) -> Part:
        columns, (_, frequencies) = self.columns(values), _modes(self.margin)
        scales = np.ones(self.entries)
        if not self.margin.cells.periodic:
            scales[1] = np.cov(columns[:, 1], aweights=counts, ddof=0) ** -0.5
        return EffectsPart.of(values[self.group], columns, np.diag(scales), np.log(frequencies))

    def plot(self, panel: Panel) -> None:
        t, axis = self.margin.covariate, self.margin.axis
        start = panel.fitted[t].min()
        self.plot_lines(panel, t, np.linspace(start, start + axis.high - axis.low, 100))

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        margin = self.margin.pack(number)
        return {"group": number(self.group), "margin": margin, "modes": self.modes.tolist()}

    @classmethod
    def unpack(cls, fields: Fields, covariates: Sequence[Covariate]) -> Self:
        margin = Margin.unpack(fields["margin"], covariates)
        return cls(covariates[fields["group"]], margin, np.array(fields["modes"], float))
