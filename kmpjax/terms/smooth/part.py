"""A smooth term on the rows of a fit: its features, and the cells that it learns."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from kmpjax.data.noise import neighbour_sigma
from kmpjax.formula.frame import Values
from kmpjax.model import linalg, surface
from kmpjax.model.adaptive import LINE_SD, Dictionary, Kind
from kmpjax.runtime.plans import Plan
from kmpjax.terms.part import Part, TermDraws, Working
from kmpjax.terms.smooth import resolution, shapes
from kmpjax.terms.smooth.axes import choose_axis
from kmpjax.terms.smooth.partial import Partial
from kmpjax.terms.smooth.prior import FLAT, SmoothPrior, SmoothProposer

if TYPE_CHECKING:
    from kmpjax.terms.smooth.term import Smooth


CAPACITIES = (24, 48, 96, 160, 328)  # of a curve's coefficients, in the compiled programs
_FEATURES = 5  # for each coefficient of a curve. A dictionary has a few more, of the finest bumps.
_MOST_WRITTEN = 2**18  # rows from counts, which is far more than the finest cells can tell apart
_MOST_SHARED = 512  # coefficients in curves that share a capacity, past which padding is too dear


@dataclass(frozen=True, eq=False)
class SmoothPart(Part):
    term: "Smooth"
    dictionary: Dictionary
    means: np.ndarray  # of its basis functions over its rows

    @classmethod
    def of(cls, term: "Smooth", values: Values, counts: np.ndarray) -> Self:
        """Its features sum to zero over its rows, and its lines have sd one there."""
        margins = term.margins
        # Only the rows of other levels can lie outside, and they count for nothing.
        within = {m.covariate: m.axis.nearest(values[m.covariate]) for m in margins}
        basis, multiplier = term.basis(within), term.multiplier(values)
        counted = counts if term.level is None else counts * multiplier
        means = counted @ basis.matrix / counted.sum()
        features, labels = term.dictionary(means)
        lines = np.flatnonzero((labels.kind == Kind.LINE) & features.any(1))
        lines = lines[lines > 0]
        spread = np.sqrt(counted @ (basis.matrix @ features[lines].T) ** 2 / counted.sum())
        features[0], features[lines] = 0, features[lines] / (LINE_SD * spread[:, None])
        size, count = term.size, len(features)
        if len(margins) == 1:
            size = next(capacity for capacity in CAPACITIES if capacity >= term.size)
            count = _FEATURES * size
        scale = float(np.sqrt(counts @ multiplier**2 / counted.sum()))
        rows = (basis.times(multiplier / scale) if term.by else basis)._replace(size=size)
        dictionary = Dictionary(features, labels).padded(count, size)
        return cls(rows, SmoothProposer(size, len(margins)), scale, term, dictionary, means)

    @property
    def sharp(self) -> bool:
        return len(self.term.margins) == 1 and self.rows.size > CAPACITIES[1]

    def beside(self, parts: Iterable[Part]) -> Part:
        """Curves that are not sharp take the largest of their capacities."""
        smooths = (part for part in parts if isinstance(part, SmoothPart) and not part.sharp)
        curves = [part for part in smooths if len(part.term.margins) == 1]
        size = max((curve.rows.size for curve in curves), default=0)
        if self not in curves or size * len(curves) > _MOST_SHARED:
            return self
        rows, proposer = self.rows._replace(size=size), SmoothProposer(size, 1)
        dictionary = self.dictionary.padded(_FEATURES * size, size)
        return dataclasses.replace(self, rows=rows, proposer=proposer, dictionary=dictionary)

    def prior(self, unit: float, columns: np.ndarray) -> SmoothPrior:
        dictionary = self.dictionary._replace(features=unit * self.dictionary.features)
        flat, straight, curved = self.term.chances
        chances = flat, 1e-30 if self.term.margins[0].cells.periodic else straight, curved
        # A chain begins under a loose prior, so that its first draw is near the data.
        sd = np.where(dictionary.labels.kind == Kind.LINE, 5, 0.5)
        # The unit comes after: at low rank, its rounding would turn the root.
        loose = sd[:, None] * self.dictionary.features
        root = unit * linalg.triangle(loose[:, ::-1])
        ceilings = surface.log_ceilings(
            ((dictionary.features @ columns) ** 2).sum(1), dictionary.labels
        )
        return SmoothPrior(dictionary, ceilings, np.log(chances), root.T[::-1, ::-1])

    def pilot_root(self) -> tuple[np.ndarray, np.ndarray]:
        features, labels = self.dictionary
        lines = labels.kind == Kind.LINE
        columns = features.T * np.where(lines, 3 * LINE_SD, surface.stiff_scales(labels))
        used = columns.any(0)
        return columns[:, used], ~lines[used]

    def _partial(self, coefficients: np.ndarray, working: Working, values: Values) -> Partial:
        (margin,), multiplier = self.term.margins, self.term.multiplier(values) / self.scale
        x = values[margin.covariate]
        x = x % margin.axis.high if margin.cells.periodic else x
        rows = np.flatnonzero(multiplier**2 * working.weights > 1e-200)
        # Rows are written out as often as they count, since cells and features are sized in rows.
        copies = (working.counts * min(_MOST_WRITTEN / working.counts.sum(), 1)).round().clip(1)
        rows = rows[np.argsort(x[rows])]
        rows = rows.repeat(copies[rows].astype(int))
        y = (working.residuals + self.rows.matrix @ coefficients)[rows] / multiplier[rows]
        x, weights = x[rows], (working.weights / copies)[rows] * multiplier[rows] ** 2
        # A first fit that misses a sharp feature takes it for noise, and neighbouring rows do not.
        variance = np.clip(neighbour_sigma(x, y, weights) ** 2, *working.dispersion)
        least = 1e-8 * np.var(y) * np.median(weights) + 1e-8
        partial = Partial(x, weights / max(variance, least), y)
        return partial.robust() if working.normal else partial

    def learn(
        self, coefficients: np.ndarray, working: Working, values: Values
    ) -> "Plan[Smooth] | None":
        if len(self.term.margins) > 1:
            return None
        return self._suited(self._partial(coefficients, working, values))

    def _suited(self, partial: Partial) -> "Plan[Smooth]":
        """A curve takes the axis and the cells that its partial residuals ask for."""
        (margin,), binned = self.term.margins, partial.binned()
        axis = margin.axis
        if not shapes.bends(self.term.shape):
            axis = yield from choose_axis(axis, binned)
        t = axis(binned.x)
        windows = yield from resolution.rough_windows(binned._replace(x=t))
        cells = resolution.choose_cells(t, windows, margin.cells.periodic, self.term.choices)
        finest = resolution.finest_features(axis(partial.x), windows, cells)
        if (axis, cells) == (margin.axis, margin.cells) and np.array_equal(finest, cells.widths):
            return self.term
        margin = margin._replace(axis=axis, cells=cells)
        return dataclasses.replace(self.term, margins=(margin,), finest=finest)

    def generators(self) -> np.ndarray | None:
        if self.term.shape is None:
            return None
        columns = shapes.generators(self.term.shape, self.term.margins[0].cells)
        return columns - self.means @ columns

    def draws(self, coefficients: np.ndarray, kept: TermDraws, factor: float) -> TermDraws:
        scaled = coefficients[..., : self.term.size] * (factor / self.scale)
        if self.term.shape:
            kept = {**kept, "form": np.where(scaled.any(-1), kept["form"], FLAT)}
        return {**kept, "coefficients": scaled - np.dot(scaled, self.means)[..., None]}
