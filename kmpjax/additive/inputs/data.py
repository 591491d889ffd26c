"""Check and code the data of an additive model."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from kmpjax.additive.inputs.episodes import Episodes, at_time
from kmpjax.additive.inputs.priors import Priors
from kmpjax.additive.inputs.response import Response, observations, side_tables
from kmpjax.additive.inputs.specification import Specification
from kmpjax.additive.noise import Noise
from kmpjax.data import limits
from kmpjax.data.columns import Table
from kmpjax.data.containers import read
from kmpjax.data.dataset import usable
from kmpjax.families.likelihood import Likelihood
from kmpjax.families.observations import Observations
from kmpjax.families.refusals import check_sides, warn_of_offset
from kmpjax.formula.frame import Columns, Covariate, Frame, Values, evaluate, numbers_in
from kmpjax.formula.history import History
from kmpjax.formula.syntax import Call, Expression, Name, Place, columns_of, without_category
from kmpjax.terms.baseline import strata_of, with_baseline
from kmpjax.terms.predictor import Predictor, check_identified, expand
from kmpjax.terms.scope import Context

_BY_CHANCE = 1e-9  # the chance below which a pattern in the responses is no accident


class AdditiveData(NamedTuple):
    """A model's checked and coded data. The rows are those to be fitted, in the user's order."""

    likelihood: Likelihood
    names: tuple[str, ...]  # of the predictors. The mean's is empty.
    formulas: tuple[str, ...]
    priors: Priors
    response: Response
    rows: Observations
    predictors: tuple[Predictor, ...]
    values: Values  # of the covariates, and of the numeric columns within them
    positions: np.ndarray  # of the rows, in the user's frame
    noise: Noise
    source: tuple[Any, dict[str, Table]]  # that frame, and its tables at those rows by their roles
    remarks: tuple[str, ...] = ()  # for a summary
    # Where the rows above are episodes of lifetimes, the values and the responses of those.
    lifetimes: tuple[Values, Observations] | None = None

    def prefix(self, k: int) -> str:
        """Return the prefix of the names in predictor k, such as "sigma:". The mean has none."""
        return f"{self.names[k]}:" if self.names[k] else ""


def _check_varies_within_groups(
    y: np.ndarray, name: str, predictor: Predictor, values: Values
) -> None:
    """Refuse a response that is constant within each group of a random term.

    A discrete response may be constant within small groups by chance, and is then allowed.
    """
    for term in predictor.terms:
        if not term.is_random or (group := term.partition(values)) is None:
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


def _matched_priors(data: AdditiveData) -> Priors:
    family, modelled = data.likelihood
    linear, sds = [], []
    for k, (i, (terms, _)) in enumerate(zip(modelled, data.predictors, strict=True)):
        names = ["intercept"] * (not family.arguments[i].coupled)
        names += [name for term in terms for name in term.fixed_names]
        linear += [data.prefix(k) + name for name in names]
        sds += [data.prefix(k) + name for term in terms for name in term.sd_names]
    own = [name for i, name in enumerate(family.parameters, 1) if i not in modelled]
    return data.priors.matched(linear, sds, own)


def _inner_columns(covariates: Collection[Covariate], columns: Columns) -> Values:
    """Return the values of the numeric columns inside transforms, such as x in log(x).

    A fit holds these so that it can be asked for slopes and plots along them.
    """
    plain = (c for c in covariates if not c.levels and c.variable.kind != "columns")
    names = (name for c in plain for name in columns_of(c.expression))
    inner = (
        Covariate.of(name, columns, True) for name in names if columns[name.name].kind == "number"
    )
    return {c: c.encode(columns).copy() for c in inner if c not in covariates}


def _numeric(expression: Expression, columns: Columns) -> Covariate:
    numbers_in(evaluate(expression, columns))
    return Covariate.of(expression, columns, numeric=True)


def _usable(
    specification: Specification, frame: Frame, sides: dict[str, Table], missing: str
) -> tuple[dict[str, Table], np.ndarray, dict[Call, History], list[str]]:
    """Return the tables at the rows that can be fitted, a mask of those, any lags, and remarks."""
    table = frame.table(name.name for text in specification.texts for name in text.columns)
    tables, kept = usable({"data": table} | sides, missing)
    calls = [call for formula in specification.formulas.values() for call in formula.lags]
    if not calls:
        return tables, kept, {}, []
    limits.check_values(
        frame.rows * sum(History.of(c).steps for c in calls), "The lags", "Use fewer."
    )
    lags, lacking, histories = zip(*(History.of(call).read(frame) for call in calls), strict=True)
    whole = kept & ~np.any(lacking, axis=0)
    if whole.sum() < limits.LEAST_ROWS:
        raise ValueError(
            f"Only {whole.sum()} of {kept.sum()} rows have the whole history of "
            f"{', '.join(call.text for call in calls)}. Use fewer steps, or fill the gaps in time."
        )
    tables = {role: own.select(whole[kept]) for role, own in tables.items()}
    added = [column.select(whole) for columns in lags for column in columns]
    tables["data"] = tables["data"]._replace(columns=tables["data"].columns + added)
    count = kept.sum() - whole.sum()
    remarks = [f"{count} rows lack the history of a lag, and are left out."] * bool(count)
    return tables, whole, dict(zip(calls, histories, strict=True)), remarks


def _lifetimes(
    data: AdditiveData, columns: Columns, rows: Observations, strata: Any
) -> AdditiveData:
    """Return episodes' data with their lifetimes added, and with the baseline's terms named."""
    family, terms = data.likelihood.family, data.predictors[0].terms
    timeline = family.timeline
    assert timeline is not None
    own = Name(timeline.column, ""), strata
    baseline = [t.name for t in terms if all(c.expression in own for c in t.covariates)]
    for timed in (c for c in data.values if timeline.column in c.columns):
        if timed.levels or any(columns[name].kind != "number" for name in timed.columns):
            raise ValueError(
                f"{timed.text} changes with time, so it must be a function of numbers."
            )
    values = {c: c.encode(columns).copy() for c in data.values}
    likelihood = data.likelihood._replace(family=family.changed(baseline=tuple(baseline)))
    return data._replace(likelihood=likelihood, lifetimes=(values, rows))


def prepare(
    specification: Specification, data: Any, missing: str = "raise", **sides: Any
) -> AdditiveData:
    """Return the checked and coded data of a model, from the columns that its formulas use.

    `sides` holds the columns that go with the response: `weights`, `trials` and `censored`.
    """
    family, mean, frame = specification.family, specification.formulas[""], Frame(data)
    check_sides(family, sides)
    for text in specification.texts:
        for name in text.columns:
            if name.name not in frame.names:
                raise Place(text.text, name.place).error(frame.lacks(name.name))
    limits.check_count(frame.rows, limits.MOST_ADDITIVE_ROWS, "rows", "Use a subsample.")
    tables, kept, histories, remarks = _usable(
        specification, frame, side_tables(frame, sides), missing
    )
    columns: Columns = {column.name: column for column in tables["data"].columns}

    assert mean.response is not None
    covariate = family.coding.read(mean.response, columns)
    if total := mean.trials:
        if "trials" in tables or "trials" not in family.coding.sides:
            raise ValueError(f'{total.text} needs family="binomial", and no trials= beside it.')
        tables["trials"] = read(evaluate(total, columns).values, "trials")
    named = {role: value for role, value in sides.items() if isinstance(value, str)}
    beside = tuple(_numeric(each, columns) for each in mean.beside)
    rows = observations(np.zeros(kept.sum()), tables)
    response = Response(covariate, beside, total, bool((rows.trials != 1).any()), **named)
    rows = response.observed(family, rows, columns)
    noise, family = specification.noise.read(specification.correlation, columns, family, rows)
    family = family.suited_to(covariate, rows, specification.formulas)
    names, formulas = zip(*(bound := specification.bound(family)).values(), strict=True)
    whole = columns, rows
    if timeline := family.timeline:
        whole = at_time(columns, timeline, rows.y), rows
        columns, rows = Episodes.of(timeline, rows, columns, strata_of(mean))
        formulas = (with_baseline(mean, timeline.column),)

    predictors, values = [], dict[Covariate, np.ndarray]()
    priors = specification.priors
    context = Context(columns, family, formulas, "sigma" in priors, specification.graphs, histories)
    for formula in formulas:
        predictor, used = expand(formula, context)
        if not timeline and without_category(covariate.expression) in (
            without_category(c.expression) for c in used
        ):
            raise ValueError(f"{covariate.text} is the response, so it cannot also be a term.")
        entries = len(rows.y) * sum(term.entries for term in predictor.terms)
        limits.check_values(entries, "The design", "Use fewer rows or terms.")
        check_identified(predictor.terms, used)
        predictors.append(predictor)
        values |= used
    if not (context.known_noise or timeline):
        _check_varies_within_groups(rows.y, covariate.text, predictors[0], values)
    for offset in predictors[0].offsets * (not timeline):
        warn_of_offset(family, rows, values[offset], offset.text)
    values |= {**_inner_columns(values, columns), **noise.values}
    model = Likelihood(family, tuple(bound)), names, tuple(f.text for f in formulas), priors
    coded = AdditiveData(
        *model, response, rows, (*predictors,), values, np.flatnonzero(kept), noise, (data, tables)
    )
    coded = _lifetimes(coded, *whole, strata_of(mean)) if timeline else coded
    return coded._replace(priors=_matched_priors(coded), remarks=tuple(remarks))
