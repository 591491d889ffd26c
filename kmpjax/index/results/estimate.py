"""The `IndexEstimate` class, which `sieve_index` returns."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from kmpjax._warnings import ConvergenceWarning, warn
from kmpjax.index.results import figures
from kmpjax.index.results.fitted import IndexFit
from kmpjax.index.sieve import IndexFindings
from kmpjax.results.bands import Band
from kmpjax.results.text import Summary


class IndexEstimate(IndexFit, kind="sieve_index"):
    """The sieve maximum-likelihood estimate of a single-index or projection pursuit model.

    Attributes:
        ridges: The chosen number of ridges, of which the strongest comes first.
        directions: (ridges, p), in the units of x. Each has length one, and its largest entry is
            positive.
        K: The number of cells along each index.
        sigma: The maximum-likelihood noise sd.
        beta: The linear coefficients, (q,), named by `names`.
        converged: Whether the optimiser ended at a local minimum.
    """

    _criterion, _title = "BIC", "Sieve estimate"

    def __init__(self, findings: IndexFindings) -> None:
        super().__init__(findings)
        self.sigma = float(self._ridges.sigma[0])
        self.beta: np.ndarray = self._ridges.beta[0].copy()
        self.names = self._data.coding.names
        self.converged: bool = findings.convergence

    @property
    def params(self) -> Mapping[str, np.ndarray]:
        """The estimates of `directions`, `beta` and `sigma`, by name."""
        values = {"directions": self.directions, "beta": self.beta, "sigma": self.sigma}
        return MappingProxyType({name: np.array(value) for name, value in values.items()})

    def _warn(self) -> None:
        super()._warn()
        if not self.converged:
            warn(
                "The optimiser has not converged. The data may not fix the directions of this many "
                "ridges. Use fewer, or the default optimizer.",
                ConvergenceWarning,
            )

    def summary(self) -> Summary:
        """Return a string that gives the model, the directions, and a table of beta and sigma."""
        lines = self._headline()
        lines[-1] += "; converged" if self.converged else "; NOT converged"
        header = ["", *(f"direction {r + 1}" for r in range(self.ridges))]
        entries = zip((v.name for v in self._data.coding.x), *self.directions, strict=True)
        rest = [("", "estimate"), *zip(self.names, self.beta, strict=True), ("sigma", self.sigma)]
        return Summary.of(lines + self._remarks(), [header, *entries], rest)

    def plot(self, ax: Any = None) -> Any:
        """Plot each ridge against its index, and then the directions. Return the array of axes."""
        curve = lambda at, grid, _: Band(*[at(grid)[:, 0]] * 3)
        directions = [Band(*[entries] * 3) for entries in self.directions]
        return figures.fit(ax, self._ridges, curve, directions, ("sieve estimate",))
