"""A term with a learned prior, as the pilot and the sampler see it.

Its coefficients are `root @ white`, where `white` is standard normal a priori, and the root depends
on a *position*: some standard normal coordinates that set the prior's scales.
"""

import abc
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax import Array

from kmpjax.formula.frame import Values
from kmpjax.mcmc.hmc import HMCInfo, HMCState
from kmpjax.mcmc.surrogate import Equations
from kmpjax.model.linalg import triangle
from kmpjax.runtime.plans import Plan
from kmpjax.terms.rows import SparseRows

if TYPE_CHECKING:
    from kmpjax.terms.base import Term

TermDraws = Mapping[str, np.ndarray]  # "coefficients" and any more, each led by (chains, draws)


class TermState(NamedTuple):
    position: Array
    root: Array  # in any form that the proposer can apply
    white: Array
    kept: dict[str, Array]  # what is recorded beside the coefficients, with their "edf"


class Proposal(NamedTuple):
    state: TermState
    gradient: Array
    path: HMCInfo


class Proposer(abc.ABC):
    """Moves a term's position, with its coefficients integrated out under the surrogate.

    It then carries the coefficients to the same quantile of their new conditional law. That is
    reversible under the surrogate, as a fresh draw would be, but changes the true likelihood far
    less. It is a frozen dataclass, and terms with equal proposers share one compiled loop.
    """

    size: int  # of the coefficients, with their padding
    coordinates: int  # of the position
    # The coefficients of one level, where levels share no rows. Only such a term can be absorbed.
    width: int = 0
    smooth_root = False  # whether the root is a smooth function of the position alone

    def random_inputs(self) -> Any:
        """The requests for any numbers that a proposal needs beside those of its path."""
        return None

    @abc.abstractmethod
    def start(self, prior: Any, position: Array) -> TermState:
        """The state in which a chain begins, with coefficients of zero."""

    def moved(self, prior: Any, state: TermState, position: Array) -> TermState:
        """Return the state at another position, with the same white coefficients.

        Only a proposer that has a `smooth_root` is asked.
        """
        raise NotImplementedError

    @abc.abstractmethod
    def times(self, root: Array, white: Array) -> Array:
        """The coefficients."""

    @abc.abstractmethod
    def whiten(self, root: Array, columns: Array) -> Array:
        """The columns of the white coefficients, from those of the coefficients: (size, rows)."""

    @abc.abstractmethod
    def propose(
        self,
        prior: Any,
        state: TermState,
        equations: Equations,
        follow: "FollowPath",
        random: Any,
        stable: bool,
    ) -> Proposal:
        """A move that is reversible under the equations. `stable` asks for QR over Cholesky."""


# From a log density to the end of a Metropolised path, which begins at the term's position.
FollowPath = Callable[[Callable[[Array], HMCState[Any]]], tuple[HMCState[Any], HMCInfo]]


class Working(NamedTuple):
    """The pilot's working residuals, as in iteratively reweighted least squares."""

    residuals: np.ndarray
    weights: np.ndarray
    dispersion: tuple[float, float]  # the range within which a term's own estimate is believed
    normal: bool  # whether the noise is taken to be normal, so that outliers would mislead
    counts: np.ndarray  # of the like rows that each stands for


@dataclass(frozen=True, eq=False)
class Part(abc.ABC):
    """The term on the rows of a fit, in the sampler's units."""

    rows: SparseRows  # padded to the proposer's size
    proposer: Proposer
    scale: float  # by which its columns have been divided

    @property
    def sharp(self) -> bool:
        """Whether the data may pin its scales down so tightly that chains are slow to find them."""
        return False

    @abc.abstractmethod
    def prior(self, unit: float, columns: np.ndarray) -> Any:
        """The arrays that the proposer needs.

        The unit is near the sd of the partial residuals. `columns @ columns.T` is the precision
        that the rows give the coefficients at the pilot. An absorbed term has no columns.
        """

    def pilot_root(self) -> tuple[np.ndarray, np.ndarray]:
        """A root of a simpler prior's covariance, and which of its columns one scale multiplies."""
        return np.eye(self.rows.size), np.ones(self.rows.size, bool)

    def pilot_sds(self) -> np.ndarray:
        """That root's diagonal within one level, if the term is absorbed."""
        return np.ones(self.proposer.width)

    def given(self, tables: Mapping[int, np.ndarray]) -> "Part":
        """With priors for some of the term's `sd_names`, as quantiles of their logs."""
        return self

    def sd_ranges(self, coefficients: np.ndarray, edf: float) -> np.ndarray:
        """The least and the most that each of those sds could well be, by a pilot fit."""
        return np.zeros((0, 2))

    def in_series(self, previous: np.ndarray) -> "Part":
        """Where each row's noise is correlated with that of a previous one."""
        return self

    def beside(self, parts: Iterable["Part"]) -> "Part":
        """With any more padding that lets it share a proposer with some of a predictor's parts."""
        return self

    def learn(
        self, coefficients: np.ndarray, working: Working, values: Values
    ) -> "Plan[Term] | None":
        """A plan for the term with a basis that suits a pilot fit, unless it has no choice.

        It gives the very same term, if that suits already.
        """
        return None

    def generators(self) -> np.ndarray | None:
        """Return columns whose positive sums are the coefficients with its shape, if it has one."""
        return None

    def typical_root(self, draws: np.ndarray) -> Any:
        """Return a root of the covariance of a normal prior that suits draws of (count, size)."""
        padded = np.pad(draws, ((0, draws.shape[1]), (0, 0)))
        return triangle(padded).T / len(draws) ** 0.5

    @abc.abstractmethod
    def draws(self, coefficients: np.ndarray, kept: TermDraws, factor: float) -> TermDraws:
        """Return the sampler's record in the user's units, which are `factor` times its own."""
