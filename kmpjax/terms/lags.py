"""Distributed lags: `lag(x, 21, along=day)`, and the surface `s(lag(...))` in x and the lag.

Each is a sum over the recent values of x. The lags lie on a logarithmic axis, since an effect
usually changes fastest at first.
"""

import abc
import functools
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kmpjax.data.coding import Variable
from kmpjax.formula.frame import Covariate, Values
from kmpjax.formula.history import History
from kmpjax.formula.parser import parse_lag
from kmpjax.formula.syntax import Call, Special, TermSyntax
from kmpjax.model import surface
from kmpjax.model.adaptive import LINE_SD, Dictionary, Kind
from kmpjax.model.axis import Axis
from kmpjax.model.splines import Cells
from kmpjax.results import bands, plots
from kmpjax.results.storage import Fields
from kmpjax.terms.base import Evidence, Report, Term, confounded
from kmpjax.terms.panel import Panel
from kmpjax.terms.part import Part, TermDraws
from kmpjax.terms.rows import SparseRows
from kmpjax.terms.scope import Scope
from kmpjax.terms.smooth.margin import Margin
from kmpjax.terms.smooth.part import SmoothPart
from kmpjax.terms.smooth.prior import FORM_CHANCES, SmoothPrior, form_evidence
from kmpjax.terms.smooth.syntax import SmoothSyntax
from kmpjax.terms.smooth.term import first_margin

_CURVE_K, _SURFACE_K = 21, (7, 7)  # cells along the lag, and for a surface along x and the lag
_BLOCK = 2**16  # rows times lags whose basis is held at once


@dataclass(frozen=True, eq=False)
class _Lagged(Term):
    """A sum over the lags l of f(x at l, l), where f is a tensor product that sums to zero in x."""

    history: History
    centre: float  # the x at which a linear effect is zero, and a surface's default reference
    K: int  # along the lag

    @classmethod
    def identity(cls, syntax: TermSyntax) -> Hashable | None:
        ours = isinstance(syntax, Special) and syntax.function == cls.function()
        return syntax.arguments if ours else None  # type: ignore[union-attr]

    @classmethod
    @abc.abstractmethod
    def function(cls) -> str:
        """Return the parser's name for the term's form."""

    @classmethod
    def _read(cls, syntax: Special, scope: Scope) -> tuple[History, np.ndarray]:
        """Return the history that the syntax names, and its values."""
        (call,) = syntax.arguments
        assert isinstance(call, Call)
        history = scope.context.histories[call]
        values = scope.values[scope.use(history.covariate)]
        if not np.ptp(values, axis=0).any():
            raise confounded([syntax.text, "intercept"], f"{history.x.text} is constant")
        return history, values

    @abc.abstractmethod
    def along_x(self, x: np.ndarray) -> np.ndarray:
        """Return the basis in x, at some values: (m, functions)."""

    @abc.abstractmethod
    def _dictionary(self, x: np.ndarray) -> Dictionary:
        """Return the prior's features, each of mean zero at every lag over the fitted values x."""

    @property
    def histories(self) -> tuple[History, ...]:
        return (self.history,)

    def check_against(self, other: Term, values: Values) -> None:
        if any(history.x == self.history.x for history in other.histories):
            raise confounded([self.name, other.name], "they are lags of one column")

    @functools.cached_property
    def covariates(self) -> tuple[Covariate, ...]:
        return (self.history.covariate,)

    @functools.cached_property
    def along_lags(self) -> np.ndarray:
        """The basis at each lag: (lags, K + 3)."""
        places = np.log1p(5 * np.linspace(0, 1, self.history.steps + 1)) / np.log(6)
        margin = Margin(self.covariates[0], Axis(0.0, 1.0), Cells.equal(self.K))
        return margin.rows(places).matrix.toarray()

    @property
    def size(self) -> int:
        return self.along_x(np.array([self.centre])).shape[1] * (self.K + 3)

    def rows(self, values: Values) -> SparseRows:
        def block(x: np.ndarray) -> np.ndarray:
            basis = self.along_x(x.ravel())
            summed = basis.reshape(*x.shape, basis.shape[1]).mT @ self.along_lags
            return summed.reshape(len(x), self.size)

        x = values[self.covariates[0]]
        return SparseRows.full(
            np.vstack([block(a) for a in np.array_split(x, x.size // _BLOCK + 1)])
        )

    def _part(self, values: Values, counts: np.ndarray, axes: int, scale: float) -> SmoothPart:
        """Return the part with its columns divided by `scale`, and lines scaled as a curve's."""
        (features, labels), rows = self._dictionary(values[self.covariates[0]]), self.rows(values)
        rows = rows._replace(values=rows.values / scale)
        lines = np.flatnonzero((labels.kind == Kind.LINE) & (abs(features).max(1) > 1e-9))
        effects = rows.values @ features[lines].T
        spread = np.sqrt(np.average((effects - np.average(effects, 0, counts)) ** 2, 0, counts))
        features[lines] /= LINE_SD * spread[:, None].clip(1e-3)
        prior, means = SmoothPrior(self.size, axes), np.zeros(self.size)
        return SmoothPart(
            rows, prior, scale, Dictionary(features, labels), means, FORM_CHANCES, None
        )

    def over_lags(self, draws: TermDraws, at: Any, reference: Any) -> np.ndarray:
        change = self.along_x(np.ravel(at)) - self.along_x(np.ravel(reference))
        coefficients = draws["coefficients"].reshape(-1, change.shape[1], self.K + 3)
        return (change @ coefficients @ self.along_lags.T).transpose(1, 2, 0)

    def lag_contrast(self, at: Any, reference: Any) -> tuple[Any, Any]:
        return at, self.centre if reference is None else reference

    def report(self, draws: TermDraws) -> Report:
        odds = form_evidence(draws, FORM_CHANCES)
        evidence = Evidence(draws["edf"].mean(), *odds, (self.K,), "log, along the lag")
        return Report((), (), draws["coefficients"], None, evidence)

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        history = {"lag": self.history.text, "spacing": self.history.spacing}
        return history | {"centre": self.centre, "K": self.K}

    @staticmethod
    def _unpack(fields: Fields) -> tuple[History, float, int]:
        history = History.of(parse_lag(fields["lag"]))._replace(spacing=fields["spacing"])
        return history, fields["centre"], fields["K"]


@dataclass(frozen=True, eq=False)
class Lags(_Lagged, kind="lags"):
    """The term `lag(x, ...)`, whose coefficients lie on a curve along the lag."""

    example, functions = "lag(x, 21, along=day)", ("lag",)

    @classmethod
    def function(cls) -> str:
        return "lag"

    @classmethod
    def expand(cls, written: list[Special], scope: Scope) -> Iterator[Self]:
        for syntax in written:
            history, x = cls._read(syntax, scope)
            yield cls(history, float(x.mean()), min(_CURVE_K, max(history.steps, 2)))

    @property
    def name(self) -> str:
        return f"lag({self.history.x.text})"

    def along_x(self, x: np.ndarray) -> np.ndarray:
        return x[:, None] - self.centre

    def lag_contrast(self, at: Any, reference: Any) -> tuple[Any, Any]:
        if at is None:
            return 1.0, 0.0
        return super().lag_contrast(at, reference)

    def _dictionary(self, x: np.ndarray) -> Dictionary:
        features, labels = surface.dictionary([Cells.equal(self.K)])
        return Dictionary(features.copy(), labels)

    def part(self, values: Values, counts: np.ndarray) -> Part:
        x = values[self.covariates[0]]  # An effect is at most a few times its mean over the lags.
        return self._part(values, counts, 1, 0.5 * x.std() * x.shape[1] ** 0.5).padded(self.size)

    def watched(self, draws: TermDraws) -> np.ndarray:
        curve = draws["coefficients"] @ self.along_lags.T
        return np.dstack([curve[..., :: curve.shape[2] // 20 + 1], curve.sum(2)])

    def plot(self, panel: Panel) -> None:
        band = bands.pointwise(self.over_lags(panel.draws, 1.0, 0.0)[0], panel.level)
        lags = np.arange(self.history.steps + 1)
        plots.line(panel.ax, Variable("lag", "number"), lags, band)
        panel.ax.axhline(0, color="0.55", linewidth=0.8, zorder=0)
        panel.ax.xaxis.get_major_locator().set_params(integer=True)
        panel.ax.set_ylabel(plots.plain(f"effect of a unit of {self.history.x.text}"))

    @classmethod
    def unpack(cls, fields: Fields, covariates: Sequence[Covariate]) -> Self:
        return cls(*cls._unpack(fields))


@dataclass(frozen=True, eq=False)
class LagSurface(_Lagged, kind="lag surface"):
    """The term `s(lag(x, ...))`, in which the effect at each lag is a curve in x."""

    example = "s(lag(x, 21, along=day))"

    margin: Margin  # along x

    @classmethod
    def function(cls) -> str:
        return "s(lag)"

    @classmethod
    def expand(cls, written: list[Special], scope: Scope) -> Iterator[Self]:
        for syntax in written:
            (history, x), (cells, K) = cls._read(syntax, scope), _SURFACE_K
            own = SmoothSyntax((history.x,))
            margin = first_margin(
                own, syntax.text, _numeric(history), x.ravel(), slice(None), cells
            )
            yield cls(history, float(np.median(x)), min(K, max(history.steps, 2)), margin)

    @property
    def name(self) -> str:
        return f"s(lag({self.history.x.text}))"

    def along_x(self, x: np.ndarray) -> np.ndarray:
        return self.margin.rows(np.asarray(x, float)).matrix.toarray()

    def lag_contrast(self, at: Any, reference: Any) -> tuple[Any, Any]:
        if at is None:
            raise ValueError(
                f"{self.name} is a surface, so give at=, a value of {self.history.x.text}."
            )
        return super().lag_contrast(at, reference)

    def _dictionary(self, x: np.ndarray) -> Dictionary:
        features, labels = surface.dictionary([self.margin.cells, Cells.equal(self.K)])
        grids = features.reshape(len(features), -1, self.K + 3)
        centred = grids - (self.along_x(x[:, 0]).mean(0) @ grids)[:, None]
        return Dictionary(centred.reshape(features.shape), labels)

    def part(self, values: Values, counts: np.ndarray) -> Part:
        return self._part(values, counts, 2, (self.history.steps + 1) ** 0.5)

    def outside(self, values: Values) -> np.ndarray:
        return np.any(self.margin.outside(values[self.covariates[0]]), axis=1)

    def _grid(self, count: int) -> np.ndarray:
        axis = self.margin.axis
        return axis.low + (axis.high - axis.low) * self.margin.cells.at(np.linspace(0, 1, count))

    def watched(self, draws: TermDraws) -> np.ndarray:
        values = self.over_lags(draws, self._grid(6), self.centre)
        series = np.concatenate([*values[:, :: values.shape[1] // 5 + 1], values.sum(1)])
        return series.T.reshape(*draws["coefficients"].shape[:2], -1)

    def plot(self, panel: Panel) -> None:
        """Draw the effect of each x at each lag, against that of the median x."""
        mean = {"coefficients": panel.draws["coefficients"].mean((0, 1))}
        values, ax = self.over_lags(mean, x := self._grid(80), self.centre)[..., 0], panel.ax
        colours = {"cmap": "RdBu_r", "vmin": -abs(values).max(), "vmax": abs(values).max()}
        mesh = ax.pcolormesh(x, np.arange(values.shape[1]), values.T, shading="nearest", **colours)
        label = f"effect against {self.history.x.text} = {self.centre:.3g}"
        ax.figure.colorbar(mesh, ax=ax).set_label(plots.plain(label))
        ax.set(xlabel=plots.plain(self.history.x.text), ylabel="lag")
        ax.yaxis.get_major_locator().set_params(integer=True)

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        return super().pack(number) | {"margin": self.margin.pack(lambda _: 0)}

    @classmethod
    def unpack(cls, fields: Fields, covariates: Sequence[Covariate]) -> Self:
        history, centre, K = cls._unpack(fields)
        return cls(history, centre, K, Margin.unpack(fields["margin"], [_numeric(history)]))


def _numeric(history: History) -> Covariate:
    return Covariate(history.x, Variable(history.x.text, "number"))
