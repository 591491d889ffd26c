"""Tables that summarise the posterior of parameters."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from kmpjax.results import bands, frames
from kmpjax.results.text import Grid


class Coefficients(NamedTuple):
    """A table of the posterior of some parameters, in the user's units.

    Attributes:
        names: A list of the parameters' names. Each array has one entry for each name.
        mean: The posterior mean.
        sd: The posterior sd.
        lower: The lower end of the central interval.
        upper: The upper end of the central interval.
    """

    names: list[str]
    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, named: Iterable[tuple[str, np.ndarray]], level: float) -> "Coefficients":
        """Return the table for pairs of a name and its draws, with central `level` intervals."""
        named = list(named)
        if not named:
            return cls([], *np.zeros((4, 0)))
        values = np.array([series.ravel() for _, series in named])
        mean, lower, upper = bands.pointwise(values, level)
        return cls([name for name, _ in named], mean, values.std(1, ddof=1), lower, upper)

    def to_frame(self) -> Any:
        """Return the table as a pandas frame, with the names as its index."""
        return frames.by_name(self)


def parameter_table(*parts: Coefficients) -> Grid:
    """Return the rows of a summary's table, header first, from parameters with 95% intervals."""
    rows = (row for part in parts for row in zip(*part, strict=True))
    return [("", "mean", "sd", "2.5%", "97.5%"), *rows]
