"""The adaptive prior: a prior on xi that links the cells, and learns where the curve is rough.

A latent cubic spline is a sum of features with independent normal coefficients:

- a global line, and a global quadratic with a learned scale;
- Gaussian bumps of every width down to a cell's, whose scale decays with their octave and falls
  steeply past a local cut-off;
- a jump in slope at each cell edge.

One smooth random field, the *roughness*, moves the cut-off and the scale of the jumps. The spline
then sets xi, with mu at the cell centres and Kh fixed. Everything here refers to standardised y on
the unit interval. `surface` has the prior for two axes.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.model.cells import AnyArray
from kmpjax.model.splines import Cells

WIDTH = 1.6  # Kh, in `fit`
LINE_SD = 5.0
_NODES, _GRID = 32, 45  # the field's noise terms, and the points between which it is linear
SIZE = 7 + _NODES  # standard normal coordinates of the scales


class Kind(enum.IntEnum):
    LINE = 0  # a constant too. These come first.
    BEND = 1  # a smooth, global shape
    BUMP = 2
    JUMP = 3


class Labels(NamedTuple):
    """What each of J features is."""

    kind: AnyArray  # (J,)
    octave: AnyArray  # (J, p): how fine it is along each axis
    near: AnyArray  # (J, points): the weights that give the roughness where it lies


class Dictionary(NamedTuple):
    """The features of a prior."""

    features: AnyArray  # (J, splines)
    labels: Labels

    def padded(self, count: int, splines: int) -> "Dictionary":
        """With `count` features in `splines` coefficients. Any surplus is of the finest bumps."""

        def fit(a: np.ndarray, *rest: int) -> np.ndarray:
            out = np.zeros((count, *(rest or a.shape[1:])), a.dtype)
            out[tuple(map(slice, a[:count].shape))] = a[:count]
            return out

        return Dictionary(fit(self.features, splines), Labels(*map(fit, self.labels)))


def splines(x: AnyArray, K: AnyArray, capacity: int) -> AnyArray:
    """The cubic B-splines with knots at the edges of K equal cells, padded: (m, capacity + 3)."""
    distance = abs(K * x[:, None] - np.arange(-1, capacity + 2, dtype=x.dtype))
    return ((2 - distance).clip(0) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6


def _bumps(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The places and octaves of the bumps that the cells can hold, the barely held last."""
    found = []
    for octave in np.arange(0, max(np.log2(0.6 / cells.widths.min()), 0.1), 0.75):
        step = 1.3 * 0.36 * 2**-octave
        if cells.periodic:
            places = np.linspace(0, 1, max(round(1 / step), 3), endpoint=False)
        else:
            reach = np.ceil(0.5 / step + 0.7)
            places = 0.5 + step * np.arange(-reach, reach + 1)
        strain = 2**octave * cells.widths[cells.locate(places)[0]]
        found.append(np.stack([places, 0 * places + octave, strain])[:, strain < 0.6])
    places, octaves, strain = np.concatenate(found, axis=1)
    order = np.argsort(strain.round(9), kind="stable")
    return places[order], octaves[order]


def curve_dictionary(cells: Cells) -> Dictionary:
    """The features of a curve on these cells."""
    K, (places, octaves) = len(cells.widths), _bumps(cells)
    t = cells.at((np.arange(8 * K) + 0.5) / (8 * K))[:, None]
    mass = np.sqrt(np.repeat(cells.widths, 8))[:, None]
    bump = lambda away: np.exp(-0.5 * (away / (0.36 * 2**-octaves)) ** 2)
    if cells.periodic:
        line, bends = t**0, 2**0.5 * np.cos(2 * np.pi * t - [0, np.pi / 2])
        edges, bumps = cells.edges[:-1], sum(bump(t - places + turn) for turn in range(-2, 3))
        jumps = (past := (t - edges) % 1) * (1 - past) / 2
    else:
        legendre = np.polynomial.legendre.legvander(2 * t[:, 0] - 1, 2) * np.sqrt([1, 3, 5])
        line, bends = np.split(legendre, [2], axis=1)
        edges, bumps = cells.edges[1:-1], bump(t - places)
        jumps = np.maximum(t - edges, 0)
    jumps = jumps - line @ np.linalg.lstsq(mass * line, mass * jumps)[0]
    between = (cells.widths + np.roll(cells.widths, 1))[K - len(edges) :] / 2
    parts = line, bends, jumps * np.sqrt(40 * between), bumps  # the jumps' sum is then free of K

    design = cells.splines(t[:, 0])
    features = np.linalg.solve(design.T @ design, design.T @ np.hstack(parts)).T
    kinds = np.repeat([Kind.LINE, Kind.BEND, Kind.JUMP, Kind.BUMP], [a.shape[1] for a in parts])
    # The field lives on the cells' own scale, so it is as local as they are.
    where = np.interp(np.r_[edges, places], cells.edges, np.linspace(0, _GRID - 1, K + 1))
    near = np.maximum(1 - abs(where[:, None] - np.arange(_GRID)), 0)
    lead = lambda a: np.pad(a, ((len(kinds) - len(a), 0), (0, 0)))
    return Dictionary(features, Labels(kinds.astype(np.int32), lead(octaves[:, None]), lead(near)))


def roughness(amplitude: Array, window: Array, noise: Array) -> Array:
    """The field at some points, given each one's window on the nodes."""
    # Skewed toward low values: in places the curve may be far smoother than its overall level.
    skewed = noise - 0.5 * (jnp.sqrt(1 + noise**2) - 1.35)
    field = 4 * jnp.sqrt(amplitude**2 + 0.01) * (window @ skewed)
    field *= jax.lax.rsqrt((window**2).sum(1))
    # Measured from its soft maximum, so that the amplitude does not trade off with the levels.
    return field + float(np.log(len(field))) - jax.nn.logsumexp(field)


def by_kind(labels: Labels, log_scales: dict[Kind, Array]) -> Array:
    """Each feature's entry in the array for its kind. A line has a fixed scale."""
    found = jnp.full(len(labels.kind), np.log(LINE_SD), labels.octave.dtype)
    for kind, value in log_scales.items():
        found = jnp.where(labels.kind == int(kind), value, found)
    return found


def curve_log_scales(position: Array, labels: Labels) -> Array:
    """The log sd of each feature's coefficient, from standard normal coordinates."""
    (jump, bend, amplitude, width, level, decay, cut), noise = jnp.split(position, [7])
    squares = (np.linspace(0, 1, _GRID)[:, None] - np.linspace(-0.02, 1.02, _NODES)) ** 2
    variance = (0.07 * jnp.exp(0.6 * width)) ** 2 + 0.4 / _NODES**2
    window = jnp.exp(squares.astype(position.dtype) * (-0.5 / variance))
    rough, octave = labels.near @ roughness(amplitude, window, noise), labels.octave[:, 0]
    past = octave - (2 + 2 * cut) - 0.35 * rough
    bumps = level - 0.7 - (0.5 + 0.6 * decay) * octave - 2 * jax.nn.softplus(2 * past)
    jumps = -3 + 2.5 * jump + 1.2 * rough
    return by_kind(
        labels, {Kind.BEND: -1 + 2 * bend, Kind.BUMP: bumps + 0.1 * rough, Kind.JUMP: jumps}
    )
