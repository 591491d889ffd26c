"""Read an additive model's response from a frame, with its weights, trials and censoring."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kmpjax.data.coding import check_numeric, read_weights
from kmpjax.data.columns import Column, Table, check_aligned, is_number, single
from kmpjax.data.containers import read
from kmpjax.data.levels import factorise
from kmpjax.families.base import AbstractFamily
from kmpjax.families.observations import Observations
from kmpjax.families.refusals import check_response
from kmpjax.formula.frame import Columns, Covariate, Frame
from kmpjax.formula.syntax import Expression

SIDES = ("weights", "trials", "censored")  # the columns beside y
_CENSORED = {"none": 0.0, "right": 1.0, "left": -1.0, "false": 0.0, "true": 1.0}


def side_tables(frame: Frame, given: Mapping[str, Any]) -> dict[str, Table]:
    """Return a table for each of the weights, trials and censoring that is given, by its role.

    Each may be given as a column's name, as values, or as one number.
    """
    tables, rows = {}, frame.table([]).rows
    for role, value in given.items():
        if isinstance(value, str):
            tables[role] = frame.table([value])._replace(role=role)
        elif value is not None:
            tables[role] = read(np.full(rows, value) if is_number(value) else value, role)
    check_aligned([frame.table([]), *tables.values()])
    for role, table in tables.items():
        if role != "censored":
            check_numeric(table)
    return tables


def _censoring(column: Column) -> np.ndarray:
    """Return each row's censoring, coded as 1 for right, -1 for left and 0 for none.

    Numbers are refused, since 1 means an observed event in R, and the opposite in other software.
    """
    if column.logical:
        return 1.0 * column.values
    labels, places = factorise(column)
    if unknown := [label for label in labels if label.strip().lower() not in _CENSORED]:
        raise ValueError(
            'censored must hold "left", "right" or "none", or Booleans that are True where the '
            f"response lies above y, but it holds {unknown[0]!r}. For a status of 0 and 1, "
            "compare it with the value that means censored."
        )
    return np.array([_CENSORED[label.strip().lower()] for label in labels])[places]


def observations(y: np.ndarray, tables: Mapping[str, Table]) -> Observations:
    """Return the observations of y, with the weights, trials and censoring in `tables`."""
    n = len(y)
    weights = read_weights(tables["weights"]) if "weights" in tables else np.ones(n)
    trials = single(tables["trials"]).values if "trials" in tables else np.ones(n)
    if (bad := (trials < 0) | (trials % 1 != 0)).any():
        raise ValueError(f"trials must be whole numbers of at least 0, not {trials[bad][0]:g}.")
    censored = _censoring(single(tables["censored"])) if "censored" in tables else np.zeros(n)
    return Observations(y, weights.copy(), trials.copy(), censored)


def _with_transformed_sides(
    rows: Observations, response: Covariate, columns: Columns
) -> Observations:
    """Return the rows, with left and right censoring swapped if the response's transform falls.

    The user's sides of censoring refer to the first column in the response's expression.
    """
    if not rows.censored.any():
        return rows
    first, *others = dict.fromkeys(response.columns)
    slopes = response.slope(columns, first, len(rows.y))
    falls = bool((slopes < 0).any())
    if falls and (others or (slopes > 0).any()):
        raise ValueError(
            f"{response.text} does not simply rise or fall with one column, so the sides in "
            "censored are ambiguous. Compute it as a column, and give the sides of that."
        )
    return rows._replace(censored=-rows.censored) if falls else rows


class Response(NamedTuple):
    """The recipe by which a response, its weights, trials and censoring are read from a frame."""

    covariate: Covariate  # with levels if y has labels
    beside: tuple[Covariate, ...] = ()  # any further arguments of the formula's left side
    total: Expression | None = None  # the trials, where the formula gives them
    needs_trials: bool = False
    weights: str | None = None  # a column's name
    trials: str | None = None
    censored: str | None = None

    @property
    def columns(self) -> list[str]:
        """The names of the columns that `observed` reads."""
        return [name for each in (self.covariate, *self.beside) for name in each.columns]

    def observed(
        self, family: AbstractFamily, rows: Observations, columns: Columns
    ) -> Observations:
        """Return `rows` with the response read from `columns` and checked by the family."""
        y, *beside = (c.encode(columns).astype(float) for c in (self.covariate, *self.beside))
        rows = _with_transformed_sides(
            rows._replace(y=y, beside=(*beside,)), self.covariate, columns
        )
        check_response(family, rows, self.covariate.text)
        return rows
