"""The interface of a noise model, which says how the rows' errors depend on each other.

The base class is independent noise. No code outside a noise model's own folder asks which kind it
has.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from kmpjax.additive.design.layout import PredictorLayout
from kmpjax.additive.design.matrix import DesignMatrix
from kmpjax.additive.pilot.fit import AdditivePilot, fit_pilot
from kmpjax.additive.pilot.likelihood import HostLikelihood
from kmpjax.families.base import FAMILIES, AbstractFamily
from kmpjax.families.likelihood import Likelihood
from kmpjax.families.observations import Observations, Predictive, Rescaling
from kmpjax.formula.frame import Columns, Covariate, Values
from kmpjax.mcmc.moves import Move
from kmpjax.results.storage import Fields
from kmpjax.runtime.plans import Plan

# Whatever says which fitted rows' noise bears on each of some rows. It is a tuple of pytrees whose
# arrays are led by those rows, and is empty if none does.
Given = tuple[Any, ...]
Residuals = Callable[[np.ndarray], np.ndarray]  # from fitted rows to their noise in sds: (m, S)


class Noise:
    """The noise of the rows that are fitted. A subclass is registered under its `kind`."""

    kind: ClassVar[str] = "independent"  # in `correlation=`, and in a file
    families: ClassVar[Mapping[str, AbstractFamily]] = FAMILIES  # with any parameters that it adds
    values: Values = {}  # noqa: RUF012  (of the covariates that it needs)
    linked: np.ndarray | None = None  # for each row, another on whose noise its own depends

    def __init_subclass__(cls, kind: str) -> None:
        cls.kind, NOISES[kind] = kind, cls

    @classmethod
    def check(cls, family: AbstractFamily, modelled: Sequence[str]) -> None:
        """Refuse a family, or formulas for the named parameters, that this noise cannot have."""

    @classmethod
    def read(
        cls, syntax: Any, columns: Columns, family: AbstractFamily, rows: Observations
    ) -> tuple["Noise", AbstractFamily]:
        """Return the noise that `correlation=` describes on some rows, and the family that has it."""
        return cls(), family

    def reordered(self, order: np.ndarray) -> "Noise":
        """Return the noise of the same rows in another order."""
        return self

    # Fitting

    def rescalings(self, usual: list[Rescaling]) -> list[Rescaling]:
        """Return the rescalings of the family's arguments, with those of its own parameters set."""
        return usual

    def pilot(
        self, response: HostLikelihood, matrices: list[DesignMatrix], start: np.ndarray
    ) -> Plan[AdditivePilot]:
        """Return the pilot fit of the predictors, from a guess at the auxiliary parameters."""
        return fit_pilot(response, matrices, start)

    def whitened(
        self, rows: Observations, matrix: DesignMatrix, auxiliary: np.ndarray
    ) -> tuple[Observations, DesignMatrix]:
        """Return a normal response and its design, transformed so that the noise is independent."""
        return rows, matrix

    def arrays(self, rows: Observations, matrix: DesignMatrix, reference: np.ndarray) -> Any:
        """Return the arrays that its move needs, given coefficients near the posterior."""
        return None

    @staticmethod
    def move(
        rest: Move,
        likelihood: Likelihood,
        layout: PredictorLayout,
        stable: bool,
        free: Sequence[int],
    ) -> Move:
        """Return a whole sweep, from the `rest` of it, which takes the noise to be independent.

        `free` has the places of the auxiliary parameters that are not fixed.
        """
        return rest

    # Results

    def describe(self) -> list[str]:
        """Return its lines of a summary."""
        return []

    def given_past(self, data: Any) -> Given:
        """Return the fitted rows whose noise bears on each row of a new frame."""
        return ()

    def given_neighbours(self, both_sides: bool) -> Given:
        """Return the rows that bear on each fitted row: those before it, and perhaps those after."""
        return ()

    def new_weights(self, given: Given, fitted: np.ndarray) -> np.ndarray | float:
        """Return the weights of new rows for which the user gives none, from the fitted rows'."""
        return 1.0

    def conditional(self, marginal: Predictive, given: Given, residuals: Residuals) -> Predictive:
        """Return the distribution of some responses, given the noise of the rows that bear on them."""
        return marginal

    def simulator(
        self, data: Any, given: Given, auxiliary: np.ndarray, residuals: Residuals, rng: Any
    ) -> Callable[[Predictive, slice], np.ndarray] | None:
        """Return a function that draws responses for a slice of a frame's rows: (m, S).

        `auxiliary` has the draws of the parameters. None means that each row is drawn alone.
        """
        return None

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        """Return its fields for a file, which refers to a covariate by its `number`."""
        return {}

    @classmethod
    def unpack(cls, fields: Fields, values: Values, family: AbstractFamily) -> "Noise":
        """Return the noise in a file, from its fields and the file's covariates and family."""
        return cls()


NOISES: dict[str, type[Noise]] = {Noise.kind: Noise}
