"""Smooth terms: kernel mixtures of polynomials along one axis or two."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from kmpjax.data.limits import MOST_ADAPTIVE_K
from kmpjax.formula.frame import Covariate, Values
from kmpjax.model.axis import Axis
from kmpjax.model.splines import SEEN, Cells, blend
from kmpjax.runtime.devices import settings
from kmpjax.runtime.programs import compiled
from kmpjax.runtime.trees import cast
from kmpjax.terms.rows import Slab

MOST_DERIVATIVE = 2  # the latent spline has no more that are continuous
_CHORD = 0.2  # the share of the range, at either end, whose chord continues a curve
_POINTS = 2048  # in one compiled call


class Margin(NamedTuple):
    """One covariate of a smooth term, with the axis and the cells that its basis has."""

    covariate: Covariate
    axis: Axis
    cells: Cells

    def _blend(self, order: int, cell: np.ndarray, offset: np.ndarray, dtype: str) -> np.ndarray:
        """The basis, or its derivative along the axis, in blocks of one shape."""
        mixture = cast(self.cells.mixture(MOST_ADAPTIVE_K), dtype)
        spare, program = (0, -len(cell) % _POINTS), compiled(blend, 1)
        blocks = np.pad(cell, spare), np.pad(offset.astype(dtype), spare)
        out = np.empty((len(blocks[0]) // _POINTS, _POINTS, SEEN))
        with settings(dtype):
            mixture = jax.device_put(mixture)
            for into, *block in zip(out, *(a.reshape(-1, _POINTS) for a in blocks), strict=True):
                into[:] = program(order, mixture, *block)
        found = out.reshape(-1, SEEN)[: len(cell)]
        return found / self.cells.widths[cell, None] ** order if order else found

    def _within(self, x: np.ndarray, dtype: str, order: int) -> Slab:
        cell, offset = self.cells.locate(self.axis(x))
        values = self._blend(order, cell, offset, dtype)
        if order:
            values *= self.axis(x, 1)[:, None] ** order
        if order == 2:
            values += self._blend(1, cell, offset, dtype) * self.axis(x, 2)[:, None]
        return Slab(self.cells.seen_from(cell), values, self.cells.size)

    def slab(self, x: np.ndarray, dtype: str, order: int = 0) -> Slab:
        """The basis or its derivative in x, which continues as a straight line past the ends.

        That line extends a chord. The tangent would turn on the last few rows, and can be wild.
        """
        end = self.axis.nearest(x)
        own, beyond = self._within(end, dtype, order), x - end
        if not beyond.any():
            return own
        inward = np.copysign(_CHORD * (self.axis.high - self.axis.low), beyond)
        share = (beyond, beyond != 0, 0 * beyond)[order] / inward
        inner = self._within(self.axis.nearest(end - inward), dtype, 0).times(-share)
        if order == 0:
            return own.times(1 + share).plus(inner)
        return own.times(beyond == 0).plus(self._within(end, dtype, 0).times(share)).plus(inner)


class Smooth(NamedTuple):
    """A curve or a surface, which a number may multiply, or which may belong to one level."""

    name: str
    margins: tuple[Margin, ...]
    by: Covariate | None = None
    level: int | None = None

    @property
    def covariates(self) -> tuple[Covariate, ...]:
        own = tuple(margin.covariate for margin in self.margins)
        return (*own, self.by) if self.by else own

    @property
    def size(self) -> int:
        return math.prod(margin.cells.size for margin in self.margins)

    def multiplier(self, values: Values) -> np.ndarray:
        """What `by` multiplies each row by. Where the values lack it, that is one."""
        if self.by is None or self.by not in values:
            return np.ones(len(values[self.margins[0].covariate]))
        return values[self.by] if self.level is None else 1.0 * (values[self.by] == self.level)

    def basis(self, values: Values, dtype: str, orders: tuple[int, ...] | None = None) -> Slab:
        each = zip(self.margins, orders or (0,) * len(self.margins), strict=True)
        slabs = (margin.slab(values[margin.covariate], dtype, order) for margin, order in each)
        return functools.reduce(Slab.tensor, slabs)

    def slab(self, values: Values, dtype: str, orders: tuple[int, ...] | None = None) -> Slab:
        basis = self.basis(values, dtype, orders)
        return basis.times(self.multiplier(values)) if self.by else basis

    def outside(self, values: Values) -> np.ndarray:
        """Which rows lie past the range of the fit."""
        beyond = [
            abs(values[covariate] - axis.nearest(values[covariate])) > 1e-9 * (axis.high - axis.low)
            for covariate, axis, _ in self.margins
        ]
        return np.any(beyond, axis=0) & (self.multiplier(values) != 0)
