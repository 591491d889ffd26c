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

# The fitted rows whose noise bears on each of some rows. This is a tuple of pytrees whose arrays
# have a first axis over the latter rows. The tuple is empty if no fitted row bears on them.
Given = tuple[Any, ...]
Residuals = Callable[[np.ndarray], np.ndarray]  # from fitted rows to their noise in sds: (m, S)


class Noise:
    """The interface of a noise model, and itself the model of independent noise.

    An instance describes the fitted rows. A subclass is registered under its `kind`.
    """

    kind: ClassVar[str] = "independent"  # in `correlation=`, and in a file
    families: ClassVar[Mapping[str, AbstractFamily]] = FAMILIES  # with any parameters that it adds
    values: Values = {}  # noqa: RUF012  (of the covariates that it needs)
    linked: np.ndarray | None = None  # for each row, another on whose noise its own depends

    def __init_subclass__(cls, kind: str) -> None:
        cls.kind, NOISES[kind] = kind, cls

    @classmethod
    def check(cls, family: AbstractFamily, modelled: Sequence[str]) -> None:
        """Refuse a family that cannot have this noise, or formulas that cannot go with it.

        `modelled` names the parameters, besides the mean, that have formulas.
        """

    @classmethod
    def read(
        cls, syntax: Any, columns: Columns, family: AbstractFamily, rows: Observations
    ) -> tuple["Noise", AbstractFamily]:
        """Return the noise model of the data, and the family with any parameters that it adds.

        `syntax` is the parsed `correlation=`, `columns` holds the frame's columns, and `rows` holds
        the observations.
        """
        return cls(), family

    def reordered(self, order: np.ndarray) -> "Noise":
        """Return the noise model of the same rows, taken in the given `order`."""
        return self

    def on_rows(self, columns: Columns) -> "Noise":
        """Return the same noise model for the rows of some other columns."""
        return self

    # Fitting

    def rescalings(self, usual: list[Rescaling]) -> list[Rescaling]:
        """Return the rescalings of the family's arguments: `usual`, with the noise's own set."""
        return usual

    def pilot(
        self, response: HostLikelihood, matrices: list[DesignMatrix], start: np.ndarray
    ) -> Plan[AdditivePilot]:
        """Return the pilot fit to `response` of the predictors whose designs are `matrices`.

        `start` is a guess at the auxiliary parameters.
        """
        return fit_pilot(response, matrices, start)

    def whitened(
        self, rows: Observations, matrix: DesignMatrix, auxiliary: np.ndarray
    ) -> tuple[Observations, DesignMatrix]:
        """Return a normal response and its design, transformed so that the noise is independent.

        `auxiliary` holds the values of the auxiliary parameters at which to transform them.
        """
        return rows, matrix

    def log_determinant(self, auxiliary: np.ndarray) -> float:
        """Return the log determinant of that whitening, less any constant."""
        return 0.0

    def arrays(self, rows: Observations, matrix: DesignMatrix, reference: np.ndarray) -> Any:
        """Return the arrays that `move` needs, which it finds as the target's `noise`.

        `rows` and `matrix` are the response and the mean's design, and `reference` holds
        coefficients near the posterior.
        """
        return None

    @staticmethod
    def move(
        rest: Move,
        likelihood: Likelihood,
        layout: PredictorLayout,
        stable: bool,
        free: Sequence[int],
    ) -> Move:
        """Return the move of a whole sweep, given `rest`, the moves that assume independent noise.

        `layout` is that of the mean's predictor, and `stable` asks for QR in place of Cholesky.
        `free` has the places of the auxiliary parameters that are not fixed.
        """
        return rest

    # Results

    def describe(self) -> list[str]:
        """Return the lines that describe this noise in a summary."""
        return []

    def given_past(self, data: Any) -> Given:
        """Return the fitted rows whose noise bears on each row of the new frame `data`."""
        return ()

    def given_neighbours(self, both_sides: bool) -> Given:
        """Return the other fitted rows whose noise bears on each fitted row.

        These are earlier rows, and later ones too if `both_sides` is true.
        """
        return ()

    def new_weights(self, given: Given, fitted: np.ndarray) -> np.ndarray | float:
        """Return the weights of new rows for which the user gives none.

        `given` is what `given_past` returns for those rows, and `fitted` holds the fitted weights.
        """
        return 1.0

    def conditional(self, marginal: Predictive, given: Given, residuals: Residuals) -> Predictive:
        """Return the `marginal` distribution of some responses, conditioned on other rows' noise.

        `given` says which fitted rows those are, and `residuals` returns their standardised noise.
        """
        return marginal

    def simulator(
        self, data: Any, given: Given, auxiliary: np.ndarray, residuals: Residuals, rng: Any
    ) -> Callable[[Predictive, slice], np.ndarray] | None:
        """Return a function that draws correlated responses, or None if the rows are independent.

        The function takes the marginal distribution of a slice of the rows of `data`, and that
        slice. It returns a response for each row and draw: (m, S). `given` and `residuals` are as
        in `conditional`, `auxiliary` has the parameters' draws, and `rng` is a NumPy generator.
        """
        return None

    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        """Return the noise model's fields for a file, which refers to a covariate by `number`."""
        return {}

    @classmethod
    def unpack(cls, fields: Fields, values: Values, family: AbstractFamily) -> "Noise":
        """Return the noise model in a file, from its `fields`, covariates and family."""
        return cls()


NOISES: dict[str, type[Noise]] = {Noise.kind: Noise}
