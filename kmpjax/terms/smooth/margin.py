"""One axis of a smooth term, and the basis along it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kmpjax.formula.frame import Covariate
from kmpjax.model.axis import Axis
from kmpjax.model.splines import SEEN, Cells, blend
from kmpjax.results.storage import Fields
from kmpjax.terms.rows import SparseRows

MOST_DERIVATIVE = 2  # the latent spline has no higher continuous derivative
_POINTS = 8192  # in a block, whose work then stays in the cache
_AXIS = ("low", "high", "kind", "origin", "scale")  # a saved `Axis`'s fields, in their order


class Margin(NamedTuple):
    """One covariate of a smooth term, with the axis and the cells that its basis has."""

    covariate: Covariate
    axis: Axis
    cells: Cells
    chord: float = 0.2  # the share of the range, at either end, whose chord continues a curve
    blended: bool = True  # if not, the basis is the latent spline itself, which can keep a shape

    def _blend(self, order: int, cell: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Return the basis, or its derivative along the axis, at offsets within cells."""
        if not self.blended:
            return np.pad(self.cells.cubics(cell, offset, order), ((0, 0), (1, 1)))
        basis = np.empty((len(cell), SEEN))
        for block in (slice(i, i + _POINTS) for i in range(0, len(cell), _POINTS)):
            basis[block] = blend(order, self.cells.mixture, cell[block], offset[block])
        return basis / self.cells.widths[cell, None] ** order if order else basis

    def _within(self, x: np.ndarray, order: int) -> SparseRows:
        cell, offset = self.cells.locate(self.axis(x))
        values = self._blend(order, cell, offset)
        if order:
            values *= self.axis(x, 1)[:, None] ** order
        if order == 2:
            values += self._blend(1, cell, offset) * self.axis(x, 2)[:, None]
        return SparseRows(self.cells.seen_from(cell), values, self.cells.size)

    def rows(self, x: np.ndarray, order: int = 0) -> SparseRows:
        """Return the basis at x, or its derivative in x. It continues linearly past the ends.

        That line extends a chord. The tangent would depend on the last few rows, and can be wild.
        """
        end = self.axis.nearest(x)
        within, beyond = self._within(end, order), x - end
        if not beyond.any():
            return within
        inward = np.copysign(self.chord * (self.axis.high - self.axis.low), beyond)
        share = (beyond, beyond != 0, 0 * beyond)[order] / inward
        inner = self._within(self.axis.nearest(end - inward), 0).times(-share)
        if order == 0:
            return within.times(1 + share).plus(inner)
        return within.times(beyond == 0).plus(self._within(end, 0).times(share)).plus(inner)

    def outside(self, x: np.ndarray) -> np.ndarray:
        """Return a mask of the x that lie outside the axis's range."""
        return abs(x - self.axis.nearest(x)) > 1e-9 * (self.axis.high - self.axis.low)

    def describe_axis(self) -> str:
        """Return the axis's transform as text for a summary, such as "log(x + 1)"."""
        (low, high, kind, origin, scale), name = self.axis, self.covariate.text
        if kind in ("linear", "periodic"):
            return kind
        if self.covariate.variable.kind != "number":
            place = "median" if kind == "asinh" else "end" if origin else "start"
            return f"{kind}, finest at the {place}"
        at, reach = low + origin * (high - low), scale * (high - low)
        less = lambda value: f"{name} {'-' if value > 0 else '+'} {abs(value):.6g}"
        if kind == "asinh":
            return f"asinh(({less(at)}) / {reach:.3g})"
        return f"log({less(at - reach)})" if origin == 0 else f"log({at + reach:.6g} - {name})"

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        """Return the margin's fields for a saved file, where `number` indexes its covariate."""
        return {
            "covariate": number(self.covariate),
            "axis": dict(zip(_AXIS, self.axis, strict=True)),
            "edges": self.cells.edges.tolist(),
            "chord": self.chord,
            "blended": self.blended,
        }

    @classmethod
    def unpack(cls, fields: Fields, covariates: Sequence[Covariate]) -> "Margin":
        """Return the margin from the fields that `pack` gave, and the file's list of covariates."""
        axis = Axis(*(fields["axis"][name] for name in _AXIS))
        cells = Cells(np.array(fields["edges"], float), axis.kind == "periodic")
        return cls(covariates[fields["covariate"]], axis, cells, fields["chord"], fields["blended"])
