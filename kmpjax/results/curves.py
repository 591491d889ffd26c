"""A fit's draws at new points, from which its means, bands and plots all follow."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from kmpjax.data.arguments import check_level, one_of
from kmpjax.results.bands import KINDS, Band, BandRequest, Bounds, Draws, credible
from kmpjax.runtime.blocks import in_blocks


def by_draw(blocks: Iterable[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Return blocks of draws, each (m, S), as one array of shape (chains, draws, all the points).

    `shape` is (chains, draws).
    """
    values = np.concatenate([block.T for block in blocks], axis=1)
    return values.reshape(*shape, values.shape[1])


class CurveDraws(NamedTuple):
    """The posterior draws of a curve at some points, computed on demand.

    Draws are computed for a few points at a time, and only `values` holds them all at once.
    """

    at: Draws
    shape: tuple[int, ...]  # (chains, draws)
    points: np.ndarray
    typical: np.ndarray  # points that represent the covariates' distribution, for the L2 norm
    closed_form: Callable[[float, np.ndarray], Band] | None = None  # from a level and points
    bounds: Bounds = Bounds()
    widening: Callable[[], np.ndarray] | None = None  # the simultaneous band's factor by point

    @property
    def size(self) -> int:
        """The total number of draws, over all the chains."""
        return self.shape[0] * self.shape[1]

    def _blocks(self, reduce: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        block = lambda rows: reduce(self.at(self.points[rows]))
        return list(in_blocks(block, self.points, self.size))

    def values(self) -> np.ndarray:
        """Return every draw at every point: (chains, draws, m)."""
        return by_draw(self._blocks(lambda values: values), self.shape)

    def mean(self) -> np.ndarray:
        """Return the posterior mean at each point: (m,)."""
        return np.concatenate(self._blocks(lambda values: values.mean(1)))

    def sd(self) -> np.ndarray:
        """Return the posterior sd at each point: (m,)."""
        return np.concatenate(self._blocks(lambda values: values.std(1)))

    def band(self, level: Any, kind: Any) -> Band:
        """Validate the user's `level` and `kind`, and return that credible band."""
        request = BandRequest(check_level(level), (one_of("kind", kind, KINDS),))
        return self.bands(request)[kind] if len(self.points) else Band(*np.zeros((3, 0)))

    def bands(self, request: BandRequest) -> dict[str, Band]:
        """Return the pointwise band and the other requested kinds, keyed by kind."""
        exact = functools.partial(self.closed_form, request.level) if self.closed_form else None
        widening = self.widening() if self.widening and "simultaneous" in request.kinds else None
        request = request._replace(bounds=self.bounds)
        return credible(request, self.at, self.size, self.points, self.typical, exact, widening)

    def centred(self) -> "CurveDraws":
        """Return a copy in which each draw has its mean over the points subtracted."""
        centre = sum(self._blocks(lambda values: values.sum(0))) / len(self.points)
        return self._replace(at=lambda points: self.at(points) - centre)
