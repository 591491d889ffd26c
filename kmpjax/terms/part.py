"""A term with a learned prior, on the rows of a fit and in an algorithm's units."""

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
    dispersion: tuple[float, float]  # the range within which a term's own estimate is believed
    normal: bool  # whether the noise is taken to be normal, so that outliers would mislead
    counts: np.ndarray  # of the like rows that each stands for


@dataclass(frozen=True, eq=False)
class Part(abc.ABC):
    """A term's rows of the design, with its prior. A subclass must give `constants` and `draws`."""

    rows: SparseRows  # padded to the prior's size
    prior: TermPrior

    @property
    def sharp(self) -> bool:
        """Whether the data may pin its scales down so tightly that chains are slow to find them."""
        return False

    @abc.abstractmethod
    def constants(self, unit: float, columns: np.ndarray) -> Any:
        """Return the arrays that the methods of the prior take.

        The unit is near the sd of the partial residuals. `columns @ columns.T` is the precision
        that the rows give the coefficients at the pilot. An absorbed term has no columns.
        """

    @abc.abstractmethod
    def draws(self, coefficients: np.ndarray, recorded: TermDraws, factor: float) -> TermDraws:
        """Return an algorithm's draws in the user's units, which are `factor` times its own."""

    def pilot_root(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a root of the pilot's prior covariance, and which of its columns one scale multiplies."""
        return np.eye(self.rows.size), np.ones(self.rows.size, bool)

    def pilot_sds(self) -> np.ndarray:
        """Return the diagonal of that root within one level, for a term that is absorbed."""
        return np.ones(self.prior.width)

    def with_priors(self, tables: Mapping[int, np.ndarray]) -> "Part":
        """Return this part with the user's priors for some sds, as quantiles of their logs.

        The keys are places in the term's `sd_names`.
        """
        return self

    def sd_ranges(self, coefficients: np.ndarray, edf: float) -> np.ndarray:
        """Return the least and the most that each sd could well be, given a pilot fit: (sds, 2)."""
        return np.zeros((0, 2))

    def with_linked_rows(self, linked: np.ndarray) -> "Part":
        """Return this part, adjusted for noise that links each row i to the row `linked[i]`."""
        return self

    def padded_to_match(self, parts: Iterable["Part"]) -> "Part":
        """Return this part with any padding that lets it share a program with some other parts."""
        return self

    def generators(self) -> np.ndarray | None:
        """Return columns whose positive sums are the coefficients with its shape, if it has one."""
        return None

    def typical_root(self, draws: np.ndarray) -> Any:
        """Return a root of the covariance of a normal prior that suits draws of (count, size)."""
        padded = np.pad(draws, ((0, draws.shape[1]), (0, 0)))
        return triangle(padded).T / len(draws) ** 0.5
