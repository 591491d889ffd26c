"""The prior of an index model: the adaptive prior on each ridge, and shrinkage of its direction.

A direction is a vector of independent normal entries, scaled to an index of sd one. Each entry's sd
is at one of four *levels*, from a small floor to one, with chances that follow one of a few
*patterns*, from dense to very sparse. The sampler keeps a length that the data say nothing about.
It is lognormal, and the entries have a common scale whose prior is flat in its log.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.index.knots import Knots, RidgeBasis
from kmpjax.mcmc import randomness
from kmpjax.model import adaptive, surface
from kmpjax.model.adaptive import Dictionary, Kind
from kmpjax.model.arrays import Leaf

LOG_LENGTH_SD = 0.15
PATTERNS = np.array(
    [
        [0.02, 0.02, 0.06, 0.9],
        [0.2, 0.2, 0.3, 0.3],
        [0.4, 0.05, 0.05, 0.5],
        [0.7, 0.05, 0.05, 0.2],
        [0.88, 0.03, 0.02, 0.07],
        [0.97, 0.005, 0.005, 0.02],
    ]
)
_FEATURES = 4  # the most for each coefficient
_USUAL_REACH = 2.0  # over the core, for the designs on which the adaptive prior was tuned


class RidgePrior(NamedTuple):
    """The constants of the prior that all the ridges share."""

    dictionary: Dictionary
    log_ceilings: Leaf
    levels: Leaf  # the sds of a direction's entries, in units of their common scale
    noise: Leaf  # the shape and scale of the inverse gamma prior of sigma**2

    @classmethod
    def of(
        cls,
        knots: Knots,
        basis: RidgeBasis,
        indexes: np.ndarray,
        precision: float,
        error: float,
        noise: Leaf,
    ) -> "RidgePrior":
        """Return the prior for a pilot's indexes.

        `precision` is n / sigma**2, and `error` is the standard error of a direction's entry.
        """
        features, labels = adaptive.curve_dictionary(knots.cells)
        features, octaves = (
            features.copy(),
            labels.octave - np.log2(knots.reach / knots.core / _USUAL_REACH).clip(0),
        )
        features[1] = knots.line * 1.1 / knots.core  # so that far rows do not flatten the line
        octaves = octaves.clip(0)
        labels = labels._replace(
            octave=octaves, scaling=adaptive.scaling(labels.kind, octaves[:, 0])
        )
        assert (labels.kind[:2] == Kind.LINE).all()
        dictionary = Dictionary(features, labels).padded(_FEATURES * knots.size + 32, knots.size)

        counts = np.bincount(basis.nodes.locate(indexes)[0].ravel(), minlength=len(basis.values))
        mass = (counts + counts[::-1]) / (2 * counts.sum())  # a ridge can turn round
        values = basis.values @ dictionary.features.T
        dictionary.features[:, : knots.K + 3] -= (centres := mass @ values)[:, None]
        log_ceilings = surface.log_ceilings(
            precision * mass @ (values - centres) ** 2, dictionary.labels
        )
        levels = np.geomspace(np.clip(1.4 * error, 1e-7, 0.2), 1, PATTERNS.shape[1])
        return cls(dictionary, log_ceilings, levels, noise)

    def log_scales(self, position: Array) -> Array:
        """Return each feature's log sd, from standard normal coordinates."""
        return surface.log_scales(position, self.dictionary.labels, self.log_ceilings)


class ShrinkageInputs(NamedTuple):
    """The random numbers that renew the sds of one direction's entries."""

    pattern: Array
    levels: Array
    scale: Array

    @classmethod
    def request(cls, p: int) -> "ShrinkageInputs":
        patterns, levels = PATTERNS.shape
        return cls(
            randomness.uniform(patterns), randomness.uniform(p, levels), randomness.normal(p)
        )


def renew_shrinkage(
    levels: Array, random: ShrinkageInputs, direction: Array, scale: Array
) -> tuple[Array, Array]:
    """Return the entries' sds and their common scale, drawn given a direction and the old scale."""
    gumbel = lambda uniform: -jnp.log(-jnp.log(uniform))
    fits = -((direction[:, None] / (scale * levels)) ** 2) / 2 - jnp.log(levels)
    joint = fits + np.log(PATTERNS)[:, None].astype(fits.dtype)
    pattern = jnp.argmax(jax.nn.logsumexp(joint, axis=2).sum(1) + gumbel(random.pattern))
    sds = levels[jnp.argmax(joint[pattern] + gumbel(random.levels), axis=1)]
    scale = jnp.linalg.norm(direction / sds) / jnp.linalg.norm(random.scale)
    return scale * sds, scale
