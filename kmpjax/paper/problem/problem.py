"""One data set with its options, from which the compressed rows and target for any K are built."""

import dataclasses
import functools
import math
from typing import NamedTuple, TypeVar

import numpy as np

from kmpjax.data import limits
from kmpjax.data.dataset import Dataset
from kmpjax.data.rows import Rows, bucket
from kmpjax.model import cells
from kmpjax.model.arrays import Leaf
from kmpjax.model.basis import monomials
from kmpjax.paper.gaussian.compress import Intervals, compress, compress_padded, condense
from kmpjax.paper.gaussian.target import (
    Arrangement,
    Hyper,
    Target,
    TargetInputs,
    Units,
    build_target,
)
from kmpjax.paper.gaussian.tiles import Layout, capacity
from kmpjax.paper.problem import candidates
from kmpjax.paper.problem.curves import Evaluation
from kmpjax.paper.problem.options import Options
from kmpjax.paper.problem.sample import Sample
from kmpjax.paper.problem.tactics import Tactics
from kmpjax.runtime.plans import Plan, compute
from kmpjax.runtime.trees import cast

TOLERANCE = 0.15  # the sd over the posterior of the log likelihood's error, in nats
MOST_PARTS = 64  # of a cell. A fit that needs finer compression warns instead.
_WORST_CONDITION = 1e13  # past this, Cholesky's method in float64 keeps under three digits
_MOST_RESIDENT_ROWS = 2**15  # beyond this the host's compression, linear in n alone, is faster
_MOST_PADDED_ROWS = 2**20  # for one replicate on a device, to bound its memory
_ROUNDING = 1e-11  # a residual below this share of y's spread counts as none
_FLOAT32_WEIGHTS = 1e4  # the widest ratio of weights that can be compressed in float32

Kept = TypeVar("Kept")


class Prepared(NamedTuple):
    """The target for one K, with its layout and the units that convert its results back."""

    layout: Layout
    target: Target
    units: Units


class Compression(NamedTuple):
    """The number of parts into which each cell is cut for compression, and the resulting error."""

    parts: int  # of each cell
    error: float  # the posterior sd of the log likelihood's error, in nats


class _Comparison(NamedTuple):
    sample: Sample
    coarse: Rows
    fine: Rows


def _compression_error(evaluation: Evaluation, data: _Comparison, _: None) -> tuple[None, Leaf]:
    few = data.sample.thinned(32)
    f = few.function(evaluation)
    return None, (few.squares(f, data.coarse) - few.squares(f, data.fine)).std() / 2


def _squares(evaluation: Evaluation, data: tuple[Sample, Rows], _: None) -> tuple[None, Leaf]:
    sample, rows = data
    return None, sample.squares(sample.function(evaluation), rows)


class Problem:
    """One data set with its options, and the steps that prepare it for a sampler or optimiser.

    The steps are plans, so that they can run on the devices. They do so for a *resident* problem: a
    replicate of a vectorised batch, with one column of x. Its rows, targets and samples are then
    `Lane`s, which only `runtime.plans.compute` and jobs can read.
    """

    def __init__(
        self, data: Dataset, options: Options, in_batch: bool = False, may_reside: bool = False
    ) -> None:
        self.data, self.options, self.in_batch = data, options, in_batch
        self.basis, self.evaluation = options.basis(data.p), options.evaluation(data.p)
        self.compressible = data.p == 1 and not options.exact
        self.nodes = options.sampler.nodes(data.n)
        self.resident = may_reside and self.tactics.branchless and self._suits_devices()
        for K in options.K or ():
            limits.check_K(K, data.p, options.degree)
        self._condensed: dict[int, Rows] = {}
        self._compressed: dict[tuple[int, int, int], Rows] = {}

    def _suits_devices(self) -> bool:
        options, weights = self.options, self.data.weights
        precise = options.dtype == "float64" or weights.max() <= _FLOAT32_WEIGHTS * weights.min()
        small = self.data.n <= _MOST_RESIDENT_ROWS
        return bool(self.compressible and options.select == "dic" and small and precise)

    @property
    def tactics(self) -> Tactics:
        """The choices that depend on whether the fit runs on threads or under `vmap`."""
        return Tactics.of(self.options, self.in_batch)

    @functools.cached_property
    def distinct(self) -> int:
        """The number of distinct values in the most varied column of x."""
        first = self.data.x[self.data.order, 0]
        others = (len(np.unique(column)) for column in self.data.x.T[1:])
        return max([1 + int(np.count_nonzero(np.diff(first))), *others])

    @property
    def _size(self) -> candidates.Dimensions:
        data = self.data
        return candidates.Dimensions(
            data.n, data.p, data.z.shape[1], self.distinct, self.basis.degree
        )

    @functools.cached_property
    def is_polynomial(self) -> bool:
        """Whether z and a single polynomial in x fit y to within rounding error."""

        def fits(rows: Rows) -> bool:
            terms = monomials(rows.x[..., None], self.basis.degree)[..., 0] * rows.root[:, None]
            design, y = np.hstack([terms, rows.columns[:, :-1]]), rows.columns[:, -1]
            left = y - design @ np.linalg.lstsq(design, y)[0]
            return len(y) > 2 * design.shape[1] and np.abs(left).max() < _ROUNDING * self._spread

        few = self.data.order[:: max(self.data.n // (64 + 4 * self.data.z.shape[1]), 1)]
        return fits(self.data.rows(few)) and fits(self.data.rows())

    def first_candidates(self) -> list[int]:
        """Return the user's candidates for K, or else the default ones."""
        return candidates.first_candidates(self._size, self.options.K)

    def wider(self, scores: dict[int, float]) -> list[int]:
        """Return larger candidates for K, if the largest scores best and the user gave no K."""
        return [] if self.options.K else candidates.wider(self._size, scores)

    def finer(self, K: int) -> list[int]:
        """Return the candidates that the conjugate model averages, given the K of least error."""
        return candidates.finer(self._size, K)

    def variance(self, squares: float) -> float:
        """Return the maximum-likelihood sigma**2 for a residual sum of squares.

        The value is floored at the rounding error of y, below which no K can be told from another.
        """
        least = (1e-6 if self.options.dtype == "float64" else 1e-5) * self._spread
        return max(squares / self.data.n, least**2)

    @functools.cached_property
    def _spread(self) -> float:
        return 1.0 if self.options.prior.standardize else float(np.abs(self.data.y).max()) or 1.0

    def least_deviance(self, squares: float) -> float:
        """Return -2 log likelihood at the maximum-likelihood sigma, given the sum of squares."""
        return self.data.n * (math.log(2 * math.pi * self.variance(squares)) + 1)

    def condensed(self, K: int) -> Rows:
        """Return the rows, or for large n a compression far finer than a grid of K cells needs."""
        size = bucket(K, 32) if self.data.n > _MOST_RESIDENT_ROWS else 32
        if size not in self._condensed:
            rows = self.data.rows()
            rows = rows if self.options.exact else condense(rows, size)
            self._condensed[size] = rows.padded() if self.resident else rows
        return self._condensed[size]

    def _source(self, K: int, parts: int) -> Rows:
        return self.condensed(K * max(parts // 4, 1))

    def _compress_on_devices(self, intervals: int, room: int) -> Plan[Rows]:
        rows, real = self.condensed(1), self.data.n
        while True:
            starts = np.searchsorted(rows.x[:real, 0] * intervals, np.arange(room + 1))
            starts[intervals:] = real
            # Lengths grow fourfold, so that few programs serve all the candidates.
            length = bucket((starts[1:] - starts[:-1]).max(), 128)
            length = min(length << length.bit_length() % 2, len(rows.x))
            if length == 128 or room * length <= _MOST_PADDED_ROWS:
                break
            # Padding every interval to the fullest would not fit, so the host thins them first.
            rows = compress(rows, intervals, self.nodes)
            rows, real = rows.padded(), len(rows.x)
        data = Intervals(rows, np.float64(intervals), starts.astype(np.int32))
        return (yield from compute(compress_padded, (length, self.nodes), data))[0]

    def rows(self, K: int, parts: int, room: int) -> Plan[Rows]:
        """Return the rows for a fit with K cells, each compressed in `parts` pieces.

        On the devices they are padded to `room` cells. With p > 1 or `exact` they are uncompressed.
        """
        if not self.compressible:
            return self.condensed(K)
        if (key := (K, parts, room * self.resident)) not in self._compressed:
            if self.resident:
                rows = yield from self._compress_on_devices(K * parts, room * parts)
            else:
                rows = compress(self._source(K, parts), K * parts, self.nodes)
            self._compressed[key] = rows
        return self._compressed[key]

    def room(self, largest: int, choices: tuple[int, ...] = (32,)) -> int:
        """Return the K to pad to, for candidates up to `largest`.

        If loops skip the padding, this is the first of `choices` that is large enough, since
        padding then costs far less than compiling a new program. Otherwise it is `largest`.
        """
        if self.tactics.branchless or not (
            self.compressible and self.options.sampler.skips_padding
        ):
            return largest
        return next((K for K in choices if K >= largest), largest)

    def layout(self, K: int, largest: int) -> Layout:
        """Return the layout for K, when the largest candidate is `largest`."""
        options, p = self.options, self.data.p
        if self.tactics.branchless:
            size = capacity(K, largest, p, 8)
        elif self.in_batch and p == 1 and K <= 8 and not options.sampler.skips_padding:
            size = 8  # only a batch repays compiling a further program
        else:
            size = capacity(K, largest, p)
        return Layout(self.basis, size, branchless=self.tactics.branchless)

    def target_inputs(self, rows: Rows, K: int) -> TargetInputs:
        """Return `rows` and K, bundled with the hyperparameters and the number of observations."""
        return TargetInputs(rows, self._hyper, np.float64(self.data.n), np.int32(K))

    @functools.cached_property
    def _hyper(self) -> Hyper:
        return Hyper.of(self.options.prior)

    def in_engine_precision(self, target: Kept) -> Kept:
        """Return `target` cast to the fit's dtype, or unchanged if it resides on the devices."""
        return target if self.resident else cast(target, self.options.dtype)

    def prepare(self, K: int, largest: int, parts: int = 1) -> Plan[Prepared]:
        """Return the target for K, padded to hold `largest`, with its layout and units."""
        layout, length = self.layout(K, largest), self.nodes * parts
        rows = yield from self.rows(K, parts, layout.cells)
        if layout.banded:
            if not self.compressible:
                length = bucket(np.bincount(cells.locate(rows.x[:, 0], K)).max(), 32)
            limits.check_values(
                layout.cells * length * (self.data.z.shape[1] + 3),
                "The cells, padded to the size of the fullest,",
                "Use exact=False.",
            )
        how = Arrangement(layout, length, self.options.sampler.strips)
        target, units = yield from compute(build_target, (how,), self.target_inputs(rows, K))
        stable = self.options.dtype == "float32" or bool(units.condition > _WORST_CONDITION)
        layout = dataclasses.replace(layout, stable=True) if stable else layout
        return Prepared(layout, self.in_engine_precision(target), units)

    def squares(self, sample: Sample, K: int) -> Plan[np.ndarray]:
        """Return each draw's residual sum of squares over sigma**2, on the rows of `condensed`."""
        data = sample, self.condensed(K)
        return (yield from compute(_squares, (self.evaluation,), data))[1]

    def parts_needed(
        self, sample: Sample, K: int, parts: int, room: int, finer: int = 4
    ) -> Plan[Compression]:
        """Return the fewest parts per cell that make compression accurate enough, and the error.

        The number doubles from `parts`, up to `MOST_PARTS`. The error is measured on the given
        draws, against far finer rows. For large n these come from a first pass that is `finer`
        times as fine as the one behind the compressed rows.
        """
        while self.compressible:
            coarse = yield from self.rows(K, parts, room)
            data = _Comparison(sample, coarse, self._source(K, finer * parts))
            _, error = yield from compute(_compression_error, (self.evaluation,), data)
            if error <= TOLERANCE or parts == MOST_PARTS:
                return Compression(parts, float(error))
            parts *= 2
        return Compression(parts, 0.0)
