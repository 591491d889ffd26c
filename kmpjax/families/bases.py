"""What several families have in common."""

import abc
from typing import Any

import numpy as np
from scipy.special import logsumexp

from kmpjax.families.base import AbstractFamily, Observations, Rescaling


class PrecisionWeighted(AbstractFamily):
    """A family whose weights divide the variance."""

    def repeats(self, weights: np.ndarray) -> np.ndarray:
        return np.ones_like(weights)

    def check_new_weights(self, weights: np.ndarray) -> None:
        if not weights.all():
            raise ValueError("The weights of new observations must be positive, not zero.")


def log_rate(rows: Observations, offset: np.ndarray) -> float:
    """The intercept of a model with the log link and no terms."""
    return np.log(rows.weights @ rows.y or 0.5) - logsumexp(offset, b=rows.weights)


class Counts(AbstractFamily):
    """Whole numbers, with the log link. At a zero, the log likelihood leaves out no constant."""

    needs, discrete = "whole numbers of at least 0", True
    for_fractions = "If it is a rate, fit the count, with the term offset(log(exposure))."

    def admits(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return (y >= 0) & (y % 1 == 0)

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        return [log_rate(rows, offset), *[1.0] * len(self.parameters)]


class SerialFamily(AbstractFamily):
    """Normal noise that is a Markov process. Its arguments are eta, log sigma and a correlation."""

    @abc.abstractmethod
    def decay(self, argument: Any, gaps: Any) -> tuple[Any, Any]:
        """The correlation across some gaps, and one less its square."""

    @abc.abstractmethod
    def turn(self, argument: np.ndarray, gap: float) -> np.ndarray:
        """Return the factor by which a complex Markov process decays and turns across a gap.

        The noise is its real part. So a negative correlation has a meaning between whole steps.
        """

    @abc.abstractmethod
    def rescaling(self, spacing: float) -> Rescaling:
        """Of the correlation's argument, where the sampler counts gaps in units of `spacing`."""
