"""What the families with a log link have in common."""

import numpy as np
from scipy.special import logsumexp

from kmpjax.families.base import AbstractFamily
from kmpjax.families.coding import CountCoding
from kmpjax.families.observations import Observations


def log_rate(rows: Observations, offset: np.ndarray) -> float:
    """Return the intercept of a model with the log link and no terms."""
    return np.log(rows.weights @ rows.y or 0.5) - logsumexp(offset, b=rows.weights)


class Counts(AbstractFamily, coding=CountCoding):
    """Whole numbers, with the log link. At a zero, the log likelihood leaves out no constant."""

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        return [log_rate(rows, offset), *[1.0] * len(self.parameters)]
