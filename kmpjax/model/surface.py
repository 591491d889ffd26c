"""The adaptive prior on two axes, and the choice between it and a curve's.

A latent bicubic spline is a sum of features with independent normal coefficients:

- a plane;
- products of each axis's smooth modes, with a Matern spectrum that has its own length along each
  axis, and its own level for each axis alone and for the two together;
- round bumps of two widths, whose scales follow a roughness field as a curve's do.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.model import adaptive
from kmpjax.model.adaptive import Dictionary, Kind, Labels
from kmpjax.model.arrays import AnyArray
from kmpjax.model.axis import Axis
from kmpjax.model.ceiling import Ceiling, under
from kmpjax.model.cells import lattice
from kmpjax.model.splines import Cells

SURFACE_K = 9  # cells along each axis, by default
_HIGHEST = 10.0  # a log sd far out in the tail, beyond which rounding would enter the density
_SIDE = 5  # of the lattice of the field's nodes
_FIELD = 9  # of the lattice between whose points it is linear


class SurfaceConstants(NamedTuple):
    """Pairs are the mean and the sd of a normal law, on the log scale."""

    level: tuple[float, float]  # of the modes
    main: float  # the sd of a further part, for the modes of each axis alone
    interaction: tuple[float, float]  # the same for the other modes
    length: tuple[float, float]  # the order of mode at which the spectrum begins to fall
    anisotropy: float  # the sd of a further part of that, for each axis
    log_power: tuple[float, float]  # of its fall
    bump: tuple[float, float]  # the level of the bumps
    decay: tuple[float, float]  # from the wide ones to the narrow
    amplitude: float  # of the roughness
    ceiling: Ceiling


# The experiment `tuning` finds none that do better on fresh surfaces.
TUNED = SurfaceConstants(
    level=(-1.0, 0.8),
    main=0.9,
    interaction=(-0.36, 1.17),
    length=(0.3, 0.6),
    anisotropy=0.5,
    log_power=(1.6, 0.5),
    bump=(-3.3, 1.6),
    decay=(0.5, 0.8),
    amplitude=2.2,
    ceiling=Ceiling(-1.8, 4.0, 1.0),
)


def _quadrature(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the B-splines there, with the roots of the weights of the uniform law."""
    count = 8 * len(cells.widths)
    t = cells.at((np.arange(count) + 0.5) / count)
    return t, np.sqrt(np.repeat(cells.widths, 8) / 8)[:, None]


def _modes(cells: Cells) -> np.ndarray:
    """Orthonormal splines: a constant, a line, and then ever rougher ones. (modes, splines)."""
    (features, labels), (t, mass) = adaptive.curve_dictionary(cells), _quadrature(cells)
    root = np.linalg.qr(mass * cells.splines(t), mode="r")
    sd = np.where(
        labels.kind == Kind.JUMP, 1e-2, (labels.kind <= Kind.BUMP) * 4.0 ** -labels.octave[:, 0]
    )
    whole = np.linalg.qr(root @ features[:2].T, mode="complete")[0]
    rest = whole[:, 2:] @ np.linalg.svd(whole[:, 2:].T @ root @ features.T * sd)[0]
    return np.vstack([features[:2], np.linalg.solve(root, rest).T])


def _bumps(cells: Cells, count: int) -> np.ndarray:
    """Evenly spread bumps along one axis: (count, splines)."""
    t, _ = _quadrature(cells)
    u = (np.arange(len(t))[:, None] + 0.5) / len(t)
    values = np.exp(-0.5 * ((u * (count - 1) - np.arange(count)) / 0.7) ** 2)
    return np.linalg.lstsq(cells.splines(t), values)[0].T


def _surface_dictionary(first: Cells, second: Cells) -> Dictionary:
    orders = np.indices((first.size, second.size)).reshape(2, -1).T
    rank = np.argsort(orders.sum(1), kind="stable")
    features, octaves = [np.kron(_modes(first), _modes(second))[rank]], [orders[rank]]
    near: list[np.ndarray] = [np.zeros((len(rank), _FIELD**2))]
    finest = min(first.size, second.size) - 2
    for octave, count in enumerate([max(3 * finest // 5, 2), finest]):
        features.append(np.kron(_bumps(first, count), _bumps(second, count)))
        octaves.append(np.full((count**2, 2), octave))
        along = np.maximum(1 - abs(np.linspace(0, _FIELD - 1, count)[:, None] - range(_FIELD)), 0)
        near.append(np.kron(along, along))
    number = np.arange(sum(map(len, features)))
    kinds = np.select([number < 3, number < len(rank)], [Kind.LINE, Kind.BEND], Kind.BUMP)
    labels = Labels(
        kinds.astype(np.int32),
        np.vstack(octaves).astype(float),
        np.vstack(near),
        np.zeros((len(kinds), 0)),
    )
    return Dictionary(np.vstack(features), labels)


def surface_log_scales(
    position: Array, labels: Labels, constants: SurfaceConstants = TUNED
) -> Array:
    (level, length, tail, bump, decay, amplitude), lengths, levels, noise, _ = jnp.split(
        position, [6, 8, 11, 11 + _SIDE**2]
    )
    at = lambda law, normal: law[0] + law[1] * normal
    nodes, points = lattice(_SIDE, 2) / (_SIDE - 1), lattice(_FIELD, 2) / (_FIELD - 1)
    field = adaptive.windows(points, nodes, 0.17).astype(noise.dtype) @ adaptive.skewed(noise)
    rough = labels.near @ adaptive.roughness(amplitude, field, constants.amplitude)

    orders, power = labels.octave, jnp.exp(at(constants.log_power, tail))
    frequency = orders**2 @ jnp.exp(
        -2 * (at(constants.length, length) + constants.anisotropy * lengths)
    )
    alone = orders[:, ::-1] == 0
    part = jnp.where(
        alone.any(1), constants.main * (alone @ levels[:2]), at(constants.interaction, levels[2])
    )
    modes = at(constants.level, level) + part - power / 2 * jnp.log1p(frequency / power)
    bumps = at(constants.bump, bump) - at(constants.decay, decay) * orders[:, 0] + rough
    curved = jnp.where(labels.kind == int(Kind.BEND), modes, bumps)
    return jnp.where(labels.kind == int(Kind.LINE), float(np.log(adaptive.LINE_SD)), curved)


def dictionary(
    cells: Sequence[Cells], axis: Axis | None = None, finest: np.ndarray | None = None
) -> Dictionary:
    """The features of a curve or of a surface. A surface's coefficients are in C order."""
    return (
        adaptive.curve_dictionary(cells[0], axis, finest)
        if len(cells) == 1
        else _surface_dictionary(*cells)
    )


def log_ceilings(information: AnyArray, labels: Labels, ceiling: Ceiling | None = None) -> AnyArray:
    """The ceiling on each feature's log sd. Every row bears on a line, so those need none."""
    ceiling = ceiling or (adaptive.TUNED if labels.octave.shape[1] == 1 else TUNED).ceiling
    xp = information.__array_namespace__()
    return xp.where(
        labels.kind == int(Kind.LINE), _HIGHEST, ceiling.log_sd(information).clip(max=_HIGHEST)
    )


def log_scales(position: Array, labels: Labels, log_ceilings: Array) -> Array:
    """The log sd of each feature's coefficient, from standard normal coordinates."""
    curve = labels.octave.shape[1] == 1
    return under(
        log_ceilings, (adaptive.curve_log_scales if curve else surface_log_scales)(position, labels)
    )


def stiff_scales(labels: Labels) -> np.ndarray:
    """The relative sds of a prior with one smoothing parameter, for a pilot. Lines have zero."""
    if labels.octave.shape[1] == 1:
        return np.select([labels.kind == Kind.JUMP, labels.kind == Kind.BEND], [1.0, 0.3], 0.0)
    return np.where(labels.kind == Kind.BEND, 4 * (1 + (labels.octave**2).sum(1)) ** -1.25, 0)
