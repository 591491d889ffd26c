"""The export of a posterior to ArviZ."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kmpjax._extras import require
from kmpjax.data import limits

_POINTS = 7  # rows at which ArviZ gets the curve: enough for a trace plot of one page


def check_possible(values: int, advice: str) -> None:
    """Refuse an export if ArviZ is missing, or if a log likelihood of `values` entries is too big.

    The check comes before any value is computed. `advice` tells the user how to need fewer.
    """
    require("arviz", "arviz")
    limits.check_values(values, "The pointwise log likelihood", advice)


def spread_rows(n: int) -> np.ndarray:
    """Return evenly spaced indices among n rows, at which the curve is exported."""
    return ((np.arange(_POINTS) + 0.5) / _POINTS * n).astype(int)


def _slashless(name: str) -> str:
    """Return a name with its slashes replaced, since ArviZ 1 takes a slash for a path separator."""
    return name.replace("/", "÷")


def _renamed(values: Mapping[str, Any]) -> dict[str, Any]:
    return {_slashless(name): value for name, value in values.items()}


class Export(NamedTuple):
    """The arrays that a posterior exports to ArviZ. Draws have leading axes (chains, draws)."""

    parameters: Mapping[str, np.ndarray]
    dims: Mapping[str, list[str]]  # the axes' names for each parameter but scalars and beta
    coords: Mapping[str, list[str]]  # the labels along those axes, and along "coefficient"
    curve_name: str
    curve: np.ndarray
    curve_rows: np.ndarray
    divergent: np.ndarray
    y: np.ndarray
    log_likelihood: np.ndarray | None
    simulated: np.ndarray | None = None

    def to_arviz(self) -> Any:
        """Return the arrays as an `InferenceData`, or as a `DataTree` from ArviZ 1 on."""
        arviz, name = require("arviz", "arviz"), self.curve_name
        groups = {
            "posterior": {**self.parameters, name: self.curve},
            "sample_stats": {"diverging": self.divergent},
            "observed_data": {"y": self.y},
            "constant_data": {f"{name}_row": self.curve_rows},
        }
        if self.log_likelihood is not None:
            groups["log_likelihood"] = {"y": self.log_likelihood}
        if self.simulated is not None:
            groups["posterior_predictive"] = {"y": self.simulated}
        dims = {"beta": ["coefficient"], name: ["point"], f"{name}_row": ["point"], "y": ["row"]}
        dims |= self.dims
        if int(arviz.__version__.partition(".")[0]) < 1:
            return arviz.from_dict(**groups, coords=dict(self.coords), dims=dims)
        return arviz.from_dict(
            {group: _renamed(values) for group, values in groups.items()},
            coords=_renamed(self.coords),
            dims=_renamed({key: list(map(_slashless, axes)) for key, axes in dims.items()}),
        )
