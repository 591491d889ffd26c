"""The adaptive prior on a surface, and functions that serve a curve and a surface alike.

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
    """The hyperparameters of the adaptive prior on a surface.

    Each pair is the mean and the sd of a normal distribution, on the log scale.
    """

    level: tuple[float, float]  # of the modes
    main: float  # the sd of a further part, for the modes of each axis alone
    interaction: tuple[float, float]  # a further part, for the modes that vary along both axes
    length: tuple[float, float]  # the order of mode at which the spectrum begins to fall
    anisotropy: float  # the sd of a further part of the length, for each axis
    log_power: tuple[float, float]  # of the spectrum's fall
    bump: tuple[float, float]  # the level of the bumps
    decay: tuple[float, float]  # of the level, from the wide bumps to the narrow
    amplitude: float  # of the roughness
    ceiling: Ceiling


# The experiment `tuning` finds no constants that do better on fresh surfaces.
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
    """Return quadrature points for the uniform distribution, and their weights' square roots."""
    count = 8 * len(cells.widths)
    t = cells.at((np.arange(count) + 0.5) / count)
    return t, np.sqrt(np.repeat(cells.widths, 8) / 8)[:, None]


def _modes(cells: Cells) -> np.ndarray:
    """Return orthonormal splines: a constant, a line, then ever rougher ones: (modes, splines)."""
    (features, labels), (t, mass) = adaptive.curve_dictionary(cells), _quadrature(cells)
    root = np.linalg.qr(mass * cells.splines(t), mode="r")
    sd = np.where(
        labels.kind == Kind.JUMP, 1e-2, (labels.kind <= Kind.BUMP) * 4.0 ** -labels.octave[:, 0]
    )
    whole = np.linalg.qr(root @ features[:2].T, mode="complete")[0]
    rest = whole[:, 2:] @ np.linalg.svd(whole[:, 2:].T @ root @ features.T * sd)[0]
    return np.vstack([features[:2], np.linalg.solve(root, rest).T])


def _bumps(cells: Cells, count: int) -> np.ndarray:
    """Return the spline coefficients of evenly spread bumps along one axis: (count, splines)."""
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
    """Return the log sd of each surface feature's coefficient, from standard normal coordinates."""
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
    """Return the features of a curve or of a surface, given the cells of each axis.

    A surface's coefficients are in C order. `axis` and `finest` apply only to a curve.
    """
    return (
        adaptive.curve_dictionary(cells[0], axis, finest)
        if len(cells) == 1
        else _surface_dictionary(*cells)
    )


def log_ceilings(information: AnyArray, labels: Labels, ceiling: Ceiling | None = None) -> AnyArray:
    """Return the soft ceiling on each feature's log sd, given the data's information about it.

    Every row informs a line, so lines get only the ceiling that guards against rounding.
    """
    ceiling = ceiling or (adaptive.TUNED if labels.octave.shape[1] == 1 else TUNED).ceiling
    xp = information.__array_namespace__()
    return xp.where(
        labels.kind == int(Kind.LINE), _HIGHEST, ceiling.log_sd(information).clip(max=_HIGHEST)
    )


def free_log_scales(position: Array, labels: Labels) -> Array:
    """Return each feature's log sd before its ceiling, from standard normal coordinates."""
    curve = labels.octave.shape[1] == 1
    return (adaptive.curve_log_scales if curve else surface_log_scales)(position, labels)


def log_scales(position: Array, labels: Labels, log_ceilings: Array) -> Array:
    """Return each feature's log sd under its ceiling, from standard normal coordinates."""
    return under(log_ceilings, free_log_scales(position, labels))


def stiff_scales(labels: Labels) -> np.ndarray:
    """Return the features' relative sds under a prior with one smoothing parameter.

    A pilot fit uses this prior. The lines get zero.
    """
    if labels.octave.shape[1] == 1:
        return np.select([labels.kind == Kind.JUMP, labels.kind == Kind.BEND], [1.0, 0.3], 0.0)
    return np.where(labels.kind == Kind.BEND, 4 * (1 + (labels.octave**2).sum(1)) ** -1.25, 0)
