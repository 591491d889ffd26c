"""The part of a family that codes its response, from the user's column to an algorithm's units."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from jax import Array

from kmpjax.data.coding import Variable
from kmpjax.families.observations import Observations, Rescaling, Standardised
from kmpjax.formula.frame import Columns, Covariate, evaluate, numbers_in
from kmpjax.formula.syntax import Expression, Formula

Value = TypeVar("Value", np.ndarray, Array)


class ResponseCoding:
    """The coding of a response that may be any number. A family overrides what differs."""

    needs = "numbers"  # what `admits` asks of a response, in words
    for_fractions = ""  # advice for a response that is not whole
    discrete = False
    atoms: tuple[float, ...] = ()  # the ends of a continuous response that it can equal
    suggested = True  # whether an error may offer the family for a response that it admits
    sides: tuple[str, ...] = ("weights", "censored")  # the columns beside y that `gam` may be given
    left_side: str | None = None  # a function that names several columns, as `Surv(t, event)` does
    simulated_left_side = "`(y)`"  # of a formula for data that were simulated from a fit
    weights_divide_variance = False  # if not, they multiply the log likelihood

    def __init__(self, family: Any) -> None:
        self.family = family

    def arranged(self, formula: Formula) -> Formula:
        """Return a formula whose left side is in the order that the family reads, or refuse it."""
        return formula

    def read(self, expression: Expression, columns: Columns) -> Covariate:
        """Return the response as a covariate, from the formula's left side and the data."""
        column = evaluate(expression, columns)
        if column.kind == "text" and len(Variable.of(column, "z").levels) == 2:
            raise ValueError(
                f"{column.name} holds two labels, such as {column.values[0]!r}, and the "
                f'{self.family.name} family needs numbers. Use family="binomial".'
            )
        numbers_in(column)
        return Covariate.of(expression, columns, numeric=True)

    def admits(self, y: np.ndarray, trials: Any) -> np.ndarray:
        """Return a mask of the responses that the family can produce, given their trials."""
        return np.ones(y.shape, bool)

    def refuse(self, rows: Observations, name: str) -> None:
        """Refuse the response `name` if the family has a better error for it than the usual one."""

    def impossible(self, rows: Observations) -> np.ndarray:
        """Return a mask of the censored rows that say y lies past an end of its range."""
        step = rows.censored * (not self.family.includes_limits)
        beyond = rows.y + step if self.discrete else np.nextafter(rows.y, rows.y + step)
        return (rows.censored != 0) & ~self.admits(beyond, rows.trials)

    def repeats(self, weights: np.ndarray) -> np.ndarray:
        """Return how many identical observations each row stands for, given the rows' weights."""
        return np.ones_like(weights) if self.weights_divide_variance else weights

    def standardise(self, rows: Observations, offset: np.ndarray) -> Standardised:
        """Return the rows and eta's offset in an algorithm's units, with the rescalings back."""
        return Standardised(rows, offset, [Rescaling()] * len(self.family.arguments))

    def unstandardise(self, constants: list[Value], rescalings: Sequence[Rescaling]) -> list[Value]:
        """Return each argument, or the intercept of its formula, in the user's units.

        `constants` holds those values in an algorithm's units. The user's priors are applied
        through this map too, with no Jacobian, so it may only shift an argument that has no
        formula.
        """
        return [r.centre + r.factor * value for value, r in zip(constants, rescalings, strict=True)]

    def identified(self, constants: list[np.ndarray]) -> tuple[Any, list[np.ndarray]]:
        """Return the family and the draws of `constants`, moved to the origin that users expect.

        `constants` holds the draws of each argument, or of the intercept of its formula.
        """
        return self.family, constants

    @property
    def levels(self) -> np.ndarray:
        """The user's own level for each of the family's `outcomes`."""
        return np.array(list(self.family.outcomes), object)

    def as_given(self, y: np.ndarray) -> np.ndarray:
        """Return simulated responses with any codes replaced by the user's own levels."""
        return y

    def as_observed(
        self, y: np.ndarray, fitted: Observations, rng: np.random.Generator, rows: Observations
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return responses simulated at `rows`, censored as the `fitted` were, and their sides.

        Each limit is drawn from the Kaplan-Meier estimate of the limits on its side.
        """
        sides = np.zeros(y.shape)
        for side in (side for side in (1, -1) if (fitted.censored == side).any()):
            order = np.lexsort([fitted.censored == side, side * fitted.y])
            hazards = (fitted.censored[order] == side) / np.arange(len(order), 0, -1)
            places = np.searchsorted(1 - np.cumprod(1 - hazards), rng.random(y.shape))
            limits = np.r_[side * fitted.y[order], np.inf][places]
            beyond = (side * y > limits) | (self.family.includes_limits & (side * y == limits))
            y, sides = side * np.minimum(side * y, limits), np.where(beyond, side, sides)
        return y, sides

    def simulated_columns(self, y: np.ndarray, sides: Any, rows: Observations) -> dict[str, Any]:
        """Return the columns that `simulated_left_side` names, from what `as_observed` gave."""
        return {"(y)": y}

    def exported(self, y: np.ndarray) -> np.ndarray:
        """Return responses with the dtype that other libraries expect, such as integer counts."""
        return y.astype(np.int64) if self.discrete else y

    def describe(self, response: Covariate, rows: Observations) -> str:
        """Return the family's description for a summary, given the response that was fitted."""
        return f"{self.family.name} family, {self.family.arguments[0].link.name} link"

    def describe_censoring(self, rows: Observations) -> str:
        """Return the words that follow `describe` in a summary if some rows are censored."""
        where = "at or beyond" if self.family.includes_limits else "beyond"
        count, limits = np.count_nonzero(rows.censored), f", {where} their limits" * self.discrete
        return f"; {count} rows are censored{limits}" * bool(count)


class CountCoding(ResponseCoding):
    """The coding of a response that is a count."""

    needs, discrete = "whole numbers of at least 0", True
    for_fractions = "If it is a rate, fit the count, with the term offset(log(exposure))."

    def admits(self, y: np.ndarray, trials: Any) -> np.ndarray:
        return (y >= 0) & (y % 1 == 0)
