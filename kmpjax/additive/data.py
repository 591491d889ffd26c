"""Check and code the data of an additive model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kmpjax.data import limits
from kmpjax.data.coding import Variable, check_numeric, read_weights
from kmpjax.data.columns import Column, Table, check_aligned, is_number, single
from kmpjax.data.containers import read
from kmpjax.data.dataset import usable
from kmpjax.families.base import Likelihood, Observations
from kmpjax.formula.frame import Covariate, Frame, evaluate, numbers_in
from kmpjax.formula.syntax import Formula, error_at
from kmpjax.terms import identifiability
from kmpjax.terms.predictor import Outline, outline


class Response(NamedTuple):
    """How the response, its weights and its trials are found in a frame."""

    covariate: Covariate  # with two levels if y has labels, and then the second is the event
    weights: str | None = None  # a column's name
    trials: str | None = None
    needs_trials: bool = False


class AdditiveData(NamedTuple):
    """The rows that count, in the user's order."""

    response: Response
    rows: Observations
    outlines: tuple[Outline, ...]  # of the mean, and of sigma if it has a formula


def side_tables(frame: Frame, given: Mapping[str, Any]) -> dict[str, Table]:
    """The weights and the trials, each given as a column's name, as values, or as one number."""
    tables, rows = {}, frame.table([]).rows
    for role, value in given.items():
        if isinstance(value, str):
            tables[role] = frame.table([value])._replace(role=role)
        elif value is not None:
            tables[role] = read(np.full(rows, value) if is_number(value) else value, role)
    check_aligned([frame.table([]), *tables.values()])
    for table in tables.values():
        check_numeric(table)
    return tables


def weights_and_trials(tables: Mapping[str, Table], n: int) -> tuple[np.ndarray, np.ndarray]:
    weights = read_weights(tables["weights"]) if "weights" in tables else np.ones(n)
    trials = single(tables["trials"]).values if "trials" in tables else np.ones(n)
    if (bad := (trials < 0) | (trials % 1 != 0)).any():
        raise ValueError(f"trials must be whole numbers of at least 0, not {trials[bad][0]:g}.")
    return weights.copy(), trials.copy()


def _response(formula: Formula, columns: Mapping[str, Column], family: Likelihood) -> Covariate:
    assert formula.response is not None
    column = evaluate(formula.response, columns)
    labelled = column.kind == "text" or column.levels is not None
    if family.name != "binomial" or not labelled:
        if labelled and len(Variable.of(column, "z").levels) == 2 and column.kind == "text":
            raise ValueError(
                f"{column.name} holds two labels, such as {column.values[0]!r}, and the "
                f'{family.name} family needs numbers. Use family="binomial".'
            )
        numbers_in(column)
        return Covariate.of(formula.response, columns, numeric=True)
    found = Covariate.of(formula.response, columns)
    if len(found.levels) != 2:
        raise ValueError(
            f"The binomial family needs two labels, but {column.name} has {len(found.levels)}: "
            f"{list(found.levels[:5])}. Fit one against the rest."
        )
    return found


def _check_size(found: Outline, n: int, family: Likelihood) -> None:
    predictor = found.predictor
    count = sum(term.size for term in predictor.linear) + len(predictor.random)
    count += sum(6 ** len(term.margins) for term in predictor.smooths)
    limits.check_values(n * count, "The design", "Use fewer rows or terms.")
    for term in predictor.random:
        if family.located and term.size == n:
            raise ValueError(
                f"{term.name} has a level for each row, so it cannot be told apart from the noise."
            )


def prepare(
    formulas: list[Formula], data: Any, family: Likelihood, missing: str, **sides: Any
) -> AdditiveData:
    """Read the columns that the formulas use. `sides` are the weights and the trials."""
    frame = Frame(data)
    for formula in formulas:
        for name in formula.columns:
            if name.name not in frame.names:
                raise error_at(formula.text, name.place, frame.lacks(name.name))
    limits.check_count(frame.rows, limits.MOST_ADDITIVE_ROWS, "rows", "Use a subsample.")
    tables = {"data": frame.table(name.name for each in formulas for name in each.columns)}
    tables = usable(tables | side_tables(frame, sides), missing)
    columns = {column.name: column for column in tables["data"].columns}

    covariate = _response(formulas[0], columns, family)
    y = covariate.encode(columns).astype(float)
    rows = Observations(y, *weights_and_trials(tables, len(y)))
    family.check(y, rows.trials, covariate.text)
    outlines = tuple(outline(formula, columns) for formula in formulas)
    for found in outlines:
        if any(each.expression == covariate.expression for each in found.values):
            raise ValueError(f"{covariate.text} is the response, so it cannot also be a term.")
        _check_size(found, len(y), family)
        identifiability.check(found.predictor, found.values)
    named = {role: value for role, value in sides.items() if isinstance(value, str)}
    return AdditiveData(
        Response(covariate, **named, needs_trials=bool((rows.trials != 1).any())), rows, outlines
    )
