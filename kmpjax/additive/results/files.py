"""An additive model to and from the fields and arrays of a file. See docs/files.md."""

from typing import Any

from kmpjax.additive.ar1.series import Series
from kmpjax.additive.draws.sample import AdditiveSample, PredictorSample
from kmpjax.additive.inputs.data import Response
from kmpjax.additive.results.covariates import Covariates
from kmpjax.additive.results.fitted import Cases, Fitted
from kmpjax.families.base import Observations, saved_family
from kmpjax.families.likelihood import Likelihood
from kmpjax.formula.frame import Covariate
from kmpjax.formula.syntax import Call, Expression, Label, Name, Number
from kmpjax.results.fields import pack_variable, unpack_variable
from kmpjax.results.storage import Arrays, Fields
from kmpjax.terms.base import KINDS
from kmpjax.terms.part import TermDraws
from kmpjax.terms.predictor import Predictor

# In the order of the named tuples that they fill.
_ROWS = ("y", "weights", "trials", "censored")
_RESPONSE = ("weights", "trials", "needs_trials", "censored")


def _pack_expression(node: Expression) -> Fields:
    if isinstance(node, Call):
        fields: Fields = {
            "function": node.function,
            "operands": list(map(_pack_expression, node.operands)),
        }
    else:
        key = (
            "column" if isinstance(node, Name) else "label" if isinstance(node, Label) else "number"
        )
        fields = {key: node.name if isinstance(node, Name) else node.value}
    return fields | {"text": node.text}


def _unpack_expression(saved: Fields) -> Expression:
    if "function" in saved:  # only ever a key of a fixed table
        return Call(
            saved["function"], tuple(map(_unpack_expression, saved["operands"])), saved["text"]
        )
    if "column" in saved:
        return Name(saved["column"], saved["text"])
    if "label" in saved:
        return Label(str(saved["label"]), saved["text"])
    return Number(float(saved["number"]), saved["text"])


def pack(fitted: Fitted) -> tuple[Fields, Arrays]:
    (at, rows, _), sample, family, series = (
        fitted.cases,
        fitted.sample,
        fitted.family,
        fitted.series,
    )
    covariates, total = [*at.values, fitted.response.covariate], fitted.response.total
    fields = {
        "formulas": fitted.formulas,
        "family": family.name,
        "family_values": family.fingerprint(),
        "family_options": family.options,
        "series": series
        and {
            "covariates": list(map(covariates.index, series.covariates)),
            "spacing": series.spacing,
            "unit": series.unit,
            "grain": series.grain,
        },
        "remarks": sample.remarks,
        "subchain_draws": sample.subchain_draws,
        "fixed": sample.fixed,
        "dtype": fitted.dtype,
        "covariates": [
            {"expression": _pack_expression(expression)} | pack_variable(variable)
            for expression, variable in covariates
        ],
        "response": dict(zip(_RESPONSE, fitted.response[1:-1], strict=True))
        | {"total": total and _pack_expression(total)},
        "predictors": [
            {
                "name": name,
                "argument": argument,
                "terms": [{"kind": term.kind} | term.pack(covariates.index) for term in terms],
                "offsets": list(map(covariates.index, offsets)),
            }
            for argument, (name, (terms, offsets), _, _) in zip(
                sample.likelihood.modelled, sample.predictors, strict=True
            )
        ],
    }
    arrays = {f"data/{i}": values for i, values in enumerate(at.values.values())}
    arrays |= {f"data/{name}": values for name, values in zip(_ROWS, rows, strict=True)}
    arrays |= {"auxiliary": sample.auxiliary, "divergent": sample.divergent}
    if fitted.positions is not None:
        arrays["data/positions"] = fitted.positions
    for k, (_, predictor, intercept, draws) in enumerate(sample.predictors):
        arrays[f"predictor{k}/intercept"] = intercept
        for i, term in enumerate(predictor.terms):
            arrays |= {f"predictor{k}/{i}/{name}": a for name, a in draws[term.name].items()}
    return fields, arrays


def _unpack_predictor(
    k: int, saved: Fields, arrays: Arrays, covariates: list[Covariate]
) -> PredictorSample:
    terms = tuple(KINDS[term["kind"]].unpack(term, covariates) for term in saved["terms"])
    draws: dict[str, TermDraws] = {}
    for i, term in enumerate(terms):
        folder = f"predictor{k}/{i}/"
        draws[term.name] = {
            key.removeprefix(folder): a for key, a in arrays.items() if key.startswith(folder)
        }
        term.report(draws[term.name])  # which fails if an array is missing
        if draws[term.name]["coefficients"].shape != (*arrays["divergent"].shape, term.size):
            raise ValueError(term.name)
    predictor = Predictor(terms, tuple(covariates[i] for i in saved["offsets"]))
    return PredictorSample(saved["name"], predictor, arrays[f"predictor{k}/intercept"], draws)


def unpack(fields: Fields, arrays: Arrays, code: Any) -> Fitted:
    *covariates, response = (
        Covariate(_unpack_expression(saved["expression"]), unpack_variable(saved))
        for saved in fields["covariates"]
    )
    family = saved_family(fields["family"], fields["family_options"], fields["family_values"], code)
    likelihood = Likelihood(family, tuple(saved["argument"] for saved in fields["predictors"]))
    predictors = (
        _unpack_predictor(k, saved, arrays, covariates)
        for k, saved in enumerate(fields["predictors"])
    )
    rows = Observations(*(arrays[f"data/{name}"] for name in _ROWS))
    at = Covariates({c: arrays[f"data/{i}"] for i, c in enumerate(covariates)}, len(rows.y))
    total = fields["response"]["total"] and _unpack_expression(fields["response"]["total"])
    if series := fields["series"]:
        time, subject, *_ = *(covariates[i] for i in series["covariates"]), None
        series = Series(time, subject, series["spacing"], series["unit"], series["grain"])
    return Fitted(
        tuple(fields["formulas"]),
        Response(response, *(fields["response"][name] for name in _RESPONSE))._replace(total=total),
        Cases(at, rows),
        AdditiveSample(
            likelihood,
            tuple(predictors),
            arrays["auxiliary"],
            arrays["divergent"],
            tuple(fields["remarks"]),
            fields.get("subchain_draws"),
            tuple(fields["fixed"]),
        ),
        fields["dtype"],
        arrays.get("data/positions"),
        series,
    )
