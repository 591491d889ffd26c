"""Choosing the transform of x along which a curve is simplest, from its partial residuals."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from kmpjax.data.rows import padded_size
from kmpjax.model import linalg
from kmpjax.model.arrays import AnyArray, Leaf
from kmpjax.model.axis import Axis
from kmpjax.runtime.plans import Job, Plan, portable
from kmpjax.terms.smooth.partial import Partial

_BENDS = (0.06, 0.02, 5e-3, 1e-3, 1e-4, 1e-5)  # the scales of the logarithmic axes
_CHARGE = 4.0  # in nats, for any axis but the linear one
_KNOTS = 24  # of the rough prior
_CENTRES = np.linspace(-0.25, 1.25, 8)  # of the smooth prior's bumps
_STRENGTHS = np.geomspace(1e-2, 1e14, 33)[:, None]  # of both priors, relative to the noise
_PLACES = 100  # at which a local feature may lie
_BINS = 256  # of the partial residuals: few suffice to choose an axis, and each costs time


def _spread_evenly(t: np.ndarray, count: int) -> np.ndarray:
    """Return the edges of `count` cells in [0, 1], between an even grid and the quantiles of t."""
    points = np.concatenate([[0], t, [1]])
    ranks = np.arange(len(points)) / (len(points) - 1)
    return np.interp(np.arange(count + 1) * 2 / count, points + ranks, points)


def _local_features(t: np.ndarray) -> np.ndarray:
    """Return steps, kinks and peaks of about unit size, at the points t: (m, count)."""
    away = t[:, None] - _spread_evenly(t, _PLACES)[2:-2]
    ends = t[:, None] > t[[0, 1, -3, -2]]  # for outliers
    steps = [ends, away > 0, *(expit(away[:, ::2] / width) for width in (0.01, 0.03))]
    peaks = [np.exp(-((away[:, ::skip] / (skip / 50)) ** 2)) for skip in (1, 2, 5)]
    return np.hstack([*steps, 3 * abs(away), *peaks])


class _Along(NamedTuple):
    """Partial residuals along one axis, padded with rows of zero weight."""

    t: Leaf
    edges: Leaf  # of the rough prior, spread evenly over t, or None to leave that prior out
    root: Leaf  # (m, 1): of the weights
    sides: Leaf  # (m, 1 + count): y, and any local features


def log_evidence(data: _Along, _: None) -> tuple[AnyArray, None]:
    """Return the log restricted likelihood of the residuals along an axis, as a job's carry.

    It is averaged over smooth stationary priors, and over rough ones if there are `edges`. Each
    prior may add one of the local features.
    """
    t, edges, root, sides = data
    xp = t.__array_namespace__()
    priors = [xp.exp(-0.5 * ((t[:, None] - _CENTRES) / 0.27) ** 2)]
    if edges is not None:
        knots, widths = (edges[1:] + edges[:-1]) / 2, xp.diff(edges)
        priors.append(xp.sqrt(((t[:, None] - knots) ** 2 + (0.7 * widths) ** 2) * widths))
    line = root * xp.stack([t**0, t - t @ root**2 / (root**2).sum()], axis=1)
    line /= xp.sqrt((line**2).sum(0))
    unexplained = lambda columns: root * columns - line @ (line.T @ (root * columns))
    sides, evidences = unexplained(sides), []
    for prior in map(unexplained, priors):
        sizes, rotation = linalg.apply("eigh", prior.T @ prior)
        kept = sizes > 1e-13 * sizes[-1]
        directions = prior @ (rotation * kept / xp.sqrt(xp.where(kept, sizes, 1)))
        variances, seen = 1 + _STRENGTHS * kept * sizes / sizes[-1], directions.T @ sides
        unseen = sides - directions @ seen
        # Under each strength's covariance: each side's product with y, and with itself.
        cross = unseen[:, 0] @ unseen + (seen[:, 0] / variances) @ seen
        squares = 1 + ((unseen**2).sum(0) + (1 / variances) @ seen**2)[:, 1:]
        plain = -(xp.log(variances).sum(1, keepdims=True) + cross[:, :1]) / 2
        added = (cross[:, 1:] ** 2 / squares - xp.log(squares * squares.shape[1] ** 2)) / 2
        evidences += [plain.ravel(), (plain + added).ravel()]
    every = xp.concat(evidences)
    return every.max() + xp.log(xp.exp(every - every.max()).sum()), None


def _evidences(
    linear: Axis, bent: Iterable[Axis], data: Partial, *local: np.ndarray
) -> Plan[dict[Axis, float]]:
    """Return the log evidence of each `bent` axis, less the linear axis's and a penalty."""
    m, places = len(data.x), {axis: axis(data.x) for axis in (linear, *bent)}
    rows, even = np.arange(padded_size(m, 128)), np.linspace(0, 1, m)
    padded = lambda values: values.take(rows, 0, mode="clip")
    root = (np.sqrt(padded(data.weights)) * (rows < m))[:, None]
    sides = padded(np.column_stack([data.y, *local]))
    unevenness = {axis: abs(t - even).mean() for axis, t in places.items()}

    def job(axis: Axis, t: np.ndarray) -> Job:
        # Unless it spreads x more evenly, a bent axis must make the curve simple. Roughness that
        # merely varies along x is better left to the prior.
        edges = _spread_evenly(t, _KNOTS) if unevenness[axis] <= unevenness[linear] else None
        return portable(log_evidence, (), _Along(padded(t), edges, root, sides))

    plain, *rest = yield [job(*each) for each in places.items()]
    pairs = zip([*places][1:], rest, strict=True)
    return {axis: outcome.carry - plain.carry - _CHARGE for axis, outcome in pairs}


def choose_axis(linear: Axis, data: Partial) -> Plan[Axis]:
    """Return a log or asinh axis if the partial residuals clearly favour one, or else `linear`."""
    if linear.kind == "periodic" or len(data.x) < 5:
        return linear
    data = data.binned(_BINS)
    t = linear(data.x)
    # A bend finer than the spacing of x would serve one row alone, and throw the next one far off.
    few = min(max(len(t) // 6, 1), 5)
    gaps = {0.0: t[few] / few, 1.0: (1 - t[-1 - few]) / few}
    bent = [
        ("log", end, c) for end, gap in gaps.items() for c in _BENDS if c >= min(gap / 2, _BENDS[0])
    ]
    low, middle, high = np.quantile(t, [0.3, 0.5, 0.7])
    if high - low < 0.1:  # long tails, or outliers
        bent += [("asinh", middle, max(share * (high - low), 1e-9)) for share in (0.5, 2)]
    scores = yield from _evidences(linear, (Axis(linear.low, linear.high, *b) for b in bent), data)
    if not scores[best := max(scores, key=scores.__getitem__)] > 0:
        return linear
    # One sharp feature near an end also makes a bent axis look better, but does not need one.
    scores = yield from _evidences(linear, [best], data, 2 * data.y.std() * _local_features(t))
    return best if scores[best] > 0 else linear
