"""The Gaussian family, for a response with normal noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr

from kmpjax.data.dataset import influence_of, mean_and_sd
from kmpjax.families.location_scale import SIGMA, UNEVEN, LocationChecks, LocationScale
from kmpjax.families.numerics import scipy_stats
from kmpjax.families.observations import Arguments, Observations, Rescaling
from kmpjax.families.parameters import Parameter
from kmpjax.results import bands
from kmpjax.results.bands import Band


class _Checks(LocationChecks):
    def quantile_residuals(
        self, rows: Observations, arguments: Arguments, rng: np.random.Generator
    ) -> np.ndarray:
        if arguments[0].shape[1] > 1 or self.family.censoring:
            return super().quantile_residuals(rows, arguments, rng)
        z = (rows.y - self.family.mean(*arguments)) / self.family.scale(rows, arguments[1])
        return z[:, 0]  # this keeps the far tails


@dataclass(frozen=True)
class Gaussian(LocationScale, name="gaussian", checks=_Checks):
    """The normal distribution, with a mean and the sd sigma / sqrt(weight)."""

    advice: ClassVar[Mapping[str, str]] = {"uneven": UNEVEN, "tails": 'Use family="student".'}
    interval_draws = None

    @property
    def arguments(self) -> tuple[Parameter, ...]:
        return self._location, SIGMA

    def units(self, y: np.ndarray, weights: np.ndarray) -> Rescaling:
        return Rescaling(*mean_and_sd(y, influence_of(weights)))

    def _log_noise(self, squares: Array, *shape: Array) -> Array:
        return -squares / 2

    def _log_tail(self, z: Array, *shape: Array) -> Array:
        return log_ndtr(-z)

    def is_normal_in(self, argument: int) -> bool:
        return argument == 0 and self.link_name == "identity" and not self.censoring

    def distribution(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        return scipy_stats().norm(self.mean(eta), self.scale(rows, others[0]))

    def log_density(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Return each row's log density, written out to avoid the slow import of `scipy.stats`."""
        if np.any(rows.censored):
            return super().log_density(rows, eta, *others)
        sd = self.scale(rows, others[0])
        return -(((rows.y - self.mean(eta)) / sd) ** 2) / 2 - np.log(sd * (2 * np.pi) ** 0.5)

    def interval(self, rows: Observations, arguments: Arguments, level: float) -> Band:
        mean, sd = self.mean(*arguments), self.scale(rows, arguments[1])
        return bands.predictive(mean, np.broadcast_to(sd, mean.shape), level)
