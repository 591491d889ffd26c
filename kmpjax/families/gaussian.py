"""Normal noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jax import Array

from kmpjax.data.dataset import influence_of, mean_and_sd
from kmpjax.families.base import Arguments, Observations, Rescaling
from kmpjax.families.bases import (
    LOCATION,
    SIGMA,
    UNEVEN,
    LocationScale,
)
from kmpjax.families.numerics import scipy_laws
from kmpjax.results import bands
from kmpjax.results.bands import Band


@dataclass(frozen=True)
class Gaussian(LocationScale, name="gaussian"):
    arguments = LOCATION, SIGMA
    advice: ClassVar[Mapping[str, str]] = {"uneven": UNEVEN, "tails": 'Use family="student".'}
    interval_draws = None

    def _centre_and_spread(self, y: np.ndarray, weights: np.ndarray) -> Rescaling:
        return Rescaling(*mean_and_sd(y, influence_of(weights)))

    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        return -others[0] - self._squares(rows, eta, others[0]) / 2

    def is_normal_in(self, argument: int) -> bool:
        return argument == 0

    def _sd(self, rows: Observations, log_sigma: np.ndarray) -> np.ndarray:
        return np.exp(log_sigma) / np.sqrt(rows.weights)

    def law(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        return scipy_laws().norm(eta, self._sd(rows, others[0]))

    def log_density(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Written out, so that a summary need not import SciPy's laws."""
        sd = self._sd(rows, others[0])
        return -(((rows.y - eta) / sd) ** 2) / 2 - np.log(sd * (2 * np.pi) ** 0.5)

    def interval(self, rows: Observations, arguments: Arguments, level: float) -> Band:
        eta, log_sigma = arguments
        return bands.predictive(eta, np.broadcast_to(self._sd(rows, log_sigma), eta.shape), level)

    def quantile_residuals(
        self, rows: Observations, arguments: Arguments, rng: np.random.Generator
    ) -> np.ndarray:
        eta, log_sigma = arguments
        if eta.shape[1] > 1:
            return super().quantile_residuals(rows, arguments, rng)
        return ((rows.y - eta) / self._sd(rows, log_sigma))[:, 0]  # this keeps the far tails
