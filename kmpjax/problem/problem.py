"""One data set with its options: compresses it for any K, and builds the engine's target."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from kmpjax.data import limits
from kmpjax.data.dataset import Dataset
from kmpjax.data.rows import Rows, bucket
from kmpjax.gaussian.compress import NODES, compress, condense
from kmpjax.gaussian.pilot import fit_pilot
from kmpjax.gaussian.strips import band_strips, patch_strips
from kmpjax.gaussian.target import Hyper, Target, Units, make_target, rescale
from kmpjax.gaussian.tiles import Layout, band_tiles, capacity, group_by_cell, patch_tiles
from kmpjax.model import cells
from kmpjax.problem import candidates
from kmpjax.problem.options import Options
from kmpjax.problem.sample import Sample
from kmpjax.runtime.driver import cast

TOLERANCE = 0.15  # the sd over the posterior of the log likelihood's error, in nats
MOST_PARTS = 64
WORST_CONDITION = 1e13  # past this, Cholesky's method in float64 keeps under three digits


def nodes_for(options: Options, n: int) -> int:
    """Nodes in each part of a cell.

    The error of compression grows with n. Where it is small, the Gibbs sampler does with fewer.
    """
    return 16 if options.sampler == "gibbs" and n <= 2000 else NODES


class Prepared(NamedTuple):
    layout: Layout
    target: Target
    units: Units


class Problem:
    def __init__(self, data: Dataset, options: Options, in_batch: bool = False) -> None:
        self.data, self.options, self.in_batch = data, options, in_batch
        self.basis = options.basis(data.p)
        self.compressible = data.p == 1 and not options.exact
        self.nodes = nodes_for(options, data.n)
        if options.adaptive and data.p > 1:
            raise ValueError(
                f'prior="adaptive" needs one column of x (p = 1), but x has {data.p}. Use the '
                "default prior, or move columns into z."
            )
        for K in options.K or ():
            limits.check_K(K, data.p, options.degree)
        self._condensed: dict[int, Rows] = {}
        self._compressed: dict[tuple[int, int], Rows] = {}

    def __reduce__(self) -> tuple[type, tuple[Dataset, Options, bool]]:
        return Problem, (self.data, self.options, self.in_batch)  # without the caches

    @functools.cached_property
    def distinct(self) -> int:
        """The number of distinct values in the most varied column of x."""
        first = self.data.x[self.data.order, 0]
        others = (len(np.unique(column)) for column in self.data.x.T[1:])
        return max([1 + int(np.count_nonzero(np.diff(first))), *others])

    @property
    def _size(self) -> candidates.Size:
        data = self.data
        return candidates.Size(data.n, data.p, data.z.shape[1], self.distinct, self.basis.degree)

    def first_candidates(self) -> list[int]:
        return candidates.first_candidates(self._size, self.options.K)

    def wider(self, scores: dict[int, float]) -> list[int]:
        """More candidates, if the best is at the top and the choice of them is ours."""
        return (
            [] if self.options.K or self.options.adaptive else candidates.wider(self._size, scores)
        )

    def variance(self, squares: float) -> float:
        """The likeliest sigma**2, but not below the rounding of y, where no K can be told apart."""
        least = (1e-6 if self.options.dtype == "float64" else 1e-5) * self._spread
        return max(squares / self.data.n, least**2)

    @functools.cached_property
    def _spread(self) -> float:
        return 1.0 if self.options.prior.standardize else float(np.abs(self.data.y).max()) or 1.0

    def least_deviance(self, squares: float) -> float:
        """-2 log likelihood at the likeliest sigma."""
        return self.data.n * (math.log(2 * math.pi * self.variance(squares)) + 1)

    def condensed(self, K: int) -> Rows:
        """The rows, or for large n a stand-in that is far finer than a grid of K needs."""
        size = bucket(K, 32)
        if size not in self._condensed:
            rows = self.data.rows()
            self._condensed[size] = rows if self.options.exact else condense(rows, size)
        return self._condensed[size]

    def _source(self, K: int, parts: int) -> Rows:
        return self.condensed(K * max(parts // 4, 1))

    def rows(self, K: int, parts: int = 1) -> Rows:
        """The rows that the engine sees, with each cell compressed in `parts` pieces."""
        if not self.compressible:
            return self.condensed(K)
        if (K, parts) not in self._compressed:
            self._compressed[K, parts] = compress(self._source(K, parts), K * parts, self.nodes)
        return self._compressed[K, parts]

    def prepare(self, K: int, largest: int, rows: Rows, length: int | None) -> Prepared:
        """The target for K, padded to hold `largest`. `length` bounds a cell's rows, if known."""
        options, n, hyper = self.options, self.data.n, Hyper.of(self.options.prior)
        gibbs = options.sampler == "gibbs"
        # The Gibbs sampler pays for its padding, but it takes a batch to repay more compilation.
        snug = gibbs and self.in_batch and not options.vectorised
        size = capacity(K, largest, self.data.p, snug)
        layout = Layout(self.basis, size, vectorised=options.vectorised)
        pilot = fit_pilot(rows, K, options.degree, layout.cells)
        rows, units = rescale(rows, pilot, hyper, n)
        stable = options.dtype == "float32" or bool(units.condition > WORST_CONDITION)
        layout = dataclasses.replace(layout, stable=stable)

        if layout.banded:
            length = length or bucket(np.bincount(cells.locate(rows.x[:, 0], K)).max(), 32)
            limits.check_values(
                layout.cells * length * (len(rows.rest) + 2),
                "The cells, padded to the size of the fullest,",
                "Use exact=False.",
            )
            grouped = group_by_cell(rows, K, layout, length)
            tiles = band_tiles(grouped, K, layout)
            strips = band_strips(grouped, K, layout) if gibbs else None
        else:
            tiles = patch_tiles(rows, K, layout)
            strips = patch_strips(rows, K, layout) if gibbs else None
        target = make_target(layout, (tiles, strips, rows), pilot, units, hyper, (n, K))
        return Prepared(layout, cast(target, options.dtype), units)

    def prepare_compressed(self, K: int, largest: int, parts: int = 1) -> Prepared:
        length = self.nodes * parts if self.compressible else None
        return self.prepare(K, largest, self.rows(K, parts), length)

    def parts_needed(self, sample: Sample, parts: int) -> tuple[int, float]:
        """The least number of parts, from `parts` up, at which compression is accurate enough.

        The error is measured on the given draws, against far finer rows. It is returned too.
        """
        if not self.compressible:
            return parts, 0.0
        few = sample.thinned(32)
        f = few.evaluator(self.options)
        while True:
            fine = few.squares(f, self._source(sample.K, 4 * parts))
            error = float(np.std(few.squares(f, self.rows(sample.K, parts)) - fine)) / 2
            if error <= TOLERANCE or parts == MOST_PARTS:
                return parts, error
            parts *= 2
