"""One predictor's columns on the host, in the order and the units that the sampler has."""

import functools
import itertools
import math
import operator
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from kmpjax.additive.sweep.predictor import Layout
from kmpjax.data import limits
from kmpjax.data.rows import padded_size
from kmpjax.families.base import Observations
from kmpjax.formula.frame import Values
from kmpjax.mcmc.surrogate import Moments, Surrogate
from kmpjax.model import surface
from kmpjax.model.adaptive import LINE_SD, Dictionary, Kind
from kmpjax.runtime.threads import in_threads
from kmpjax.terms.linear import Random
from kmpjax.terms.predictor import Predictor
from kmpjax.terms.rows import Slab
from kmpjax.terms.smooth.move import Block, Levels, Smooths
from kmpjax.terms.smooth.term import Smooth

CAPACITIES = (24, 48, 96, 160, 328)  # of a curve's coefficients, in the compiled programs
_INTERCEPT_SD = 10.0
_CHUNK = 2**18  # values in a dense piece of a large design


class LinearPart(NamedTuple):
    """The intercept and the linear terms, as columns whose coefficients are standard normal."""

    columns: np.ndarray  # (n, q), padded
    change: np.ndarray  # (1 + the user's count, q): from those coefficients to the user's

    @classmethod
    def of(cls, predictor: Predictor, values: Values, n: int, sd: float) -> "LinearPart":
        """Each column, less what the earlier ones explain of it, has an effect of prior sd `sd`."""
        raw = np.hstack([np.ones((n, 1)), *(term.columns(values) for term in predictor.linear)])
        centre, span, q = raw.mean(0), np.ptp(raw, axis=0), raw.shape[1]
        centre[0], span[0] = 0, 1
        shifted = (raw - centre) / span
        inverse = solve_triangular(np.linalg.qr(shifted, mode="r"), np.eye(q)) * n**0.5
        inverse *= np.sign(np.diagonal(inverse))
        few = shifted[:: -(-n // 4096)] @ inverse
        # The effect is that of an indicator's step, or of one sd of the bulk of a number's values.
        bulk = 3 * np.median(abs(few - np.median(few, axis=0)), axis=0)
        indicator = ((raw == raw.min(0)) | (raw == raw.max(0))).all(0)
        scales = sd * np.where(
            indicator, 2 * shifted.std(0), 1 / np.where(bulk > 1e-3, bulk, 1).clip(None, 1)
        )
        scales[0] = _INTERCEPT_SD
        inverse = np.pad(inverse * scales, ((0, 0), (0, padded_size(q, 8) - q)))
        change = inverse / span[:, None]
        change[0] -= centre @ change
        return cls(shifted @ inverse, change)


class Resolved(NamedTuple):
    """A smooth term with its cells placed."""

    term: Smooth
    finest: np.ndarray | None = None  # for a curve: the least width of a feature in each cell


class Part(NamedTuple):
    """A smooth or a random term."""

    term: Smooth | Random
    slab: Slab  # padded
    scale: float = 1.0  # by which its columns have been divided
    dictionary: Dictionary | None = None
    means: Any = None  # of its basis functions over its rows

    @classmethod
    def random(cls, term: Random, values: Values) -> "Part":
        return cls(term, term.slab(values)._replace(size=padded_size(term.size, 16)))

    @classmethod
    def smooth(cls, resolved: Resolved, values: Values, dtype: str) -> "Part":
        """Its features sum to zero over its rows, and its lines have sd one there."""
        term, finest = resolved
        # Only the rows of other levels can lie outside, and they count for nothing.
        within = {covariate: axis.nearest(values[covariate]) for covariate, axis, _ in term.margins}
        basis, multiplier = term.basis(within, dtype), term.multiplier(values)
        own = np.ones_like(multiplier) if term.level is None else multiplier
        means = own @ basis.matrix / own.sum()
        features, labels = surface.dictionary(
            [m.cells for m in term.margins], term.margins[0].axis, finest
        )
        features = features - (features @ means)[:, None]
        lines = np.flatnonzero(labels.kind == Kind.LINE)[1:]
        spread = np.sqrt(own @ (basis.matrix @ features[lines].T) ** 2 / own.sum())
        features[0], features[lines] = 0, features[lines] / (LINE_SD * spread[:, None])

        size, count = term.size, len(features)
        if len(term.margins) == 1:
            size = next(each for each in CAPACITIES if each >= term.size)
            count = 5 * size
        scale = float(np.sqrt(multiplier @ multiplier / own.sum()))
        slab = (basis.times(multiplier / scale) if term.by else basis)._replace(size=size)
        return cls(term, slab, scale, Dictionary(features, labels).padded(count, size), means)

    @property
    def is_curve(self) -> bool:
        return isinstance(self.term, Smooth) and len(self.term.margins) == 1

    @property
    def block(self) -> tuple[Any, ...]:
        """What the parts of one block share. The largest random factor sorts last."""
        if isinstance(self.term, Random):
            return math.inf, self.term.size, self.term.name
        return len(self.term.margins), self.slab.size


class HostDesign:
    def __init__(self, linear: LinearPart, parts: list[Part], offset: np.ndarray) -> None:
        self.linear, self.offset = linear, offset
        self.parts = sorted(parts, key=lambda part: part.block)
        self.groups = [list(each) for _, each in itertools.groupby(self.parts, lambda p: p.block)]
        self.layout = Layout(linear.columns.shape[1], tuple(map(self._block, self.groups)))
        self.dense = self.layout.size - self.layout.absorbed
        limits.check_count(
            self.dense,
            limits.MOST_JOINT_COEFFICIENTS,
            "coefficients besides those of the largest random factor",
            "Use fewer terms, a smaller K, or fewer levels.",
        )
        self._matrices = [linear.columns, *(part.slab.matrix for part in self.parts)]
        self._moments: tuple[np.ndarray, Moments] | None = None

    def _block(self, group: list[Part]) -> Block:
        if group[0].dictionary is None:
            return Levels(group[0].slab.size, absorbed=group[0] is self.parts[-1])
        return Smooths(len(group), group[0].slab.size)

    def places(self) -> Iterator[tuple[Part, slice]]:
        """Each part, with the place of its coefficients."""
        start = self.layout.linear
        for part in self.parts:
            yield part, slice(start, start := start + part.slab.size)

    def eta(self, coefficients: np.ndarray) -> np.ndarray:
        each = np.split(coefficients, [place.start for _, place in self.places()])
        return sum(map(operator.matmul, self._matrices, each), self.offset)

    def _sum_moments(self, weights: np.ndarray) -> Moments:
        P, L, step = self.dense, self.layout.absorbed, max(_CHUNK // self.dense, 1)
        slabs = [Slab.full(self.linear.columns), *(part.slab for part in self.parts)]

        def sums(start: int) -> Moments:
            rows = slice(start, start + step)
            root = np.sqrt(weights[rows])
            X = (
                Slab.joined([s.take(rows) for s in slabs[: len(slabs) - bool(L)]])
                .times(root)
                .matrix.toarray()
            )
            if not L:
                return Moments(X.T @ X, np.zeros((0, P)), np.zeros(0))
            members = slabs[-1].take(rows).times(root).matrix.T
            return Moments(X.T @ X, members @ X, members @ root)

        starts = range(0, len(weights), step)
        each = in_threads(sums, starts) if starts[1:] else map(sums, starts)
        return functools.reduce(lambda a, b: Moments(*map(np.add, a, b)), each)

    def surrogate(
        self, weights: np.ndarray, scores: np.ndarray, reference: np.ndarray
    ) -> Surrogate:
        """The surrogate with these weights for the rows, and these scores at `reference`."""
        if self._moments is None or self._moments[0] is not weights:
            self._moments = weights, self._sum_moments(weights)
        score = np.concatenate([scores @ matrix for matrix in self._matrices])
        return Surrogate.of(self._moments[1], score, reference)

    def least_squares(self, rows: Observations, reference: np.ndarray) -> tuple[Surrogate, float]:
        """The weighted sum of squares as a surrogate, and the part that no coefficient changes."""
        residual = rows.y - self.eta(reference)
        surrogate = self.surrogate(rows.weights, rows.weights * residual, reference)
        return surrogate, max(rows.weights @ residual**2 - surrogate.squares(reference), 0)

    def stiff_root(self) -> tuple[np.ndarray, np.ndarray]:
        """A pilot's prior: a root of the covariance, and which part's scale multiplies each column.

        Absorbed levels have no columns here, and a column of fixed scale has the owner -1.
        """
        roots, owners = [np.eye(self.layout.linear)], [np.full(self.layout.linear, -1)]
        for i, part in enumerate(self.parts[: len(self.parts) - bool(self.layout.absorbed)]):
            if part.dictionary is None:
                roots.append(np.eye(part.slab.size))
                owners.append(np.full(part.slab.size, i))
                continue
            features, labels = part.dictionary
            lines = labels.kind == Kind.LINE
            columns = features.T * np.where(lines, 3 * LINE_SD, surface.stiff_scales(labels))
            roots.append(columns[:, used := columns.any(0)])
            owners.append(np.where(lines, -1, i)[used])
        return block_diag(*roots), np.concatenate(owners)
