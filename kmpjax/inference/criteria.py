"""Criteria for comparing K, all on the scale of the deviance: lower is better."""

import math

import numpy as np

from kmpjax.model.cells import AnyArray


def dic(deviance: AnyArray) -> AnyArray:
    """mean(D) + var(D) / 2, over the last two axes, as in the authors' code."""
    return deviance.mean((-2, -1)) + deviance.var((-2, -1), ddof=1) / 2


def dic_or_infinity(deviance: np.ndarray) -> float:
    return float(dic(deviance)) if np.isfinite(deviance).all() else math.inf
