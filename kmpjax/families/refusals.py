"""Errors and warnings for data that do not suit a family, which name a family that does."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import logsumexp, xlogy

from kmpjax._warnings import DataWarning, warn
from kmpjax.families.base import FAMILIES, AbstractFamily
from kmpjax.families.observations import Observations

_PROBES = np.array([-1, 0, 0.5, 1, 1.5, 2, 3])  # a family that admits fewer is more specific


def check_response(family: AbstractFamily, rows: Observations, name: str) -> None:
    """Refuse a response that the family cannot produce, and name the family that suits it best."""
    coding, y = family.coding, rows.y
    coding.refuse(rows, name)
    if not (bad := ~coding.admits(y, rows.trials)).any():
        return
    able = [f for f in FAMILIES.values() if f.coding.suggested and f.coding.admits(y, 1).all()]
    best = min(able, key=lambda f: (f.coding.admits(_PROBES, 1).sum(), len(f.arguments)))
    advice = f'Use family="{best.name}".'
    if coding.for_fractions and y.min() >= 0 and (y % 1).any():
        # With weights, R's users mean a share or a rate, so no other family is offered.
        advice = f"{advice} " * bool((rows.weights == 1).all()) + coding.for_fractions
    raise ValueError(
        f"The {family.name} family needs {coding.needs}, but {name} holds {y[bad][0]:.15g} "
        f"({bad.sum()} such rows). {advice}"
    )


def check_sides(family: AbstractFamily, given: Mapping[str, Any]) -> None:
    """Refuse a column beside y that has no meaning for the family."""
    for side, value in given.items():
        if value is not None and side not in family.coding.sides:
            able = " or ".join(f'"{key}"' for key, f in FAMILIES.items() if side in f.coding.sides)
            only = (
                f"a meaning only with family={able}, not"
                if able.count(" or ") < 3
                else "no meaning with"
            )
            raise ValueError(f"{side} has {only} {family.name}.")


def warn_of_offset(
    family: AbstractFamily, rows: Observations, offset: np.ndarray, text: str
) -> None:
    """Warn if, under a log link, the log of the offset fits far better, as an exposure's does."""
    if family.arguments[0].link.name != "log" or offset.min() <= 0 or not rows.y.any():
        return
    shares = rows.weights * rows.y / (rows.weights @ rows.y)
    divergence = lambda o: (
        xlogy(shares, shares / rows.weights).sum() - shares @ o + logsumexp(o, b=rows.weights)
    )
    if divergence(np.log(offset)) < divergence(offset) / 2:
        warn(
            f"An offset is added to the log of the mean, and {text} looks like an exposure. If it "
            f"is one, write offset(log({text})).",
            DataWarning,
        )
