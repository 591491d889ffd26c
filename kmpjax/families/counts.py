"""The starting value for families with a log link, and the base class of families of counts."""

import numpy as np
from scipy.special import logsumexp

from kmpjax.families.censoring import Censorable
from kmpjax.families.coding import CountCoding
from kmpjax.families.observations import Observations


def log_rate(rows: Observations, offset: np.ndarray) -> float:
    """Return the intercept of a model with the log link and no terms."""
    return np.log(rows.weights @ rows.y or 0.5) - logsumexp(offset, b=rows.weights)


class Counts(Censorable, coding=CountCoding):
    """A family of counts, with the log link. At y = 0 its log likelihood omits no constant."""

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        return [log_rate(rows, offset), *[1.0] * len(self.parameters)]
