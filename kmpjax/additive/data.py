"""Check the formulas of an additive model, and code its data."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from kmpjax.data import limits
from kmpjax.data.coding import check_numeric, read_weights
from kmpjax.data.columns import Table, check_aligned, is_number, single
from kmpjax.data.containers import read
from kmpjax.data.dataset import usable
from kmpjax.families.base import AbstractFamily, Observations
from kmpjax.families.likelihood import Likelihood
from kmpjax.formula.frame import Columns, Covariate, Frame, Values, evaluate
from kmpjax.formula.syntax import Expression, Formula, Place, columns_of
from kmpjax.terms.predictor import Predictor, check_identified, expand, parse


class Specification(NamedTuple):
    """A model, before it has any data."""

    likelihood: Likelihood
    names: tuple[str, ...]  # of the predictors. The mean's is empty.
    formulas: tuple[Formula, ...]

    @classmethod
    def of(
        cls,
        formula: Any,
        family: AbstractFamily,
        sigma: Any = None,
        formulas: Any = None,
        frame: Frame | None = None,
        reserved: Collection[str] = (),
    ) -> "Specification":
        """A dot in a formula stands for the frame's columns that are not `reserved`."""
        if not isinstance(formulas, Mapping | None):
            raise TypeError(
                f'formulas must be a dictionary, such as {{"sigma": "~ s(x)"}}, not {formulas!r}.'
            )
        numbers = {"sigma": family.sigma} | {name: i for i, name in enumerate(family.parameters, 1)}
        asked = [(name, numbers.get(name), text) for name, text in (formulas or {}).items()]
        asked += [("sigma", family.sigma, sigma)]
        predictors = {0: ("", first := parse(formula, True, frame, reserved))}
        reserved = [
            *reserved,
            *(name.name for name in first._replace(terms=(), offsets=()).columns),
        ]
        for name, number, text in asked:
            if text is None:
                continue
            if number is None:
                others = (
                    f"formulas= takes {list(family.parameters)}"
                    if family.parameters
                    else "It has only a mean"
                )
                raise ValueError(
                    f"The {family.name} family has no {name} to give a formula to. {others}."
                )
            if number in predictors:
                raise ValueError(
                    f"{name} is given two formulas. Use sigma= or formulas=, not both."
                )
            predictors[number] = name, parse(text, False, frame, reserved)
        modelled = tuple(sorted(predictors))
        names, parsed = zip(*map(predictors.__getitem__, modelled), strict=True)
        return cls(Likelihood(family, modelled), names, parsed)


class Response(NamedTuple):
    """How the response, its weights and its trials are found in a frame."""

    covariate: Covariate  # with levels if y has labels
    weights: str | None = None  # a column's name
    trials: str | None = None
    needs_trials: bool = False
    total: Expression | None = None  # the trials, where the formula gives them


class AdditiveData(NamedTuple):
    """The rows that count, in the user's order."""

    specification: Specification
    response: Response
    rows: Observations
    predictors: tuple[Predictor, ...]
    values: Values  # of the covariates, and of the numeric columns within them
    positions: np.ndarray  # of the rows, in the user's frame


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


def _inner_columns(covariates: Collection[Covariate], columns: Columns) -> Values:
    """The numbers within transforms, along which a fit can be asked for slopes and plots."""
    names = (name for c in covariates if not c.levels for name in columns_of(c.expression))
    inner = (
        Covariate.of(name, columns, True) for name in names if columns[name.name].kind == "number"
    )
    return {c: c.encode(columns).copy() for c in inner if c not in covariates}


def prepare(
    specification: Specification, data: Any, missing: str = "raise", **sides: Any
) -> AdditiveData:
    """Read the columns that the formulas use. `sides` are the weights and the trials."""
    family, formulas, frame = specification.likelihood.family, specification.formulas, Frame(data)
    family.check_sides(sides)
    for formula in formulas:
        for name in formula.columns:
            if name.name not in frame.names:
                raise Place(formula.text, name.place).error(frame.lacks(name.name))
    limits.check_count(frame.rows, limits.MOST_ADDITIVE_ROWS, "rows", "Use a subsample.")
    tables = {"data": frame.table(name.name for formula in formulas for name in formula.columns)}
    tables, kept = usable(tables | side_tables(frame, sides), missing)
    columns = {column.name: column for column in tables["data"].columns}

    assert formulas[0].response is not None
    covariate = family.read_response(formulas[0].response, columns)
    y = covariate.encode(columns).astype(float)
    if total := formulas[0].trials:
        if "trials" in tables or "trials" not in family.sides:
            raise ValueError(f'{total.text} needs family="binomial", and no trials= beside it.')
        tables["trials"] = read(evaluate(total, columns).values, "trials")
    rows = Observations(y, *weights_and_trials(tables, len(y)))
    family.check(rows, covariate.text)

    predictors, values = [], dict[Covariate, np.ndarray]()
    for formula in formulas:
        predictor, used = expand(formula, columns, family, formulas)
        if any(other.expression == covariate.expression for other in used):
            raise ValueError(f"{covariate.text} is the response, so it cannot also be a term.")
        entries = len(y) * sum(term.entries for term in predictor.terms)
        limits.check_values(entries, "The design", "Use fewer rows or terms.")
        check_identified(predictor.terms, used)
        predictors.append(predictor)
        values |= used
    for offset in predictors[0].offsets:
        family.warn_of_offset(rows, values[offset], offset.text)
    named = {role: value for role, value in sides.items() if isinstance(value, str)}
    response = Response(
        covariate, **named, needs_trials=bool((rows.trials != 1).any()), total=total
    )
    values |= _inner_columns(values, columns)
    positions = np.flatnonzero(kept)
    return AdditiveData(specification, response, rows, tuple(predictors), values, positions)
