"""The Poisson family, for counts whose variance is their mean."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.families.counts import Counts
from kmpjax.families.numerics import scipy_stats
from kmpjax.families.observations import Observations
from kmpjax.families.parameters import LOG, Parameter
from kmpjax.families.tails import Tails, gamma_tails


@dataclass(frozen=True)
class Poisson(Counts, name="poisson"):
    """The Poisson distribution, with the log link."""

    arguments = (Parameter("mean", LOG),)
    advice: ClassVar[Mapping[str, str]] = {
        "overdispersion": 'Use family="negative_binomial".',
        "zeros": 'Use family="zero_inflated_poisson" or "hurdle_poisson".',
    }

    def log_seen(self, rows: Observations, eta: Array, *others: Array) -> Array:
        size = jnp.maximum(rows.y, 1)
        excess = eta - jnp.log(size)
        return rows.weights * (rows.y * excess - size * jnp.expm1(excess) - (rows.y == 0))

    def tails(self, rows: Observations, eta: Array, *others: Array) -> Tails:
        return gamma_tails(rows.y + 1, eta - jnp.log1p(rows.y)).mirrored

    def distribution(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        return scipy_stats().poisson(self.mean(eta.clip(None, 41)))  # NumPy draws no larger counts
