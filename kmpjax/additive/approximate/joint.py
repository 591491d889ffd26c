"""All the predictors of a model as one design matrix, so that their coefficients move together."""

import dataclasses
from typing import Any

import numpy as np

from kmpjax.additive.design.matrix import DesignMatrix, level_sums
from kmpjax.additive.draws.sample import PredictorDraw
from kmpjax.additive.stages.model import Model
from kmpjax.mcmc.surrogate import Moments
from kmpjax.runtime.trees import stack
from kmpjax.terms.part import Part
from kmpjax.terms.rows import SparseRows

_MOST_UNDIVIDED = 64  # coefficients of a random term whose evidence is taken as one dense block


class JointDesign:
    """The columns of every predictor, side by side. Terms have the names that the user sees.

    Attributes:
        matrix: The columns. Their sum over the predictors has no meaning.
        places: For each predictor, where its coefficients lie among all of them.
        units: The unit of each term's prior.
        pilot_roots: The root of each term's prior in the pilot.
    """

    def __init__(self, model: Model) -> None:
        self._design, self._matrices = model.design, model.design.matrices
        parts, self._owners, self.units, self.pilot_roots = dict[str, Part](), {}, {}, {}
        for k, matrix in enumerate(self._matrices):
            for (own, part), scale in zip(matrix.parts.items(), model.pilot.scales[k], strict=True):
                name = self._design.data.prefix(k) + own
                parts[name] = part.undivided() if part.rows.size <= _MOST_UNDIVIDED else part
                self._owners[name], self.units[name] = k, model.units[k][own]
                self.pilot_roots[name] = part.scaled_pilot_root(scale)
        self.matrix = self._joined(parts, [1.0] * len(self._matrices))
        every, self.places = np.arange(self.matrix.layout.size), []
        by_part, start = self.matrix.by_part(every), 0
        self._predictor = np.empty(len(every), int)
        for k, matrix in enumerate(self._matrices):
            linear = every[start : (start := start + matrix.layout.linear)]
            named = (by_part[self._design.data.prefix(k) + own] for own in matrix.parts)
            self.places.append(np.concatenate([linear, *named]))
            self._predictor[self.places[k]] = k

    def _joined(self, parts: dict[str, Part], factors: Any) -> DesignMatrix:
        first, *others = self._matrices
        if not others and parts == first.parts:
            return first
        pairs = zip(self._matrices, factors, strict=True)
        columns = np.hstack([(matrix.linear.columns.T * factor).T for matrix, factor in pairs])
        return DesignMatrix(first.linear._replace(columns=columns, offset=0.0), parts, first.offset)

    def merged(self, each: list[np.ndarray]) -> np.ndarray:
        """Return one array over all the coefficients, from one for each predictor's."""
        merged = np.empty((*each[0].shape[:-1], len(self._predictor)))
        for places, values in zip(self.places, each, strict=True):
            merged[..., places] = values
        return merged

    def etas(self, coefficients: np.ndarray) -> np.ndarray:
        """Return each predictor at each row, for some draws: (draws, predictors, n)."""
        pairs = zip(self._matrices, self.places, strict=True)
        return np.stack([matrix.eta(coefficients[:, places]) for matrix, places in pairs], axis=1)

    def gradient(self, scores: np.ndarray) -> np.ndarray:
        """Return the gradient in the coefficients, from that by row: (..., predictors, n)."""
        return self.merged([m.score(scores[..., k, :]) for k, m in enumerate(self._matrices)])

    def moments(self, weights: np.ndarray, correlation: np.ndarray) -> Moments:
        """Return the sums of a surrogate, from each predictor's weights by row.

        In every row, the curvature between two predictors is their `correlation` times the
        geometric mean of their weights. That keeps the sum positive definite.
        """
        if len(weights) == 1:
            return self.matrix.moments(weights[0])
        gram, cross, mass = self._scaled(np.sqrt(weights))
        factors = correlation[self._predictor][:, self._predictor[: len(gram)]]
        return Moments(gram * factors[: len(gram)], cross * factors[len(gram) :], mass)

    def _scaled(self, factors: np.ndarray) -> Moments:
        """Return the sums for the columns times their predictors' factors by row: (K, n)."""
        parts = {
            name: dataclasses.replace(part, rows=part.rows.times(factors[self._owners[name]]))
            for name, part in self.matrix.parts.items()
        }
        return self._joined(parts, factors).moments(np.ones(factors.shape[1]))

    def exact_moments(self, curvature: np.ndarray) -> Moments:
        """Return the sums of a surrogate, from a positive semidefinite curvature: (K, K, n)."""
        sizes, axes = np.linalg.eigh(curvature.T)  # rounding can leave it indefinite
        curvature = (axes * sizes.clip(1e-12)[:, None]) @ axes.mT
        (terms, absorbed), P = self.matrix.sparse_rows(), self.matrix.dense
        owners, last = self._predictor[:P], self._predictor[-1]

        def sums(rows: slice) -> Moments:
            X, gram = SparseRows.joined([t.take(rows) for t in terms]).matrix.toarray(), np.eye(P)
            weighted = lambda k: X * curvature[rows, k][:, owners]
            for k in range(curvature.shape[1]):
                gram[owners == k] = X[:, owners == k].T @ weighted(k)
            if absorbed is None:
                return Moments(gram, np.zeros((0, P)), np.zeros((1, 1, 0)))
            Z = absorbed.take(rows)
            own = Z.times(curvature[rows, last, last]).values
            return Moments(gram, *level_sums(Z, weighted(last), own))

        return self.matrix.summed(sums)

    def by_block(self, roots: dict[str, np.ndarray], axis: int = 0) -> list[np.ndarray]:
        """Return the terms' roots stacked along an axis, for each block of the matrix's layout."""
        return [np.stack([roots[name] for name in names], axis) for names in self.matrix.groups]

    def by_predictor(
        self, draws: np.ndarray, recorded: dict[str, Any]
    ) -> tuple[PredictorDraw, ...]:
        """Return each predictor's draws as one chain, from the coefficients and terms' records."""

        def predictor(k: int) -> PredictorDraw:
            prefix, groups = self._design.data.prefix(k), self._matrices[k].groups
            blocks = (stack(recorded[prefix + name] for name in names) for names in groups)
            records = ({key: a.swapaxes(0, 1)[None] for key, a in b.items()} for b in blocks)
            return PredictorDraw(draws[None, :, self.places[k]], tuple(records))

        return tuple(map(predictor, range(len(self.places))))
