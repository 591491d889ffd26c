"""The adaptive prior: a prior on a curve that links its cells, and learns where it is rough.

A latent cubic spline is a sum of features with independent normal coefficients:

- a global line and a global quadratic;
- Gaussian bumps of every width down to a cell's, whose scale decays with their octave and falls
  steeply past a local cut-off;
- a jump in slope at each cell edge, and smooth steps of every width;
- exponential decays from each end.

Each kind has a learned scale. One smooth random field, the *roughness*, moves the cut-off and the
scales of the jumps and the steps. The spline then sets the cells' polynomial coefficients xi, with
the kernels at the cell centres and Kh fixed. Everything here refers to standardised y on the unit
interval. The module `surface` has the prior for two axes.

The constants were chosen on generated curves, with the experiment `tuning`.
"""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from kmpjax.model.arrays import AnyArray, Leaf
from kmpjax.model.axis import Axis
from kmpjax.model.ceiling import Ceiling
from kmpjax.model.splines import Cells

WIDTH = 1.6  # the fixed Kh of `fit(prior="adaptive")`
LINE_SD = 5.0  # roughly the prior sd of a line's coefficient
_NODES, _GRID = 32, 45  # the field's noise terms, and the points between which it is linear
_POINTS = 6  # the points in each cell at which splines are fitted to the features


class Kind(enum.IntEnum):
    """The kinds of feature whose sum is a curve or a surface under the adaptive prior."""

    LINE = 0  # a line or a constant. These features come first.
    BEND = 1  # a smooth, global shape
    BUMP = 2
    JUMP = 3
    STEP = 4
    START = 5  # a decay from the start of the axis
    END = 6


class Scale(NamedTuple):
    """The prior of the log sd of one kind of feature. Each pair is a normal mean and sd."""

    level: tuple[float, float]
    shared: float = 0.0  # the sd of a further part of the level, which all kinds have in common
    decay: tuple[float, float] = (0.0, 0.0)  # for each octave
    gain: float = 0.0  # for each unit of roughness
    fall: float = 0.0  # past the cut-off


class Constants(NamedTuple):
    """The hyperparameters of the adaptive prior on a curve."""

    scales: dict[Kind, Scale]  # `Kind.END` uses the entry of `Kind.START`
    amplitude: float  # of the roughness
    cut: tuple[float, float]  # the mean and the sd of the cut-off's octave
    lift: float  # of the cut-off, for each unit of roughness
    ceiling: Ceiling


# The experiment `tuning` chose these.
TUNED = Constants(
    scales={
        Kind.LINE: Scale((0.4, 0.0), 0.8),
        Kind.BEND: Scale((-2.25, 1.75), 0.4),
        Kind.BUMP: Scale((-0.25, 1.55), 0.4, (0.05, 0.75), 0.15, 2.65),
        Kind.JUMP: Scale((-3.7, 1.55), gain=0.7),
        Kind.STEP: Scale((-2.4, 2.5), decay=(0.7, 0.45), gain=1.2),
        Kind.START: Scale((-2.4, 2.2), decay=(0.4, 0.0)),
    },
    amplitude=3.75,
    cut=(1.55, 2.15),
    lift=0.4,
    ceiling=Ceiling(-1.0, 3.2, 0.6),
)
_LEVELS = len(Kind) + 2  # coordinates: the levels, and the decays of the bumps and the steps
SIZE = _LEVELS + 3 + _NODES  # standard normal coordinates of the scales


def scaling(kinds: AnyArray, octaves: AnyArray, constants: Constants = TUNED) -> AnyArray:
    """Return the coefficients that set each feature's log sd, with a row for each feature.

    The columns are the mean log sd, the gain per unit of roughness, the fall past the cut-off, and
    the slope in each standard normal coordinate of the levels and decays.
    """
    xp, rows = kinds.__array_namespace__(), map(constants.scales.get, sorted(constants.scales))
    table = xp.asarray(list(map(jax.tree.leaves, rows)))[xp.minimum(kinds, int(Kind.START))]
    level, level_sd, shared, decay, decay_sd, gain, fall = table.T
    levels: list[AnyArray] = [(kinds == kind) * level_sd for kind in range(1, len(Kind))]
    decays: list[AnyArray] = [
        (kinds == int(kind)) * -decay_sd * octaves for kind in (Kind.BUMP, Kind.STEP)
    ]
    return xp.stack([level - decay * octaves, gain, fall, shared, *levels, *decays], axis=1)


class Labels(NamedTuple):
    """The kind, width and location of each of J features, which set its prior scale."""

    kind: Leaf  # (J,)
    octave: Leaf  # (J, p): how fine it is along each axis
    near: Leaf  # (J, points): the weights that give the roughness where it lies
    scaling: Leaf  # (J, ...): see `scaling`. A product costs less than selections would.


class Dictionary(NamedTuple):
    """The features of an adaptive prior, each as B-spline coefficients, with their labels."""

    features: Leaf  # (J, splines)
    labels: Labels

    def padded(self, count: int, splines: int) -> "Dictionary":
        """Return a copy padded with zeros to `count` features of `splines` coefficients each.

        Any features beyond `count` are dropped. Those come last because they are the finest.
        """

        def fit(a: np.ndarray, *rest: int) -> np.ndarray:
            out = np.zeros((count, *(rest or a.shape[1:])), a.dtype)
            out[tuple(map(slice, a[:count].shape))] = a[:count]
            return out

        return Dictionary(fit(self.features, splines), Labels(*map(fit, self.labels)))


def splines(x: AnyArray, K: int | AnyArray, capacity: int) -> AnyArray:
    """Return the cubic B-splines with knots at the edges of K equal cells: (m, capacity + 3).

    The columns past K + 3 are padding, so that every K up to `capacity` gives the same shape.
    """
    distance = abs(K * x[:, None] - np.arange(-1, capacity + 2, dtype=x.dtype))
    return ((2 - distance).clip(0) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6


class _Features(NamedTuple):
    """The features of one kind, with their values at some points."""

    kind: Kind
    values: Leaf  # (points, count)
    places: Leaf = np.nan  # where each reads the roughness field, or NaN if it does not
    octaves: Leaf = 0.0
    strain: Leaf = 0.0  # proportional to the least allowed width there over the feature's own


def _lattice(
    cells: Cells, finest: np.ndarray, spacing: float, gap: float, strain: float, margin: float
) -> np.ndarray:
    """Return the locations, octaves and strains of local features of every width: (3, count).

    The widest are `spacing` apart, and each further set is `gap` octaves finer. A feature is left
    out where `finest` is at least `strain` times its spacing.
    """
    rows = []
    for octave in np.arange(0, max(np.log2(strain * spacing / finest.min()), 0.1), gap):
        step = spacing * 2**-octave
        if cells.periodic:
            places = np.linspace(0, 1, max(round(1 / step), 3), endpoint=False)
        else:
            reach = np.ceil(0.5 / step + margin)
            places = 0.5 + step * np.arange(-reach, reach + 1)
        relative = finest[cells.locate(places)[0]] / step
        rows.append(
            np.stack([places, 0 * places + octave, relative / strain])[:, relative < strain]
        )
    return np.concatenate(rows, axis=1)


def _local_features(
    cells: Cells, finest: np.ndarray, t: np.ndarray, line: np.ndarray
) -> list[_Features]:
    places, octaves, strain = _lattice(cells, finest, 1.3 * 0.36, 0.75, 0.9, margin=0.7)
    turns = range(-2, 3) if cells.periodic else [0]
    bumps = sum(np.exp(-0.5 * ((t - places + i) / (0.36 * 2**-octaves)) ** 2) for i in turns)

    edges = cells.edges[not cells.periodic : -1]
    between = (cells.widths + np.roll(cells.widths, 1))[not cells.periodic :] / 2
    if cells.periodic:
        past = (t - edges) % 1
        jumps = past * (1 - past) / 2
    else:
        jumps = np.hypot(t - edges, (finest - cells.widths)[1:]) / 2
    mass = np.sqrt(np.repeat(cells.widths, _POINTS))[:, None]
    jumps = jumps - line @ np.linalg.lstsq(mass * line, mass * jumps)[0]
    jumps *= np.sqrt(40 * between)  # the prior of their sum then does not depend on the cells
    return [
        _Features(Kind.JUMP, jumps, edges),
        _Features(Kind.BUMP, bumps, places, octaves, strain),
    ]


def _one_sided_features(cells: Cells, finest: np.ndarray, t: np.ndarray) -> list[_Features]:
    """Return the steps and the decays from each end, which a periodic curve cannot have."""
    places, octaves, strain = _lattice(cells, finest, 0.18, 1.0, 1.15, margin=-0.7)
    steps = ndtr((t - places) / (0.12 * 2**-octaves)) - (1 - places)
    features = [_Features(Kind.STEP, steps, places, octaves, strain)]
    for kind, away, width in (
        (Kind.START, t, finest[0]),
        (Kind.END, 1 - t, finest[-1]),
    ):
        octaves = np.arange(0, np.log2(0.5 / width), 1.0)
        reach = 0.3 * 2**-octaves
        decays = np.exp(-away / reach)
        features.append(_Features(kind, decays - reach, octaves=octaves))
    return features


def _legendre(t: np.ndarray) -> np.ndarray:
    return np.polynomial.legendre.legvander(2 * t[:, 0] - 1, 2) * np.sqrt([1, 3, 5])


def curve_dictionary(
    cells: Cells, axis: Axis | None = None, finest: np.ndarray | None = None
) -> Dictionary:
    """Return the features of a curve on these cells, with the least well resolved ones last.

    On a log or asinh axis, a line and a quadratic in x itself are features too. `finest` is the
    least width of a feature in each cell, which by default is the cell's width.
    """
    bent = axis if axis and axis.kind not in ("linear", "periodic") else None
    return _curve_dictionary(cells, bent, tuple(cells.widths if finest is None else finest))


@functools.lru_cache(16)  # curves with no rough stretch mostly have the same cells
def _curve_dictionary(cells: Cells, bent: Axis | None, least: tuple[float, ...]) -> Dictionary:
    K, finest = len(cells.widths), np.array(least)
    t = cells.at((np.arange(_POINTS * K) + 0.5) / (_POINTS * K))[:, None]
    if cells.periodic:
        line, bends, rest = t**0, 2**0.5 * np.cos(2 * np.pi * t - [0, np.pi / 2]), []
    else:
        line, bends = np.split(_legendre(t), [2], axis=1)
        rest = _one_sided_features(cells, finest, t)
        if bent:
            bends = np.hstack([bends, _legendre(bent.share(t))[:, 1:]])
    groups = [
        _Features(Kind.LINE, line),
        _Features(Kind.BEND, bends),
        *_local_features(cells, finest, t, line),
        *rest,
    ]
    labels = np.hstack(
        [[np.full(group.values.shape[1], a) for a in (group.kind, *group[2:])] for group in groups]
    )
    order = np.argsort(labels[-1].round(9), kind="stable")
    kinds, places, octaves, _ = labels[:, order]

    design, values = cells.splines(t[:, 0]), np.hstack([group.values for group in groups])[:, order]
    features = np.linalg.solve(design.T @ design, design.T @ values).T
    # The field is indexed by cell, so it varies faster where the cells are narrow.
    where = np.asarray(np.interp(places, cells.edges, np.linspace(0, _GRID - 1, K + 1)))
    near = np.fmax(1 - abs(where[:, None] - np.arange(_GRID)), 0)
    kinds = kinds.astype(np.int32)
    shared = Dictionary(features, Labels(kinds, octaves[:, None], near, scaling(kinds, octaves)))
    for array in jax.tree.leaves(shared):
        array.flags.writeable = False
    return shared


def windows(points: np.ndarray, nodes: np.ndarray, width: float) -> np.ndarray:
    """Return the matrix that smooths white noise at `nodes` to a field of sd one at `points`."""
    window = np.exp(-0.5 * ((points[:, None] - nodes) ** 2).sum(2) / width**2)
    return window / np.linalg.norm(window, axis=1, keepdims=True)


def skewed(noise: Array) -> Array:
    """Return normal noise skewed toward low values, so that parts of a curve can be very smooth."""
    return noise - 0.5 * (jnp.sqrt(1 + noise**2) - 1.35)


def roughness(amplitude: Array, field: Array, typical: float) -> Array:
    """Return the roughness: `field` times a random amplitude, less its soft maximum.

    Subtracting the soft maximum stops the amplitude from moving the levels of the scales. The
    amplitude is a nearly half-normal function of the standard normal `amplitude`. `abs` would give
    it a kink, which shortens HMC's steps.
    """
    field = typical * 0.7 * jax.nn.softplus(1.3 * amplitude + 0.5) * field
    field = field.clip(-80, 80)  # far out in the tails, where float32 would overflow
    return field - jnp.log(jnp.exp(field).mean())


def curve_log_scales(position: Array, labels: Labels, constants: Constants = TUNED) -> Array:
    """Return the log sd of each curve feature's coefficient, from standard normal coordinates."""
    levels, (amplitude, width, cut), noise = jnp.split(position, [_LEVELS, _LEVELS + 3])
    points, nodes = np.linspace(0, 1, _GRID)[:, None], np.linspace(-0.02, 1.02, _NODES)[:, None]
    both = np.stack([windows(points, nodes, length) for length in (0.04, 0.13)]).astype(noise.dtype)
    shares = jax.nn.sigmoid(np.array([-1.5, 1.5], noise.dtype) * width)
    field = (shares[:, None] * (both @ skewed(noise))).sum(0)
    rough = labels.near @ roughness(amplitude, field, constants.amplitude)
    cut = constants.cut[0] + constants.cut[1] * cut + constants.lift * rough
    past = jnp.log(
        1 + jnp.exp(jnp.minimum(2 * (labels.octave[:, 0] - cut), 40))
    )  # a quick softplus
    level, gain, fall = labels.scaling[:, :3].T
    return level + labels.scaling[:, 3:] @ levels + gain * rough - fall * past
