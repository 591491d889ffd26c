"""One data set of an index model, checked and standardised."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from kmpjax.data import limits
from kmpjax.data.containers import shape_of
from kmpjax.data.dataset import Data, Dataset, dataset_of
from kmpjax.data.rows import padded_size
from kmpjax.index.equations import IndexRows, RidgeModel
from kmpjax.index.knots import Knots, RidgeBasis
from kmpjax.paper.problem.options import Options
from kmpjax.runtime.trees import cast

_BLOCK = 2048  # rows, whose design then stays in a CPU's cache
_COLLINEAR = 1e-11  # an eigenvalue of the columns' correlation matrix


def _check_size(n: int, p: int, q: int) -> None:
    advice = "Find the columns that matter with select_variables."
    limits.check_count(p, limits.MOST_INDEX_P, "columns of x", advice)
    limits.check_count(n, limits.MOST_INDEX_ROWS, "rows", "Use a subsample.")
    if limits.LEAST_ROWS <= n < p + q + 2:
        raise ValueError(
            f"There are {p + q} columns and only n = {n} rows. An index model needs at least two "
            f"more rows than columns. {advice}"
        )


def read_data(data: Data, missing: str) -> Dataset:
    """Return the checked data set. One that is too large is refused before it is read."""
    n, *rest = shape_of(data.x) or (0,)
    _check_size(n, math.prod(rest), 0)
    found = dataset_of(data, domain=None, missing=missing, standardize=True, degree=1, wide=True)
    _check_size(found.n, found.p, found.z.shape[1])
    return found


@dataclasses.dataclass(eq=False)
class IndexProblem:
    """A data set with the options of its fit.

    The model's x has each column centred at its median and scaled to sd one. A direction in those
    units is scaled so that its index has sd one too.
    """

    data: Dataset
    options: Options
    ridges: tuple[int, ...]  # the candidate counts

    def __post_init__(self) -> None:
        x = self.data.x[self.data.order]
        self.centre, self.scale = np.median(x, axis=0), x.std(0)
        x -= x.mean(0)
        self.correlation = x.T @ x / np.outer(self.scale, self.scale) / len(x)
        sizes, axes = np.linalg.eigh(self.correlation)
        involved = np.flatnonzero((abs(axes[:, sizes < _COLLINEAR]) > 1e-3).any(1))
        if names := [self.data.coding.x[j].name for j in involved]:
            raise ValueError(
                f"The x columns {names} are collinear, so their parts in a direction cannot be "
                "told apart. Drop what is redundant."
            )

    @property
    def branchless(self) -> bool:
        """Whether the programs run under `vmap`, and so must take a fixed number of steps."""
        return self.options.vectorised

    @property
    def least_sigma(self) -> float:
        """The sigma below which rounding would swamp the prior, as a share of y's sd."""
        return 1e-5 if self.options.dtype == "float64" else 1e-3

    def standard(self, x: np.ndarray) -> np.ndarray:
        """Return points on the scale of the unit cube in the model's units."""
        return (x - self.centre) / self.scale

    def spread(self, most: int) -> np.ndarray:
        """Return the numbers of up to `most` rows, evenly spread through the sorted ones."""
        n = self.data.n
        return self.data.order[np.linspace(0, n - 1, min(n, most)).round().astype(int)]

    def indexes(self, directions: np.ndarray) -> np.ndarray:
        """Return the fitted rows' indexes, in the user's order: (n, ridges)."""
        slopes = directions / self.scale
        return self.data.x @ slopes.T - slopes @ self.centre

    def unit(self, directions: np.ndarray) -> np.ndarray:
        """Return directions, (..., p), scaled so that each index has sd one."""
        return directions / np.sqrt((directions @ self.correlation * directions).sum(-1))[..., None]

    def blocks(self, rows: np.ndarray) -> IndexRows:
        """Return some rows in the model's units, padded to a size that similar data share."""
        size = padded_size(len(rows), 128)
        shape = (1, size) if size <= 2 * _BLOCK else (padded_size(-(-size // _BLOCK)), _BLOCK)
        chosen = self.data.rows(np.resize(rows, math.prod(shape)))
        real = np.arange(math.prod(shape)) < len(rows)
        root, columns = real * chosen.root, real[:, None] * chosen.columns
        x = np.divide(np.subtract(chosen.x, self.centre, out=chosen.x), self.scale, out=chosen.x)
        flat = x, root, np.column_stack([root, columns[:, :-1]]), columns[:, -1].copy()
        return self.in_precision(IndexRows(*(a.reshape(*shape, *a.shape[1:]) for a in flat)))

    @functools.cached_property
    def rows(self) -> IndexRows:
        """All the rows, sorted and in blocks."""
        return self.blocks(self.data.order)

    def in_precision(self, tree: Any) -> Any:
        """Return arrays in the precision of the fit."""
        return cast(tree, self.options.dtype)

    def basis(self, knots: Knots) -> RidgeBasis:
        """Return the table of the basis on some cells."""
        return knots.basis(self.options.kernel, self.options.degree)

    def model(self, knots: Knots, rows: IndexRows | None = None) -> RidgeModel:
        """Return the model on some cells, for all the rows or for those given."""
        rows = rows or self.rows
        linear_sd = np.r_[10.0, np.full(self.data.z.shape[1], self.options.prior.beta_scale)]
        n = np.float64(np.count_nonzero(rows.root))
        return self.in_precision(
            RidgeModel(rows, n, self.correlation, self.basis(knots), linear_sd)
        )

    def in_user_units(self, directions: np.ndarray) -> np.ndarray:
        """Return directions, (..., p), in the units of the user's x and of length one."""
        slopes = directions / (self.scale * self.data.coding.span)
        slopes /= abs(slopes).max(-1, keepdims=True)
        return slopes / np.linalg.norm(slopes, axis=-1, keepdims=True)
