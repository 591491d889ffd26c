"""What a family is.

Its arguments are the predictor eta and then its other parameters, each on an unbounded scale. A
formula for sigma makes the first of those a predictor too.
"""

import abc
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from jax import Array

from kmpjax.model.cells import AnyArray


class Observations(NamedTuple):
    """The response. Each field has a row's shape, and broadcasts against the predictor."""

    y: AnyArray
    weights: AnyArray
    trials: AnyArray


class Law(Protocol):
    """Some of the methods of a frozen SciPy distribution."""

    def cdf(self, y: np.ndarray) -> np.ndarray: ...

    def rvs(self, *, size: tuple[int, ...], random_state: np.random.Generator) -> np.ndarray: ...


class Likelihood(abc.ABC):
    """The law of a response. It is hashable, and is a static argument of the sampler."""

    name: str
    link: str
    parameters: tuple[str, ...] = ()  # after eta
    located: ClassVar[bool] = False  # whether eta is a location, and the next parameter log sigma
    quadratic: ClassVar[bool] = False  # whether it is normal, and so its own surrogate
    weights_are_counts: ClassVar[bool] = True  # of like rows. Otherwise they are precisions.

    @property
    def discrete(self) -> bool:
        return False

    @property
    def takes_sigma(self) -> bool:
        return self.located

    def check(self, y: np.ndarray, trials: np.ndarray, name: str) -> None:  # noqa: B027
        """Refuse a response that the family cannot give."""

    @abc.abstractmethod
    def log_likelihood(self, rows: Observations, eta: Array, *others: Array) -> Array:
        """Each row's, less any constant. It should be small near the best fit, for float32."""

    def one_sided(self, rows: Observations) -> np.ndarray:
        """The rows that bound eta from one side only, as a count of zero does."""
        return self.discrete & (rows.y == 0)

    def log_prior(self, *others: Array) -> list[Array]:
        """The log density of each parameter after eta, on its unbounded scale."""
        return []

    def start(self, rows: Observations, offset: np.ndarray) -> list[float]:
        """A guess at the intercept, and at the other parameters."""
        return [0.0] * (1 + len(self.parameters))

    def natural(self, *others: np.ndarray) -> list[np.ndarray]:
        """The parameters after eta, on the scale on which they are reported."""
        return list(map(np.exp, others))

    @abc.abstractmethod
    def mean(self, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        """The mean of a response, for each trial."""

    @abc.abstractmethod
    def law(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> Any:
        """The `Law` of a response with these rows' weights and trials."""

    def log_density(self, rows: Observations, eta: np.ndarray, *others: np.ndarray) -> np.ndarray:
        law = self.law(rows, eta, *others)
        return law.logpmf(rows.y) if self.discrete else law.logpdf(rows.y)


def refuse(name: str, y: np.ndarray, bad: np.ndarray, family: str, needs: str) -> None:
    """Raise if any row is bad, with a value and a family that would suit."""
    if not bad.any():
        return
    if (y < 0).any():
        advice = 'family="gaussian" or "student"'
    elif (y % 1 == 0).all():
        advice = 'family="poisson" or "negative_binomial", or "binomial" with trials='
    elif (y <= 1).all():
        advice = 'the counts, with family="binomial" and trials=; or a kmp.Family such as the beta'
    else:
        advice = 'family="gamma"' if (y > 0).all() else 'family="gaussian" or "student"'
    raise ValueError(
        f"The {family} family needs {needs}, but {name} holds {y[bad][0]:.15g} "
        f"({bad.sum()} such rows). Use {advice}."
    )
