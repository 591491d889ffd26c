"""The base class of families in which a censored row contributes a tail of the distribution."""

import abc
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.families.base import AbstractFamily
from kmpjax.families.distributions import just_below
from kmpjax.families.observations import Observations
from kmpjax.families.tails import Tails
from kmpjax.formula.frame import Covariate


@dataclass(frozen=True, kw_only=True)
class Censorable(AbstractFamily):
    """A family whose rows may be censored. A subclass defines `log_seen` and `tails`.

    A censored response lies beyond its y. A count that is coded as "5 or more" may equal it too.
    Such data are known by having no uncensored row at any limit.
    """

    censoring: bool = False
    includes_limits: bool = False

    @abc.abstractmethod
    def log_seen(self, rows: Observations, eta: Array, *others: Array) -> Array:
        """Return each row's log likelihood as if it were not censored. See `log_likelihood`."""

    @abc.abstractmethod
    def tails(self, rows: Observations, eta: Array, *others: Array) -> Tails:
        """Return the tails at each row's y, with finite values and derivatives in every row."""

    def seen_density(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Return each row's log density with its constant, as if it were not censored."""
        return super().log_density(rows, eta, *others)

    def suited_to(self, response: Covariate, rows: Observations, modelled: Collection[str]) -> Self:
        if not rows.censored.any():
            return self
        limits, seen = rows.y[rows.censored != 0], rows.y[rows.censored == 0]
        included = self.coding.discrete and not np.isin(limits, seen).any()
        family = self.changed(censoring=True, includes_limits=bool(included))
        if empty := np.count_nonzero(family.coding.impossible(rows)):
            raise ValueError(
                f"{empty} rows say that {response.text} lies beyond the most extreme value that it "
                "can take. Mark them as not censored."
            )
        return family

    def excludes_y(self, censored: Any) -> Any:
        """Return where a censored count's tails meet just below its y, and not just above."""
        return self.coding.discrete & (censored == (1 if self.includes_limits else -1))

    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        seen = self.log_seen(rows, eta, *others)
        if not self.censoring:
            return seen
        y = jnp.where(self.excludes_y(rows.censored), rows.y - 1, rows.y)
        certain = self.excludes_y(rows.censored) & (rows.y == 0)  # as in "0 or more"
        lower, upper = self.tails(rows._replace(y=jnp.where(certain, 0, y)), eta, *others)
        tail = jnp.where(certain, 0, jnp.where(rows.censored > 0, upper, lower))
        repeats = 1 if self.coding.weights_divide_variance else rows.weights
        return jnp.where(rows.censored == 0, seen, repeats * tail)

    def log_density(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """Return each row's log density with its constant, or if censored its log tail area."""
        seen = self.seen_density(rows, eta, *others)
        if not np.any(rows.censored):
            return seen
        frozen = self.distribution(rows, eta, *others)
        y = np.where(self.excludes_y(rows.censored), just_below(rows.y), rows.y)
        lower = frozen.cdf(y)
        upper = frozen.sf(y) if hasattr(frozen, "sf") else (1 - lower).clip(1e-16)
        tail = np.log(np.where(rows.censored > 0, upper, lower).clip(1e-300))
        return np.where(rows.censored == 0, seen, tail)
