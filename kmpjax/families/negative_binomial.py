"""The negative binomial family, for counts whose variance is mean + mean**2 / concentration."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.families.counts import Counts
from kmpjax.families.numerics import scipy_stats, stirling_error
from kmpjax.families.observations import Observations
from kmpjax.families.parameters import LOG, Parameter, normal_prior
from kmpjax.families.tails import Tails, beta_tails


@dataclass(frozen=True)
class NegativeBinomial(Counts, name="negative_binomial"):
    """The negative binomial distribution, with a mean under the log link and a concentration."""

    arguments = Parameter("mean", LOG), Parameter("concentration", LOG, normal_prior(2, 2.5))
    advice: ClassVar[Mapping[str, str]] = {
        "uneven": 'Add the terms that are missing, or formulas={{"concentration": "~ {}"}}.',
        "zeros": 'Use family="zero_inflated_negative_binomial" or "hurdle_negative_binomial".',
    }

    def log_seen(self, rows: Observations, eta: Array, *others: Array) -> Array:
        y, mean, r = rows.y, jnp.exp(eta), jnp.exp(others[0])
        excess = (mean - y) / (y + r)
        ratio = jnp.where(y > 0, r * excess / jnp.where(y > 0, mean, 1), 0)
        saturated = stirling_error(y + r) - stirling_error(r) - jnp.log1p(y / r) / 2
        return rows.weights * (saturated - y * jnp.log1p(-ratio) - r * jnp.log1p(excess))

    def tails(self, rows: Observations, eta: Array, *others: Array) -> Tails:
        return beta_tails(jnp.exp(others[0]), rows.y + 1, others[0] - eta)

    def distribution(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        r = np.exp(others[0])
        chance = r / (r + self.mean(eta.clip(None, 30)))
        return scipy_stats().nbinom(r, chance.clip(None, 1 - 1e-16))
