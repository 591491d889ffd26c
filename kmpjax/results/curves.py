"""A fit's draws at new points, from which its means, bands and plots all follow."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from kmpjax.data.arguments import check_level, one_of
from kmpjax.results.bands import KINDS, Band, BandRequest, Bounds, Draws, credible
from kmpjax.runtime.blocks import in_blocks


def by_draw(blocks: Iterable[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Blocks of points, each (m, S), as one array that is led by `shape`, (chains, draws)."""
    values = np.concatenate([block.T for block in blocks], axis=1)
    return values.reshape(*shape, values.shape[1])


class CurveDraws(NamedTuple):
    """They are computed a few points at a time, and only `values` holds them all."""

    at: Draws
    shape: tuple[int, ...]  # (chains, draws)
    points: np.ndarray
    typical: np.ndarray  # points that stand for the law of the covariates, in the L2 norm
    closed_form: Callable[[float, np.ndarray], Band] | None = None  # from a level and points
    bounds: Bounds = Bounds()
    widening: Callable[[], np.ndarray] | None = None  # of the simultaneous band, at each point

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def _blocks(self, reduce: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        block = lambda rows: reduce(self.at(self.points[rows]))
        return list(in_blocks(block, self.points, self.size))

    def values(self) -> np.ndarray:
        """Every draw at every point: (chains, draws, m)."""
        return by_draw(self._blocks(lambda values: values), self.shape)

    def mean(self) -> np.ndarray:
        return np.concatenate(self._blocks(lambda values: values.mean(1)))

    def sd(self) -> np.ndarray:
        return np.concatenate(self._blocks(lambda values: values.std(1)))

    def band(self, level: Any, kind: Any) -> Band:
        request = BandRequest(check_level(level), (one_of("kind", kind, KINDS),))
        return self.bands(request)[kind] if len(self.points) else Band(*np.zeros((3, 0)))

    def bands(self, request: BandRequest) -> dict[str, Band]:
        exact = functools.partial(self.closed_form, request.level) if self.closed_form else None
        widening = self.widening() if self.widening and "simultaneous" in request.kinds else None
        request = request._replace(bounds=self.bounds)
        return credible(request, self.at, self.size, self.points, self.typical, exact, widening)

    def centred(self) -> "CurveDraws":
        """Each draw less its mean over the points."""
        centre = sum(self._blocks(lambda values: values.sum(0))) / len(self.points)
        return self._replace(at=lambda points: self.at(points) - centre)
