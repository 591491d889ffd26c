"""One predictor's design matrix on the host, in the sampler's order and units."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from kmpjax.additive.design.layout import Block, PredictorLayout
from kmpjax.data import limits
from kmpjax.data.rows import padded_size
from kmpjax.families.observations import Observations
from kmpjax.families.parameters import Parameter
from kmpjax.mcmc.surrogate import Moments, Surrogate
from kmpjax.runtime.threads import in_threads
from kmpjax.terms.part import Part
from kmpjax.terms.rows import SparseRows

_CHUNK = 2**18  # values in a dense piece of a large design


class LinearPart(NamedTuple):
    """The intercept and the linear terms, as columns whose coefficients are standard normal."""

    columns: np.ndarray  # (n, q), padded
    change: np.ndarray  # (1 + the user's count, q): from those coefficients to the user's
    sizes: dict[str, int]  # the number of columns of each term
    mean: np.ndarray | float = 0.0  # the prior mean of the user's coefficients
    offset: np.ndarray | float = 0.0  # what that mean adds to each row

    @classmethod
    def of(
        cls, terms: Mapping[str, np.ndarray], counts: np.ndarray, parameter: Parameter
    ) -> "LinearPart":
        """Return the linear part for an intercept and some terms' columns, with default priors.

        Each column is made orthogonal to the earlier ones, and its effect then has the parameter's
        `linear_sd` as its prior sd. Row i stands for `counts[i]` identical rows.
        """
        n, shares = len(counts), counts / counts.sum()
        raw = np.hstack([np.ones((n, 1)), *terms.values()])
        centre, span, q = shares @ raw, np.ptp(raw, axis=0), raw.shape[1]
        centre[0], span[0] = 0, 1
        shifted = (raw - centre) / span
        weighted = shifted * np.sqrt(shares)[:, None]
        inverse = solve_triangular(np.linalg.qr(weighted, mode="r"), np.eye(q))
        inverse *= np.sign(np.diagonal(inverse))
        some = slice(None, None, -(-n // 4096))
        few, ends = shifted[some] @ inverse, {"weights": counts[some], "method": "inverted_cdf"}
        median = lambda a: (np.quantile(a, 0.5, 0, **ends) - np.quantile(-a, 0.5, 0, **ends)) / 2  # type: ignore[call-overload]
        # The effect is that of an indicator's step, or of one sd of the bulk of a number's values.
        bulk = 3 * median(abs(few - median(few)))
        indicator = ((raw == raw.min(0)) | (raw == raw.max(0))).all(0)
        scales = parameter.linear_sd * np.where(
            indicator,
            2 * np.linalg.norm(weighted, axis=0),
            1 / np.where(bulk > 1e-3, bulk, 1).clip(None, 1),
        )
        scales[0] = parameter.intercept_sd
        inverse = np.pad(inverse * scales, ((0, 0), (0, padded_size(q, 8) - q)))
        change = inverse / span[:, None]
        change[0] -= centre @ change
        return cls(shifted @ inverse, change, {name: a.shape[1] for name, a in terms.items()})

    def with_priors(self, places: list[int], means: np.ndarray, sds: np.ndarray) -> "LinearPart":
        """Return a copy in which the user's coefficients at `places` have these normal priors.

        The other coefficients keep their conditional prior, given those.
        """
        rotation, triangle = np.linalg.qr(self.change[places].T, mode="complete")
        solved = solve_triangular(triangle[: len(places)], rotation[:, : len(places)].T).T
        root, mean = np.hstack([solved * sds, rotation[:, len(places) :]]), solved @ means
        columns, change = self.columns, self.change
        return LinearPart(columns @ root, change @ root, self.sizes, change @ mean, columns @ mean)

    def shared(self, count: int) -> "LinearPart":
        """Return one of `count` independent copies, whose sum has this part's prior."""
        if count == 1:
            return self
        columns, change = self.columns / count**0.5, self.change / count**0.5
        return LinearPart(columns, change, self.sizes, self.mean / count, self.offset / count)

    def in_user_units(self, coefficients: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the intercept and each linear term's coefficients, for the user's own columns.

        The last axis of `coefficients` runs over all of a predictor's coefficients.
        """
        linear = coefficients[..., : self.columns.shape[1]] @ self.change.T + self.mean
        intercept, *terms, _ = np.split(linear, np.cumsum([1, *self.sizes.values()]), axis=-1)
        return intercept[..., 0], dict(zip(self.sizes, terms, strict=True))


def level_sums(Z: SparseRows, X: np.ndarray, Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return Z' X for an absorbed term's rows Z, and each level's block of Z' Y: (d, d, levels).

    Y is like `Z.values`, and stands for a sparse matrix with Z's places.
    """
    transposed, width = Z.matrix.T, Z.values.shape[1]
    return transposed @ X, (transposed @ Y).reshape(width, -1, width).swapaxes(1, 2)


class DesignMatrix:
    """One predictor's linear columns, offset and parts. Parts are keyed by their terms' names."""

    def __init__(self, linear: LinearPart, parts: Mapping[str, Part], offset: np.ndarray) -> None:
        self.linear, self.offset = linear, offset + linear.offset
        levelled = [part for part in parts.values() if part.prior.width]
        absorbed = max(levelled, key=lambda part: part.rows.size, default=None)
        # Formulas that list like terms in another order then have one layout, and so one program.
        key = lambda name: (
            parts[name] is absorbed,
            parts[name].rows.size,
            repr(parts[name].prior),
        )
        self.groups = [list(names) for _, names in itertools.groupby(sorted(parts, key=key), key)]
        self.parts = {name: parts[name] for names in self.groups for name in names}
        firsts = ((parts[names[0]], len(names)) for names in self.groups)
        blocks = (Block(part.prior, count, part is absorbed) for part, count in firsts)
        self.layout = PredictorLayout(linear.columns.shape[1], tuple(blocks))
        self.dense = self.layout.size - self.layout.absorbed
        limits.check_count(
            self.dense,
            limits.MOST_JOINT_COEFFICIENTS,
            "coefficients besides those of the largest random factor",
            "Use fewer terms, a smaller K, or fewer levels. MCMC allows several large factors.",
        )
        sizes = [self.layout.linear, *(part.rows.size for part in self.parts.values())]
        self._starts = np.cumsum(sizes)[:-1]
        self._moments: tuple[np.ndarray, Moments] | None = None

    def by_part(self, coefficients: np.ndarray) -> dict[str, np.ndarray]:
        """Return each part's coefficients, split from the last axis of a predictor's."""
        return dict(zip(self.parts, np.split(coefficients, self._starts, axis=-1)[1:], strict=True))

    @functools.cached_property
    def _matrices(self) -> list[Any]:
        """The design matrix, as a list of matrices that lie side by side.

        In a small design, all the columns but the absorbed term's form one dense array.
        """
        if len(self.offset) * self.dense > _CHUNK:
            return [self.linear.columns, *(part.rows.matrix for part in self.parts.values())]
        terms, absorbed = self.sparse_rows()
        return [SparseRows.joined(terms).matrix.toarray(), *([absorbed.matrix] if absorbed else [])]

    def eta(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the linear predictor at each row, for one coefficient vector or for several."""
        total, start = self.offset, 0
        for matrix in self._matrices:
            own, start = coefficients[..., start : start + matrix.shape[1]], start + matrix.shape[1]
            total = total + (matrix @ own.T).T
        return total

    def score(self, scores: np.ndarray) -> np.ndarray:
        """Return the gradient in the coefficients, given `scores`, the gradient in eta by row."""
        return np.concatenate([scores @ matrix for matrix in self._matrices], axis=-1)

    def filtered(self, previous: np.ndarray, own: np.ndarray, theirs: np.ndarray) -> "DesignMatrix":
        """Return a design whose row i is `own[i] * X[i] + theirs[i] * X[previous[i]]`.

        X is this design, and the offset is transformed in the same way.
        """
        mixed = lambda a: (own * a.T + theirs * a[previous].T).T

        def part(part: Part) -> Part:
            rows = part.rows
            if part.prior.width:  # then the two rows have one level
                return dataclasses.replace(part, rows=rows._replace(values=mixed(rows.values)))
            rows = rows.times(own).plus(rows.take(previous).times(theirs))
            return dataclasses.replace(part, rows=rows)

        linear = self.linear._replace(columns=mixed(self.linear.columns), offset=0.0)
        parts = dict(zip(self.parts, map(part, self.parts.values()), strict=True))
        return DesignMatrix(linear, parts, mixed(self.offset))

    @property
    def rows(self) -> list[SparseRows]:
        """The design matrices of the linear terms and then of each part, in sparse form."""
        return [SparseRows.full(self.linear.columns), *(part.rows for part in self.parts.values())]

    def sparse_rows(self) -> tuple[list[SparseRows], SparseRows | None]:
        """Return the sparse designs of the unabsorbed terms, and the absorbed term's or None."""
        terms = self.rows
        return (terms[:-1], terms[-1]) if self.layout.absorbed else (terms, None)

    def summed(self, sums: Callable[[slice], Moments]) -> Moments:
        """Return the total of `sums` over slices of the rows, each small enough to hold densely."""
        step = max(_CHUNK // self.dense, 1)
        slices = [slice(start, start + step) for start in range(0, len(self.offset), step)]
        pieces = in_threads(sums, slices) if slices[1:] else map(sums, slices)
        return functools.reduce(lambda a, b: Moments(*map(np.add, a, b)), pieces)

    def _sum_moments(self, weights: np.ndarray) -> Moments:
        (terms, absorbed), P = self.sparse_rows(), self.dense

        def sums(rows: slice) -> Moments:
            root = np.sqrt(weights[rows])
            if (whole := self._matrices[0]).shape[1] == P:
                X = whole[rows] * root[:, None]
            else:
                X = SparseRows.joined([t.take(rows) for t in terms]).times(root).matrix.toarray()
            if absorbed is None:
                return Moments(X.T @ X, np.zeros((0, P)), np.zeros((1, 1, 0)))
            Z = absorbed.take(rows).times(root)
            return Moments(X.T @ X, *level_sums(Z, X, Z.values))

        return self.summed(sums)

    def moments(self, weights: np.ndarray) -> Moments:
        """Return the design's weighted cross-products, which are cached for the latest weights."""
        if self._moments is None or self._moments[0] is not weights:
            self._moments = weights, self._sum_moments(weights)
        return self._moments[1]

    def surrogate(
        self, weights: np.ndarray, scores: np.ndarray, reference: np.ndarray
    ) -> Surrogate:
        """Return the surrogate about `reference`, from each row's weight and score there."""
        return Surrogate.of(self.moments(weights), self.score(scores), reference)

    def least_squares(self, rows: Observations, reference: np.ndarray) -> tuple[Surrogate, float]:
        """Return the weighted sum of squares as a surrogate, and the constant that this omits."""
        residual = rows.y - self.eta(reference)
        surrogate = self.surrogate(rows.weights, rows.weights * residual, reference)
        return surrogate, max(rows.weights @ residual**2 - surrogate.squares(reference), 0)

    def pilot_root(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a root of the pilot's prior covariance, and the owner of each of its columns.

        An owner is the number of the part whose scale multiplies the column, or -1 if the scale is
        fixed. The absorbed term's coefficients have an owner, but no column in the root.
        """
        parts, absorbed = list(self.parts.values()), self.layout.absorbed
        roots, owners = [np.eye(self.layout.linear)], [np.full(self.layout.linear, -1)]
        for i, part in enumerate(parts[:-1] if absorbed else parts):
            root, scaled = part.pilot_root()
            roots.append(root)
            owners.append(np.where(scaled, i, -1))
        spare = -sum(map(len, owners)) % 8  # empty columns, so that like designs share a program
        owners += [np.full(spare, -1), np.full(absorbed, len(parts) - 1)]
        return block_diag(*roots, np.zeros((0, spare))), np.concatenate(owners)
