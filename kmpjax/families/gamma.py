"""The gamma family, for positive amounts whose variance is mean**2 / (shape * weight)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.families.censoring import Censorable
from kmpjax.families.coding import ResponseCoding
from kmpjax.families.counts import log_rate
from kmpjax.families.numerics import LEAST_VARIANCE, scipy_stats, stirling_error
from kmpjax.families.observations import Observations, Rescaling, Standardised
from kmpjax.families.parameters import LOG, Parameter, normal_prior
from kmpjax.families.tails import Tails, gamma_tails


class _Coding(ResponseCoding):
    needs, weights_divide_variance = "positive numbers", True

    def admits(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return y > 0

    def standardise(self, rows: Observations, offset: np.ndarray) -> Standardised:
        typical = np.median(rows.weights)
        rescalings = [Rescaling(), Rescaling(-np.log(typical))]
        return Standardised(rows._replace(weights=rows.weights / typical), offset, rescalings)


@dataclass(frozen=True)
class Gamma(Censorable, name="gamma", coding=_Coding):
    """The gamma distribution, with a mean under the log link and a shape."""

    arguments = Parameter("mean", LOG), Parameter("shape", LOG, normal_prior(1, 5))
    advice: ClassVar[Mapping[str, str]] = {
        "uneven": 'Give the shape a formula, such as formulas={{"shape": "~ {}"}}.',
        "tails": 'Fit log(y) with family="student".',
    }

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        return [log_rate(rows, offset), 0.0]

    def log_seen(self, rows: Observations, eta: Array, *others: Array) -> Array:
        shape, excess = rows.weights * jnp.exp(others[0]), jnp.log(rows.y) - eta
        miss = jnp.expm1(excess) - excess + LEAST_VARIANCE
        return others[0] / 2 - stirling_error(shape) - shape * miss

    def tails(self, rows: Observations, eta: Array, *others: Array) -> Tails:
        return gamma_tails(rows.weights * jnp.exp(others[0]), jnp.log(rows.y) - eta)

    def distribution(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        shape = rows.weights * np.exp(others[0])
        return scipy_stats().gamma(shape, scale=self.mean(eta) / shape)
