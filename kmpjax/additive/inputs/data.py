"""Check the formulas of an additive model, and code its data."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from kmpjax.additive.ar1.series import Series
from kmpjax.additive.inputs.priors import Priors
from kmpjax.data import limits
from kmpjax.data.coding import check_numeric, read_weights
from kmpjax.data.columns import Column, Table, check_aligned, is_number, single
from kmpjax.data.containers import read
from kmpjax.data.dataset import usable
from kmpjax.data.levels import factorise
from kmpjax.families.base import AbstractFamily, Observations
from kmpjax.families.likelihood import Likelihood
from kmpjax.formula.frame import Columns, Covariate, Frame, Values, evaluate
from kmpjax.formula.parser import parse_correlation
from kmpjax.formula.syntax import Correlation, Expression, Formula, Place, columns_of
from kmpjax.terms.predictor import Predictor, check_identified, expand, parse

SIDES = ("weights", "trials", "censored")  # the columns beside y
_BY_CHANCE = 1e-9  # the chance below which a pattern in the responses is no accident
_CENSORED = {"none": 0.0, "right": 1.0, "left": -1.0, "false": 0.0, "true": 1.0}


class Specification(NamedTuple):
    """A model, before it has any data."""

    likelihood: Likelihood
    names: tuple[str, ...]  # of the predictors. The mean's is empty.
    formulas: tuple[Formula, ...]
    correlation: Correlation | None
    priors: Priors

    @classmethod
    def of(
        cls,
        formula: Any,
        family: AbstractFamily,
        sigma: Any = None,
        formulas: Any = None,
        frame: Frame | None = None,
        reserved: Collection[str] = (),
        correlation: Any = None,
        priors: Priors | None = None,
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
        if correlation is not None:
            family.correlated(True)  # which most families refuse
            if len(modelled) > 1:
                raise ValueError(
                    f"correlation cannot go with a formula for {names[1]}. Give known differences "
                    "in the noise's size as weights."
                )
            correlation = parse_correlation(correlation, frame.names if frame else None)
        return cls(Likelihood(family, modelled), names, parsed, correlation, priors or Priors())

    @property
    def texts(self) -> list[Formula | Correlation]:
        """All that names columns."""
        return [*self.formulas, *[self.correlation] * bool(self.correlation)]  # type: ignore[list-item]

    def prefix(self, k: int) -> str:
        """What the names in predictor k begin with."""
        return f"{self.names[k]}:" if k else ""


class Response(NamedTuple):
    """How the response, its weights and its trials are found in a frame."""

    covariate: Covariate  # with levels if y has labels
    weights: str | None = None  # a column's name
    trials: str | None = None
    needs_trials: bool = False
    censored: str | None = None
    total: Expression | None = None  # the trials, where the formula gives them


class AdditiveData(NamedTuple):
    """The rows that count, in the user's order."""

    specification: Specification
    response: Response
    rows: Observations
    predictors: tuple[Predictor, ...]
    values: Values  # of the covariates, and of the numeric columns within them
    positions: np.ndarray  # of the rows, in the user's frame
    series: Series | None


def side_tables(frame: Frame, given: Mapping[str, Any]) -> dict[str, Table]:
    """The columns beside y, each given as a column's name, as values, or as one number."""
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
    """Numbers are refused, since R's 1 means an event that was seen, and others' the opposite."""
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
    n = len(y)
    weights = read_weights(tables["weights"]) if "weights" in tables else np.ones(n)
    trials = single(tables["trials"]).values if "trials" in tables else np.ones(n)
    if (bad := (trials < 0) | (trials % 1 != 0)).any():
        raise ValueError(f"trials must be whole numbers of at least 0, not {trials[bad][0]:g}.")
    censored = _censoring(single(tables["censored"])) if "censored" in tables else np.zeros(n)
    return Observations(y, weights.copy(), trials.copy(), censored)


def with_transformed_sides(
    rows: Observations, response: Covariate, columns: Columns
) -> Observations:
    """Return the rows with the sides of their censoring swapped, if the response's transform falls.

    The user's sides are those of the response's first column.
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


def _check_varies_within_groups(
    y: np.ndarray, name: str, predictor: Predictor, values: Values
) -> None:
    """Refuse a response that belongs to the groups of a random term, and is repeated on their rows.

    A discrete one may be constant within small groups by chance.
    """
    for term in predictor.terms:
        if not term.groups or (group := term.partition(values)) is None:
            continue
        sizes, one = np.bincount(group), np.empty(group.max() + 1)
        one[group] = y
        if (one[group] != y).any():
            continue
        log_shares = np.log(np.unique(y, return_counts=True)[1] / len(y))
        distinct, counts = np.unique(sizes, return_counts=True)
        if counts @ logsumexp(np.outer(distinct, log_shares), axis=1) < np.log(_BY_CHANCE):
            raise ValueError(
                f"{name} is constant within each group of {term.name}, so it is the group's and "
                f"not the row's, and the data hold only {len(sizes)} responses. Fit one row for "
                "each group, without that term."
            )


def _matched_priors(specification: Specification, predictors: list[Predictor]) -> Priors:
    family, modelled = specification.likelihood
    linear, sds = [], []
    for k, (i, (terms, _)) in enumerate(zip(modelled, predictors, strict=True)):
        names = ["intercept"] * (not family.arguments[i].coupled)
        names += [name for term in terms for name in term.fixed_names]
        linear += [specification.prefix(k) + name for name in names]
        sds += [specification.prefix(k) + name for term in terms for name in term.sd_names]
    own = [name for i, name in enumerate(family.parameters, 1) if i not in modelled]
    return specification.priors.matched(linear, sds, own)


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
    """Read the columns that the formulas use. `sides` are those beside y."""
    family, formulas, frame = specification.likelihood.family, specification.formulas, Frame(data)
    family.check_sides(sides)
    for text in specification.texts:
        for name in text.columns:
            if name.name not in frame.names:
                raise Place(text.text, name.place).error(frame.lacks(name.name))
    limits.check_count(frame.rows, limits.MOST_ADDITIVE_ROWS, "rows", "Use a subsample.")
    tables = {
        "data": frame.table(name.name for text in specification.texts for name in text.columns)
    }
    tables, kept = usable(tables | side_tables(frame, sides), missing)
    columns = {column.name: column for column in tables["data"].columns}

    assert formulas[0].response is not None
    covariate = family.read_response(formulas[0].response, columns)
    y = covariate.encode(columns).astype(float)
    if total := formulas[0].trials:
        if "trials" in tables or "trials" not in family.sides:
            raise ValueError(f'{total.text} needs family="binomial", and no trials= beside it.')
        tables["trials"] = read(evaluate(total, columns).values, "trials")
    rows = with_transformed_sides(observations(y, tables), covariate, columns)
    family.check(rows, covariate.text)
    series, times = None, dict[Covariate, np.ndarray]()
    if specification.correlation:
        if rows.censored.any():
            raise ValueError("correlation cannot go with censored rows. Use (1 | subject).")
        series, times = Series.of(specification.correlation, columns)
        family = series.correlated(family, times)
    family = family.suited_to(covariate, rows, modelled := specification.likelihood.modelled)
    specification = specification._replace(likelihood=Likelihood(family, modelled))

    predictors, values = [], dict[Covariate, np.ndarray]()
    known_noise = "sigma" in specification.priors
    for formula in formulas:
        predictor, used = expand(formula, columns, family, formulas, known_noise)
        if any(other.expression == covariate.expression for other in used):
            raise ValueError(f"{covariate.text} is the response, so it cannot also be a term.")
        entries = len(y) * sum(term.entries for term in predictor.terms)
        limits.check_values(entries, "The design", "Use fewer rows or terms.")
        check_identified(predictor.terms, used)
        predictors.append(predictor)
        values |= used
    if not known_noise:
        _check_varies_within_groups(y, covariate.text, predictors[0], values)
    for offset in predictors[0].offsets:
        family.warn_of_offset(rows, values[offset], offset.text)
    named = {role: value for role, value in sides.items() if isinstance(value, str)}
    response = Response(
        covariate, **named, needs_trials=bool((rows.trials != 1).any()), total=total
    )
    specification = specification._replace(priors=_matched_priors(specification, predictors))
    values |= {**_inner_columns(values, columns), **times}
    positions = np.flatnonzero(kept)
    return AdditiveData(specification, response, rows, tuple(predictors), values, positions, series)
