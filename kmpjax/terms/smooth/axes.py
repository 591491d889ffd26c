"""Learn the axis along which a curve is simplest, from its partial residuals."""

import numpy as np
from scipy.special import expit

from kmpjax.model.axis import Axis
from kmpjax.terms.smooth.partial import Partial

_BENDS = (0.06, 0.02, 5e-3, 1e-3, 1e-4, 1e-5)  # the scales of the logarithmic axes
_CHARGE = 4.0  # in nats, for any axis but the linear one
_KNOTS, _BUMPS = 24, 8  # of the rough prior and of the smooth one
_STRENGTHS = np.geomspace(1e-2, 1e14, 33)[:, None]  # of those priors, over the noise
_PLACES = 100  # at which a local feature may lie
_BINS = 256  # of the partial residuals: an axis is a coarse matter, and each bin costs time


def _spread_evenly(t: np.ndarray, count: int) -> np.ndarray:
    """Edges that lie halfway between even ones and quantiles."""
    points = np.r_[0, t, 1]
    return np.interp(np.linspace(0, 2, count + 1), points + np.linspace(0, 1, len(points)), points)


def _local_features(t: np.ndarray) -> np.ndarray:
    """Steps, kinks and peaks of about unit size: (m, count)."""
    away = t[:, None] - _spread_evenly(t, _PLACES)[2:-2]
    ends = t[:, None] > t[[0, 1, -3, -2]]  # for outliers
    steps = [ends, away > 0, *(expit(away[:, ::2] / width) for width in (0.01, 0.03))]
    peaks = [np.exp(-((away[:, ::skip] / (skip / 50)) ** 2)) for skip in (1, 2, 5)]
    return np.hstack([*steps, 3 * abs(away), *peaks])


def _log_evidence(t: np.ndarray, data: Partial, local: np.ndarray, rough: bool) -> float:
    """The restricted likelihood along t, averaged over smooth stationary priors, and `rough` ones.

    To each of them may be added one of the columns of `local`.
    """
    edges, root = _spread_evenly(t, _KNOTS), np.sqrt(data.weights)[:, None]
    knots, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    kinks = np.sqrt(((t[:, None] - knots) ** 2 + (0.7 * widths) ** 2) * widths)
    bumps = np.exp(-0.5 * ((t[:, None] - np.linspace(-0.25, 1.25, _BUMPS)) / 0.27) ** 2)
    line = np.linalg.qr(root * np.vander(t, 2))[0]
    unexplained = lambda columns: root * columns - line @ (line.T @ (root * columns))
    sides, evidences = unexplained(np.column_stack([data.y, local])), []
    for prior in map(unexplained, (bumps, kinks)[: 1 + rough]):
        sizes, rotation = np.linalg.eigh(prior.T @ prior)
        kept = sizes > 1e-13 * sizes[-1]
        directions = prior @ (rotation[:, kept] / np.sqrt(sizes[kept]))
        variances, seen = 1 + _STRENGTHS * sizes[kept] / sizes[-1], directions.T @ sides
        unseen = sides - directions @ seen
        # Under each strength's covariance: each side's product with y, and with itself.
        cross = unseen[:, 0] @ unseen + (seen[:, 0] / variances) @ seen
        squares = 1 + ((unseen**2).sum(0) + (1 / variances) @ seen**2)[:, 1:]
        plain = -(np.log(variances).sum(1, keepdims=True) + cross[:, :1]) / 2
        added = (cross[:, 1:] ** 2 / squares - np.log(squares)) / 2 - np.log(max(local.shape[1], 1))
        evidences += [plain.ravel(), (plain + added).ravel()]
    every = np.concatenate(evidences)
    peak = every.max()
    return float(peak + np.log(np.exp(every - peak).sum()))


def choose_axis(linear: Axis, data: Partial) -> Axis:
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
    unevenness = lambda t: abs(t - np.linspace(0, 1, len(t))).mean()

    def evidence(axis: Axis, local: np.ndarray) -> float:
        # Unless it spreads x more evenly, a bent axis must make the curve simple. Roughness that
        # merely varies along x is better left to the prior.
        places = axis(data.x)
        return _log_evidence(places, data, local, unevenness(places) <= unevenness(t))

    nothing = np.zeros((len(t), 0))
    axes = (Axis(linear.low, linear.high, *bend) for bend in bent)
    scores = {axis: evidence(axis, nothing) for axis in axes}
    best = max(scores, key=scores.__getitem__)
    if scores[best] < evidence(linear, nothing) + _CHARGE:
        return linear
    # One sharp feature near an end also makes a bent axis look better, but does not need one.
    local = 2 * data.y.std() * _local_features(t)
    return best if evidence(best, local) > evidence(linear, local) + _CHARGE else linear
