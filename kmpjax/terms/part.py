"""A term with a learned prior as an algorithm sees it: on the fitted rows, in standard units."""

import abc
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kmpjax.model.linalg import triangle
from kmpjax.terms.prior import TermPrior
from kmpjax.terms.rows import SparseRows

TermDraws = Mapping[str, np.ndarray]  # "coefficients" and any more, each led by (chains, draws)


class Working(NamedTuple):
    """The pilot's working residuals, as in iteratively reweighted least squares."""

    residuals: np.ndarray
    weights: np.ndarray
    dispersion: tuple[float, float]  # bounds on a term's own estimate of the dispersion
    normal: bool  # whether the noise is taken to be normal, so that outliers would mislead
    counts: np.ndarray  # of the identical observations that each row stands for


@dataclass(frozen=True, eq=False)
class Part(abc.ABC):
    """A term's block of the design matrix, with its prior.

    A subclass must implement `constants` and `draws`.
    """

    rows: SparseRows  # padded to the prior's size
    prior: TermPrior

    @property
    def sharp(self) -> bool:
        """Whether the data may fix the prior's scales so tightly that chains find them slowly."""
        return False

    @abc.abstractmethod
    def constants(self, unit: float, columns: np.ndarray) -> Any:
        """Return the arrays that the methods of the prior take as `constants`.

        `unit` is near the sd of the term's partial residuals. `columns @ columns.T` is the
        precision that the data give the coefficients at the pilot fit. An absorbed term has no
        columns.
        """

    @abc.abstractmethod
    def draws(self, coefficients: np.ndarray, recorded: TermDraws, factor: float) -> TermDraws:
        """Return the term's draws in the user's units, which are `factor` times the algorithm's.

        `recorded` holds the draws of the values that the prior records beside the `coefficients`.
        """

    def pilot_root(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a root of the prior covariance in the pilot fit, and a mask of its columns.

        The pilot learns one scale for the term, which multiplies the masked columns.
        """
        return np.eye(self.rows.size), np.ones(self.rows.size, bool)

    def pilot_sds(self) -> np.ndarray:
        """Return the diagonal of `pilot_root` within one level, for a term that is absorbed."""
        return np.ones(self.prior.width)

    def scaled_pilot_root(self, scale: float) -> np.ndarray:
        """Return the pilot's prior at a scale, as a square root such as `TermPrior.root` gives."""
        columns, scaled = self.pilot_root()
        columns = np.pad(columns * np.where(scaled, scale, 1), ((0, 0), (0, len(columns))))
        return triangle(columns.T).T

    def undivided(self) -> "Part":
        """Return this part with a prior whose evidence lets its levels depend on each other."""
        return self

    def with_priors(self, tables: Mapping[int, np.ndarray]) -> "Part":
        """Return this part with the user's priors for some of its sds.

        `tables` maps an index in the term's `sd_names` to the prior quantiles of that sd's log.
        """
        return self

    def sd_ranges(self, coefficients: np.ndarray, edf: float) -> np.ndarray:
        """Return the lowest and highest plausible value of each sd: (sds, 2).

        `coefficients` and `edf` are the term's estimates and degrees of freedom in a pilot fit.
        """
        return np.zeros((0, 2))

    def with_linked_rows(self, linked: np.ndarray) -> "Part":
        """Return this part, adjusted for noise that links each row i to the row `linked[i]`."""
        return self

    def padded_to_match(self, parts: Iterable["Part"]) -> "Part":
        """Return this part with any padding that lets it share a compiled program with `parts`."""
        return self

    def generators(self) -> np.ndarray | None:
        """Return the generators of the term's shape constraint, or None if it has no shape.

        The coefficients that have the shape are the nonnegative combinations of these columns.
        """
        return None

    def typical_root(self, draws: np.ndarray) -> Any:
        """Return a covariance root for a normal prior that matches some draws of (count, size)."""
        padded = np.pad(draws, ((0, draws.shape[1]), (0, 0)))
        return triangle(padded).T / len(draws) ** 0.5
