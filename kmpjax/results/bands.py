"""Credible bands from S draws of a curve at m points, as NumPy or JAX arrays of shape (m, S)."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtr, ndtri

from kmpjax.data.dataset import Dataset
from kmpjax.model.arrays import AnyArray, Leaf
from kmpjax.results import frames
from kmpjax.runtime.blocks import in_blocks

KINDS = ("pointwise", "simultaneous", "l2")
TYPICAL = 512  # the number of points that represent the distribution of x in the L2 norm


class Band(NamedTuple):
    """A posterior mean and the ends of an interval around it, each of shape (m,)."""

    mean: Leaf
    lower: Leaf
    upper: Leaf

    def to_frame(self) -> Any:
        """Return a pandas frame with the columns `mean`, `lower` and `upper`.

        If there is a band for each level of the response, the index is (row, level).
        """
        if np.ndim(self.mean) > 1:
            columns = {name: values.ravel() for name, values in self._asdict().items()}
            row, level = np.indices(self.mean.shape).reshape(2, -1)
            level = self.levels[level] if isinstance(self, LevelBands) else level
            return frames.frame({"row": row, "level": level} | columns).set_index(["row", "level"])
        return frames.frame(self._asdict())


class LevelBands(Band):
    """A band for each level of the response, along a last axis."""

    levels: np.ndarray

    @classmethod
    def of(cls, band: Band, levels: np.ndarray) -> "LevelBands":
        """Return `band` with the response's `levels` as the labels of its last axis."""
        bands = cls(*band)
        bands.levels = levels
        return bands


class Bounds(NamedTuple):
    """The range of a quantity, whose simultaneous band is computed on an unbounded scale."""

    low: float = -math.inf
    high: float = math.inf

    def unbounded(self, f: AnyArray) -> AnyArray:
        """Return f on an unbounded scale: a log if it has one bound, and a logit if it has two."""
        xp, (low, high) = f.__array_namespace__(), self
        log = lambda gap, end: xp.log(gap.clip(max(abs(end) * 1e-16, 1e-300)))
        if math.isinf(low):
            return f if math.isinf(high) else -log(high - f, high)
        return log(f - low, low) - (0 if math.isinf(high) else log(high - f, high))

    def bounded(self, g: AnyArray) -> AnyArray:
        """Return values g from the unbounded scale on the quantity's own, inverting `unbounded`."""
        low, high = self
        exp = lambda g: g.__array_namespace__().exp(g.clip(max=700))
        if math.isinf(low):
            return g if math.isinf(high) else high - exp(-g)
        return low + (exp(g) if math.isinf(high) else (high - low) / (1 + exp(-g)))


class BandRequest(NamedTuple):
    """The probability and the kinds of the credible bands to compute, and the quantity's range."""

    level: float
    kinds: tuple[str, ...]
    bounds: Bounds = Bounds()


Draws = Callable[[Leaf], Leaf]  # from m points to the draws of a curve, (m, S)
ExactBand = Callable[[Leaf], Band]  # from points to a pointwise band in closed form


def quantiles(values: AnyArray, *levels: float) -> list[AnyArray]:
    """Return the quantiles of `values` along the last axis, as one array for each level.

    One sort is several times faster than `np.quantile`.
    """
    ordered = values.__array_namespace__().sort(values, axis=-1)
    last = values.shape[-1] - 1
    places = [(math.floor(level * last), level * last % 1) for level in levels]
    return [(1 - t) * ordered[..., i] + t * ordered[..., min(i + 1, last)] for i, t in places]


def pointwise(f: AnyArray, level: float) -> Band:
    """Return the mean and the central `level` interval of the draws f at each point."""
    return Band(f.mean(-1), *quantiles(f, (1 - level) / 2, (1 + level) / 2))


def _spread(distances: AnyArray) -> AnyArray:
    """Return each point's sd, from the draws' absolute `distances` to their mean.

    The sd is capped at that of a Laplace distribution with the same mean distance. Where x is
    sparse, the adaptive prior has rare draws so extreme that one of them would set the sd.
    """
    xp = distances.__array_namespace__()
    return xp.minimum((distances**2).mean(-1), 2 * distances.mean(-1) ** 2) ** 0.5


def excursions(f: AnyArray) -> AnyArray:
    """Return each draw's largest distance from the mean, in units of the pointwise sd: (S,)."""
    distances = abs(f - f.mean(-1, keepdims=True))
    xp, spread = f.__array_namespace__(), _spread(distances)
    return (distances / xp.where(spread > 0, spread, 1)[:, None]).max(0)


def simultaneous(
    f: AnyArray, request: BandRequest, excursions: AnyArray, inner: Band, widening: Leaf = 1.0
) -> Band:
    """Return a band that wholly contains a share `request.level` of the draws, and also `inner`.

    `excursions` has each draw's largest standardised distance from the mean, over the whole curve.
    `widening` multiplies the half-width at each point.
    """
    xp, g = f.__array_namespace__(), request.bounds.unbounded(f)
    centre = inner.mean if request.bounds == Bounds() else g.mean(-1)
    spread = widening * _spread(abs(g - g.mean(-1, keepdims=True)))
    reach = quantiles(excursions, request.level)[0] * spread
    lower, upper = map(request.bounds.bounded, (centre - reach, centre + reach))
    return Band(inner.mean, xp.minimum(lower, inner.lower), xp.maximum(upper, inner.upper))


def l2_members(reference: AnyArray, level: float) -> AnyArray:
    """Return a mask, (S,), of the share `level` of the draws nearest to the mean in the L2 norm.

    `reference` holds the draws at points that represent the distribution of x.
    """
    distance = ((reference - reference.mean(-1, keepdims=True)) ** 2).mean(0)
    return distance <= quantiles(distance, level)[0].clip(min=distance.min())


def envelope(f: AnyArray, members: AnyArray) -> Band:
    """Return the mean of all the draws f, and the pointwise range of those marked in `members`."""
    xp = f.__array_namespace__()
    lower, upper = (xp.where(members[None], f, end) for end in (xp.inf, -xp.inf))
    return Band(f.mean(-1), lower.min(-1), upper.max(-1))


def student(mean: AnyArray, variance: AnyArray, reach: float | AnyArray) -> Band:
    """Return the Student t interval of a quantity whose variance is `variance` times sigma**2.

    `reach` is the half-width of the interval where `variance` is one.
    """
    return Band(mean, mean - reach * variance**0.5, mean + reach * variance**0.5)


def typical_points(data: Dataset) -> np.ndarray:
    """Return evenly spaced order statistics of x, which represent its distribution."""
    return data.x[data.order[np.linspace(0, data.n - 1, TYPICAL).round().astype(int)]]


def credible(
    request: BandRequest,
    curves: Draws,
    size: int,
    x: AnyArray,
    typical: AnyArray,
    exact: ExactBand | None = None,
    widening: Leaf = None,
) -> dict[str, Band]:
    """Return the pointwise band and the other requested kinds at the points x, keyed by kind.

    `curves` gives `size` draws at any points, and `typical` holds the points for the L2 norm.
    `exact` gives the pointwise band in closed form, if there is one. `widening` has a factor for
    the simultaneous band at each point.
    """
    xp, (level, kinds, bounds) = x.__array_namespace__(), request
    at = functools.lru_cache(1)(lambda start, stop: curves(x[start:stop]))  # most x are one block
    if "simultaneous" in kinds:
        strays = in_blocks(
            lambda rows: excursions(bounds.unbounded(at(rows.start, rows.stop))), x, size
        )
        worst = functools.reduce(xp.maximum, strays)
    if "l2" in kinds:
        members = l2_members(curves(typical), level)

    def block(rows: slice) -> dict[str, Band]:
        if exact and set(kinds) <= {"pointwise"}:
            return {"pointwise": exact(x[rows])}
        f = at(rows.start, rows.stop)
        inner = exact(x[rows]) if exact else pointwise(f, level)
        by_kind = {"pointwise": inner}
        if "simultaneous" in kinds:
            factors = 1.0 if widening is None else widening[rows]
            by_kind["simultaneous"] = simultaneous(f, request, worst, inner, factors)
        if "l2" in kinds:
            by_kind["l2"] = envelope(f, members)._replace(mean=inner.mean)
        return by_kind

    return jax.tree.map(lambda *parts: xp.concat(parts), *in_blocks(block, x, size))


def predictive(mean: np.ndarray, sd: np.ndarray, level: float) -> Band:
    """Return the mean and the central interval of an equal mixture of normals at each point.

    `mean` and `sd` are (m, S). The ends are found by root finding, with no further simulation.
    """
    from scipy.optimize import elementwise  # slow to import, and needed only here

    def quantile(probability: float) -> np.ndarray:
        def excess(t: np.ndarray, row: np.ndarray) -> np.ndarray:
            row = row.astype(int)
            at = (start[row] + t * spread[row])[:, None]
            return ndtri(ndtr((at - mean[row]) / sd[row]).mean(1).clip(1e-300, 1 - 1e-16)) - score

        score = ndtri(probability)
        ends = mean + score * sd
        start, spread = ends.min(1), np.ptp(ends, axis=1)
        rows = (np.arange(len(mean)),)
        root = elementwise.find_root(excess, (0.0, 1.0), args=rows, tolerances={"fatol": 1e-9})
        # The bracket fails only where all the components agree to rounding.
        return start + np.where(root.success, root.x, 0.5) * spread

    return Band(mean.mean(1), quantile((1 - level) / 2), quantile((1 + level) / 2))
