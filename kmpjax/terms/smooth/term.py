"""Smooth terms: kernel mixtures of polynomials along one axis or two."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from kmpjax.data import limits
from kmpjax.data.arguments import check_derivative
from kmpjax.data.gaps import far_from
from kmpjax.data.times import DAY
from kmpjax.formula.frame import Covariate, Values
from kmpjax.formula.syntax import Expression, Product, Special, TermSyntax, crossed
from kmpjax.model import surface
from kmpjax.model.adaptive import Dictionary
from kmpjax.model.axis import Axis
from kmpjax.model.splines import SEEN
from kmpjax.results.storage import Fields
from kmpjax.runtime.plans import Plan
from kmpjax.terms.base import WATCHED, Evidence, Report, Term, confounded
from kmpjax.terms.panel import Panel
from kmpjax.terms.part import Part, TermDraws, Working
from kmpjax.terms.rows import SparseRows
from kmpjax.terms.scope import Scope
from kmpjax.terms.smooth import bias, by_levels, panels, shapes
from kmpjax.terms.smooth.learning import partial_residuals, suited_margin
from kmpjax.terms.smooth.margin import MOST_DERIVATIVE, Margin
from kmpjax.terms.smooth.part import CAPACITIES, SmoothPart, scaled_features
from kmpjax.terms.smooth.prior import FLAT, FORM_CHANCES, SmoothPrior, form_evidence
from kmpjax.terms.smooth.resolution import NO_WINDOWS, choose_cells
from kmpjax.terms.smooth.syntax import SmoothSyntax, has_mean_of, smooths_in

_FIRST_LOOK = 512  # rows on which most pairs of covariates are seen to differ
_TANGENT = 1e-6  # a chord so short that it keeps a curve convex past its end
# The data contradict a shape if nearly all draws had to move further than this to meet it.
_STRAINED = 9.0  # a squared distance, in the noise's sds


def _same_order(a: np.ndarray, b: np.ndarray) -> bool:
    """Return whether each of two arrays is a monotone function of the other."""
    for rows in (slice(_FIRST_LOOK), slice(None)):
        order = np.argsort(a[rows])
        first, second = (np.sign(np.diff(values[rows][order])) for values in (a, b))
        if not ((first == second).all() or (first == -second).all()):
            return False
    return True


def _same_axis(a: Margin, b: Margin, values: Values) -> bool:
    periods = [m.axis.high if m.cells.periodic else None for m in (a, b)]
    first, second = values[a.covariate], values[b.covariate]
    if any(periods):
        return periods[0] == periods[1] and np.array_equal(first, second)
    return _same_order(first, second)


def _cell_counts(
    syntax: SmoothSyntax, alone: bool, surface_K: int = surface.SURFACE_K
) -> tuple[int, ...]:
    """Return the candidates for a margin's K. For a curve, each fills one of the `CAPACITIES`."""
    if syntax.K or len(syntax.arguments) > 1:
        return (syntax.K or surface_K,)
    return tuple(size - 3 * (not syntax.period) for size in CAPACITIES[alone:-1])


def argument_of(syntax: SmoothSyntax, expression: Expression, scope: Scope) -> Covariate:
    """Return one of a smooth term's covariates, and add it to the scope's values.

    A daily or calendar cycle follows the local clock. Any other cycle, such as a tide's, follows
    elapsed time.
    """
    period = syntax.period
    if period and (DAY % period == 0 or period % DAY == 0 or period > 7 * DAY):
        return scope.on_local_clock(scope.coded(expression, numeric=True))
    return scope.covariate(expression, numeric=True)


def first_margin(
    syntax: SmoothSyntax, name: str, covariate: Covariate, x: np.ndarray, rows: Any, K: int
) -> Margin:
    """Return the margin for a pilot fit, with K cells that are placed by `x[rows]` alone."""
    period, distinct = syntax.period, np.unique(x[rows])
    timed = covariate.variable.kind != "number" and len(distinct) > 1
    if timed and period and period < np.diff(distinct).min():
        raise ValueError(
            f"The period of {name} is less than the time between rows. For dates and durations "
            "it is in seconds: a day is 86400, and a year is 31557600."
        )
    count = len(np.unique((distinct / period % 1).round(9) % 1) if period else distinct)
    if count < 3:
        fault = "is constant" if count == 1 else "has only two distinct values"
        advice = "Drop the term." if count == 1 else f"Use the linear term {covariate.text}."
        raise ValueError(
            f"{name} needs at least 3 distinct values, but there {covariate.text} {fault}"
            f"{' modulo the period' * bool(period)}. {advice}"
        )
    axis = Axis(0.0, period, "periodic") if period else Axis(x.min(), x.max())
    t = np.unique(axis(distinct))
    cells = choose_cells(t, NO_WINDOWS, bool(period), [K])
    margin = Margin(covariate, axis, cells, blended=not syntax.shape)
    return margin._replace(chord=_TANGENT) if shapes.bends(syntax.shape) else margin


@dataclass(frozen=True, eq=False)
class Smooth(Term, kind="smooth"):
    """The term `s(...)`: a curve or a surface, which `by` may scale or restrict to one level."""

    example, functions = "s(x)", ("s",)
    surface_K: ClassVar[int] = surface.SURFACE_K

    text: str
    margins: tuple[Margin, ...]
    by: Covariate | None = None
    level: int | None = None
    chances: tuple[float, ...] = FORM_CHANCES
    shape: str | None = None
    # Only a fit needs the fields below, so they are not saved.
    choices: tuple[int, ...] = ()  # of K
    finest: np.ndarray | None = None  # for a curve: the least width of a feature in each cell
    carrier: str | None = None  # the linear term that holds a varying coefficient's mean
    baseline: bool = False  # it is held flat, so that the other levels' curves are differences

    @classmethod
    def identity(cls, syntax: TermSyntax) -> Hashable | None:
        term = SmoothSyntax.read(syntax, *cls.functions)
        return (frozenset(term.arguments), term.by, term.period) if term else None

    @classmethod
    def implies(cls, syntax: Special, others: Sequence[TermSyntax]) -> list[TermSyntax]:
        """Return a linear term in `by` if none supplies its mean, since a smooth sums to zero."""
        (term,) = smooths_in([syntax], *cls.functions)
        homeless = term.by and not has_mean_of(term.by, others)
        return [Product(crossed(term.by), syntax.place)] if term.by and homeless else []

    @classmethod
    def holds(cls, syntax: Special, scope: Scope) -> list[tuple[Covariate, ...]]:
        """Return the product of any `by` with each covariate that has no period."""
        (term,) = smooths_in([syntax])
        by = (scope.coded(term.by),) if term.by else ()
        return [(scope.coded(x, numeric=True), *by) for x in term.arguments if not term.period]

    @classmethod
    def expand(cls, written: list[Special], scope: Scope) -> Iterator[Self]:
        terms = smooths_in(written, *cls.functions)
        bys = [scope.covariate(term.by) if term.by else None for term in terms]
        count = sum(len(by.levels) if by and by.levels else 1 for by in bys)
        limits.check_count(
            count, limits.MOST_SMOOTHS, "smooth terms", "Use fewer, or merge levels of by."
        )
        alone = (
            count == sum(len(smooths_in(formula.terms)) for formula in scope.context.formulas) == 1
        )
        names = [term.name() for term in terms]
        for syntax, term, by in zip(written, terms, bys, strict=True):
            name = term.name(with_period=names.count(term.name()) > 1)
            if by and by.variable.kind not in ("number", "category"):
                raise ValueError(
                    f"In {name}, by must hold numbers or levels, not {by.variable.kind}s."
                )
            covariates = [argument_of(term, argument, scope) for argument in term.arguments]
            pieces: list[tuple[str, int | None, Any]] = [(name, None, slice(None))]
            if by and by.levels:
                levels = enumerate(by.levels)
                pieces = [(f"{name}[{label}]", i, scope.values[by] == i) for i, label in levels]
            carried = by and not by.levels and syntax in scope.implied.values()
            differs = by is not None and by_levels.are_differences(term, terms, scope)
            if by:
                by_levels.warn_of_codes(term, terms, scope)
            for text, level, rows in pieces:
                K = _cell_counts(term, False, cls.surface_K)[0]
                margins = (
                    first_margin(term, text, c, scope.values[c], rows, K) for c in covariates
                )
                yield cls(
                    text,
                    tuple(margins),
                    by,
                    level,
                    shape=term.shape,
                    choices=_cell_counts(term, alone),
                    carrier=by.text if by and carried else None,
                    baseline=differs and level == 0,
                )

    @property
    def name(self) -> str:
        return self.text

    @property
    def axes(self) -> tuple[Covariate, ...]:
        return tuple(margin.covariate for margin in self.margins)

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        return (*self.axes, self.by) if self.by else self.axes

    @property
    def size(self) -> int:
        return math.prod(margin.cells.size for margin in self.margins)

    @property
    def entries(self) -> int:
        return SEEN ** len(self.margins)

    def multiplier(self, values: Values) -> np.ndarray:
        """Return the factor by which `by` multiplies each row, or ones if `values` lack `by`."""
        if self.by is None or self.by not in values:
            return np.ones(len(values[self.axes[0]]))
        return values[self.by] if self.level is None else 1.0 * (values[self.by] == self.level)

    def basis(self, values: Values, orders: tuple[int, ...] | None = None) -> SparseRows:
        """Return the tensor-product basis, or its derivative with these orders, without `by`."""
        pairs = zip(self.margins, orders or (0,) * len(self.margins), strict=True)
        along = (margin.rows(values[margin.covariate], order) for margin, order in pairs)
        return functools.reduce(SparseRows.tensor, along)

    def rows(self, values: Values, orders: tuple[int, ...] | None = None) -> SparseRows:
        basis = self.basis(values, orders)
        return basis.times(self.multiplier(values)) if self.by else basis

    def check_against(self, other: Term, values: Values) -> None:
        if not (isinstance(other, type(self)) and (self.by, self.level) == (other.by, other.level)):
            return
        if all(any(_same_axis(a, b, values) for a in self.margins) for b in other.margins):
            raise confounded(
                [self.name, other.name], "the first can take every shape of the second"
            )

    def _straight_axes(self) -> dict[Covariate, Axis]:
        return {m.covariate: m.axis for m in self.margins if not m.cells.periodic}

    def lines(self, values: Values, terms: Sequence[Term]) -> Iterator[tuple[str, np.ndarray]]:
        """Yield the line along each axis that has no period, unless another smooth term has it.

        Smooth terms may share a line, so only one of them yields it.
        """
        smooths = [term for term in terms if type(term) is Smooth]
        alike = [
            t for t in smooths[: smooths.index(self)] if (t.by, t.level) == (self.by, self.level)
        ]
        earlier = [t for t in smooths[: smooths.index(self)] if t.level is not None]
        common = [t for t in smooths if not t.by] + [t for t in earlier if t.by != self.by]
        common *= self.level is not None
        for covariate, axis in self._straight_axes().items():
            if not any(covariate in term._straight_axes() for term in alike + common):
                yield self.name, axis(values[covariate]) * self.multiplier(values)

    def dictionary(self, means: np.ndarray) -> Dictionary:
        """Return the prior's features, with the constant first.

        The features are centred by `means`, which are the means of the basis functions.
        """
        cells = [margin.cells for margin in self.margins]
        features, labels = surface.dictionary(cells, self.margins[0].axis, self.finest)
        return Dictionary(features - (features @ means)[:, None], labels)

    def part(self, values: Values, counts: np.ndarray) -> Part | None:
        if self.baseline:
            return None
        # Only the rows of other levels can lie outside, and they count for nothing.
        within = {m.covariate: m.axis.nearest(values[m.covariate]) for m in self.margins}
        basis, multiplier = self.basis(within), self.multiplier(values)
        counted = counts if self.level is None else counts * multiplier
        means = counted @ basis.matrix / counted.sum()
        dictionary = scaled_features(self.dictionary(means), basis, counted)
        scale = float(np.sqrt(counts @ multiplier**2 / counted.sum()))
        rows = basis.times(multiplier / scale) if self.by else basis
        (flat, straight, curved), cells = self.chances, self.margins[0].cells
        chances = flat, 1e-30 if cells.periodic else straight, curved
        cone = shapes.generators(self.shape, cells) if self.shape else None
        prior = SmoothPrior(self.size, len(self.margins))
        part = SmoothPart(rows, prior, scale, dictionary, means, chances, cone)
        return part.padded(self.size) if prior.axes == 1 else part

    def suited(self, part: Any, fitted: np.ndarray, working: Working, values: Values) -> Plan[Term]:
        """Return a curve with an axis and cells that suit its partial residuals."""
        if len(self.margins) > 1:
            return self
        (old,), multiplier = self.margins, self.multiplier(values) / part.scale
        x = values[old.covariate] % old.axis.high if old.cells.periodic else values[old.covariate]
        partial = partial_residuals(x, fitted, multiplier, working)
        new, finest = yield from suited_margin(
            old, partial, self.choices, not shapes.bends(self.shape)
        )
        if new == old and np.array_equal(finest, new.cells.widths):
            return self
        return dataclasses.replace(self, margins=(new,), finest=finest)

    def settle(self, draws: dict[str, TermDraws]) -> None:
        if self.carrier:  # the basis sums to one
            mean, varying = draws.pop(self.carrier)["coefficients"], draws[self.name]
            whole = {"coefficients": varying["coefficients"] + mean, "edf": varying["edf"] + 1}
            draws[self.name] = {**varying, **whole, "mean": mean[..., 0]}
        if self.baseline:
            zeros = np.zeros(next(iter(draws.values()))["coefficients"].shape[:2])
            flat = {"form": np.full(zeros.shape, FLAT), "edf": zeros}
            draws[self.name] = flat | {"coefficients": zeros[..., None].repeat(self.size, 2)}

    def watched(self, draws: TermDraws) -> np.ndarray:
        """Return draws of the latent spline, at points that are spread as the cells are."""
        count = WATCHED if len(self.margins) == 1 else 6
        shares = (np.arange(count) + 0.5) / count
        along = (margin.cells.splines(margin.cells.at(shares)) for margin in self.margins)
        return draws["coefficients"] @ functools.reduce(np.kron, along).T

    def needs(self, columns: Collection[str]) -> tuple[Covariate, ...]:
        has_by = self.by and set(self.by.columns) <= set(columns)
        return self.covariates if has_by else self.axes

    def outside(self, values: Values) -> np.ndarray:
        beyond = [margin.outside(values[margin.covariate]) for margin in self.margins]
        return np.any(beyond, axis=0) & (self.multiplier(values) != 0)

    def remote(self, values: Values, fitted: Values) -> np.ndarray:
        def places(values: Values) -> np.ndarray:
            along = (m.axis(m.axis.nearest(values[m.covariate])) for m in self.margins)
            return np.column_stack(list(along))

        rows = places(fitted)[self.multiplier(fitted) != 0]
        far = far_from(rows, places(values), periodic=self.margins[0].cells.periodic)
        return far & (self.multiplier(values) != 0)

    def derivative(self, orders: Any) -> Callable[[Values], SparseRows]:
        orders = check_derivative(orders, len(self.margins), MOST_DERIVATIVE)
        return functools.partial(self.rows, orders=orders)

    def widened(self, values: Values, draws: TermDraws) -> np.ndarray:
        coefficients, (first, *others) = draws["coefficients"].reshape(-1, self.size), self.margins
        factors = bias.LEAST if others else bias.widening(first.cells, coefficients)
        inside = {m.covariate: m.axis.nearest(values[m.covariate]) for m in self.margins}
        rows, variances = self.rows({**values, **inside}), coefficients.var(0)
        squares = rows.squared().matrix
        return np.stack([squares @ variances, squares @ (variances * factors**2)])

    def report(self, draws: TermDraws) -> Report:
        (not_flat, curved), first = form_evidence(draws, self.chances), self.margins[0]
        # A line along a transformed axis is not a line in x.
        not_straight = curved if first.axis.kind == "linear" else not_flat
        K = tuple(len(margin.cells.widths) for margin in self.margins)
        evidence = Evidence(draws["edf"].mean(), not_flat, not_straight, K, first.describe_axis())
        means = [(f"mean({self.name})", draws["mean"])] if "mean" in draws else []
        strained = "strain" in draws and np.quantile(draws["strain"], 0.025) > _STRAINED
        remark = (
            f"The data contradict the shape: the curve of {self.name} is plainly not {self.shape}. "
            "Compare the fit with no shape."
        )
        return Report((), means, draws["coefficients"], None, evidence, [remark] * bool(strained))

    def plot(self, panel: Panel) -> None:
        rows_of = lambda values: self.multiplier(values) != 0
        if len(self.margins) > 1:
            panels.surface(panel, self.margins, rows_of)
        else:  # the residuals of a varying coefficient are not on its scale
            panels.curve(panel, self.margins[0], rows_of, not self.by or self.level is not None)

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        return {
            "name": self.text,
            "margins": [margin.pack(number) for margin in self.margins],
            "by": number(self.by) if self.by else None,
            "level": self.level,
            "chances": self.chances,
            "shape": self.shape,
        }

    @classmethod
    def unpack(cls, fields: Fields, covariates: Sequence[Covariate]) -> Self:
        margins = tuple(Margin.unpack(margin, covariates) for margin in fields["margins"])
        by = None if fields["by"] is None else covariates[fields["by"]]
        return cls(
            fields["name"], margins, by, fields["level"], tuple(fields["chances"]), fields["shape"]
        )
