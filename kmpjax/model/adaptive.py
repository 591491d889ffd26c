"""The adaptive prior: a prior on xi that links the cells, and learns where the curve is rough.

A latent cubic spline is a sum of features with independent normal coefficients:

- a global line, and a global quadratic with a learned scale;
- Gaussian bumps of every width down to a cell's, whose scale decays with their octave and falls
  steeply past a local cut-off;
- a jump in slope at each cell edge.

One smooth random field, the *roughness*, moves the cut-off and the scale of the jumps. xi is the
least-squares projection of the spline on the kernel basis, with mu at the cell centres and Kh
fixed. Everything here refers to standardised y on the unit interval.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.model.cells import AnyArray

WIDTH = 1.6  # Kh
_LINE, _QUADRATIC, _BUMP, _JUMP = range(4)
_NODES, _GRID = 32, 45  # the field's noise terms, and the points between which it is linear
SIZE = 7 + _NODES  # standard normal coordinates of the scales


class Labels(NamedTuple):
    """What each feature is. Each field has shape (J,)."""

    kind: AnyArray
    place: AnyArray
    octave: AnyArray


def splines(x: AnyArray, K: AnyArray, capacity: int) -> AnyArray:
    """The cubic B-splines with knots at the edges of K cells, padded: (m, capacity + 3)."""
    distance = abs(K * x[:, None] - np.arange(-1, capacity + 2, dtype=x.dtype))
    return ((2 - distance).clip(0) ** 3 - 4 * (1 - distance).clip(0) ** 3) / 6


@functools.lru_cache(maxsize=16)
def features(K: int) -> tuple[np.ndarray, Labels]:
    """The spline coefficients of each feature, (J, K + 3), and its labels."""
    x = (np.arange(8 * K) + 0.5) / (8 * K)
    legendre = np.polynomial.legendre.legvander(2 * x - 1, 2) * np.sqrt([1, 3, 5])
    line, edges = legendre[:, :2], np.arange(1, K) / K
    jumps = np.maximum(x[:, None] - edges, 0) * (40 / K) ** 0.5  # their sum is then free of K
    columns = [legendre, jumps - line @ np.linalg.lstsq(line, jumps)[0]]
    labels = [(_LINE, 0.5, 0.0)] * 2 + [(_QUADRATIC, 0.5, 0.0)] + [(_JUMP, e, 0.0) for e in edges]
    for octave in np.arange(0, np.log2(0.6 * K), 0.75):
        sd = 0.36 * 2**-octave
        reach = np.ceil(0.5 / (1.3 * sd) + 0.7)
        places = 0.5 + 1.3 * sd * np.arange(-reach, reach + 1)
        columns.append(np.exp(-0.5 * ((x[:, None] - places) / sd) ** 2))
        labels += [(_BUMP, place, octave) for place in places.clip(0, 1)]
    coefficients = np.linalg.lstsq(splines(x, K, K), np.concatenate(columns, axis=1))[0]
    return coefficients.T, Labels(*np.array(labels).T)


def _roughness(amplitude: Array, width: Array, noise: Array, places: Array) -> Array:
    nodes = jnp.linspace(-0.02, 1.02, _NODES, dtype=noise.dtype)
    grid = jnp.linspace(0, 1, _GRID, dtype=noise.dtype)
    window = jnp.exp(-0.5 * (grid[:, None] - nodes[None]) ** 2 / (width**2 + 0.4 / _NODES**2))
    # Skewed toward low values: in places the curve may be far smoother than its overall level.
    skewed = noise - 0.5 * (jnp.sqrt(1 + noise**2) - 1.35)
    field = amplitude * (window @ skewed) * jax.lax.rsqrt((window**2).sum(1))
    # Measured from its soft maximum, so that the amplitude does not trade off with the levels.
    field += float(np.log(_GRID)) - jax.nn.logsumexp(field)
    return jnp.maximum(1 - (_GRID - 1) * jnp.abs(places[:, None] - grid[None]), 0) @ field


def log_scales(position: Array, labels: Labels) -> Array:
    """The log sd of each feature's coefficient, from standard normal coordinates."""
    (jump, bend, amplitude, width, level, decay, cut), noise = jnp.split(position, [7])
    amplitude, width = 4 * jnp.sqrt(amplitude**2 + 0.01), 0.07 * jnp.exp(0.6 * width)
    roughness = _roughness(amplitude, width, noise, labels.place)
    past = labels.octave - (2 + 2 * cut) - 0.35 * roughness
    bumps = level - 0.7 - (0.5 + 0.6 * decay) * labels.octave - 2 * jax.nn.softplus(2 * past)
    by_kind = {
        _QUADRATIC: -1 + 2 * bend,
        _BUMP: bumps + 0.1 * roughness,
        _JUMP: -3 + 2.5 * jump + 1.2 * roughness,
    }
    scales = jnp.full_like(roughness, np.log(5))  # the line's
    for kind, value in by_kind.items():
        scales = jnp.where(labels.kind == kind, value, scales)
    return scales
