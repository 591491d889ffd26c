"""An additive model to and from the fields and arrays of a file. See docs/files.md."""

from typing import Any

import numpy as np

from kmpjax.additive.data import Response
from kmpjax.additive.results.evaluator import Scenario
from kmpjax.additive.results.fitted import Cases, Fitted
from kmpjax.additive.sample import AdditiveSample, PredictorSample, TermDraws
from kmpjax.families.base import Likelihood, Observations
from kmpjax.families.builtin import FAMILIES
from kmpjax.families.custom import Family
from kmpjax.formula.frame import Covariate
from kmpjax.formula.syntax import Call, Expression, Name, Number
from kmpjax.model.axis import Axis
from kmpjax.model.splines import Cells
from kmpjax.paper.results import schema
from kmpjax.results.storage import Arrays, Fields
from kmpjax.terms.linear import Linear, Random
from kmpjax.terms.predictor import Predictor
from kmpjax.terms.smooth.term import Margin, Smooth

# In the order of the named tuples that they fill.
_AXIS = ("low", "high", "kind", "origin", "scale")
_ROWS = ("y", "weights", "trials")
_TERM_DRAWS = ("coefficients", "edf", "shape", "sd")
_RESPONSE = ("weights", "trials", "needs_trials")


def _pack_expression(node: Expression) -> Fields:
    if isinstance(node, Call):
        own: Fields = {
            "function": node.function,
            "operands": list(map(_pack_expression, node.operands)),
        }
    else:
        own = {"column": node.name} if isinstance(node, Name) else {"number": node.value}
    return own | {"text": node.text}


def _unpack_expression(saved: Fields) -> Expression:
    if "function" in saved:  # only ever a key of a fixed table
        return Call(
            saved["function"], tuple(map(_unpack_expression, saved["operands"])), saved["text"]
        )
    if "column" in saved:
        return Name(saved["column"], saved["text"])
    return Number(float(saved["number"]), saved["text"])


def _pack_predictor(predictor: Predictor, number: Any) -> Fields:
    def margin(each: Margin) -> Fields:
        axis = dict(zip(_AXIS, each.axis, strict=True))
        return {
            "covariate": number(each.covariate),
            "axis": axis,
            "edges": each.cells.edges.tolist(),
        }

    def linear(term: Linear) -> Fields:
        coding = {"baselines": term.baselines, "lacks_first": term.lacks_first}
        return {"name": term.name, "covariates": list(map(number, term.covariates))} | coding

    def smooth(term: Smooth) -> Fields:
        by = {"by": number(term.by) if term.by else None, "level": term.level}
        return {"name": term.name, "margins": list(map(margin, term.margins))} | by

    return {
        "linear": list(map(linear, predictor.linear)),
        "smooths": list(map(smooth, predictor.smooths)),
        "random": [number(term.group) for term in predictor.random],
        "offsets": list(map(number, predictor.offsets)),
    }


def _unpack_predictor(saved: Fields, covariates: list[Covariate]) -> Predictor:
    pick = lambda numbers: tuple(covariates[i] for i in numbers)

    def margin(each: Fields) -> Margin:
        axis = Axis(*(each["axis"][name] for name in _AXIS))
        cells = Cells(np.array(each["edges"], float), axis.kind == "periodic")
        return Margin(covariates[each["covariate"]], axis, cells)

    def linear(term: Fields) -> Linear:
        return Linear(
            term["name"], pick(term["covariates"]), tuple(term["baselines"]), term["lacks_first"]
        )

    def smooth(term: Fields) -> Smooth:
        by = None if term["by"] is None else covariates[term["by"]]
        return Smooth(term["name"], tuple(map(margin, term["margins"])), by, term["level"])

    return Predictor(
        tuple(map(linear, saved["linear"])),
        tuple(map(smooth, saved["smooths"])),
        tuple(map(Random, pick(saved["random"]))),
        pick(saved["offsets"]),
    )


def pack(fitted: Fitted) -> tuple[Fields, Arrays]:
    (at, rows), sample, family = fitted.cases, fitted.sample, fitted.family
    covariates = [*at.values, fitted.response.covariate]
    fields = {
        "formulas": fitted.formulas,
        "family": family.name,
        "family_values": family.probe().tolist() if isinstance(family, Family) else None,
        "dtype": fitted.dtype,
        "covariates": [
            {"expression": _pack_expression(expression)} | schema.pack_variable(variable)
            for expression, variable in covariates
        ],
        "response": dict(zip(_RESPONSE, fitted.response[1:], strict=True)),
        "predictors": [
            _pack_predictor(own.predictor, covariates.index) for own in sample.predictors
        ],
    }
    arrays = {f"data/{i}": values for i, values in enumerate(at.values.values())}
    arrays |= {f"data/{name}": values for name, values in zip(_ROWS, rows, strict=True)}
    arrays |= {"others": sample.others, "divergent": sample.divergent}
    for k, own in enumerate(sample.predictors):
        arrays[f"predictor{k}/intercept"] = own.intercept
        for i, term in enumerate(own.predictor.terms):
            each = zip(_TERM_DRAWS, own.terms[term.name], strict=True)
            arrays |= {f"predictor{k}/{i}/{name}": a for name, a in each if a is not None}
    return fields, arrays


def _family(name: str, values: Any, given: Any) -> Likelihood:
    if values is None:
        if given is not None:
            raise schema.CodeNeeded(f"The file uses the {name!r} family, so load needs no code.")
        return FAMILIES[name]
    if not isinstance(given, Family):
        raise schema.CodeNeeded(
            "This model was fitted with a kmp.Family, and a file holds no code. Supply the same "
            "one: kmp.load(path, family=my_family)."
        )
    if (found := given.probe()).shape != np.shape(values) or not np.allclose(
        found, values, 1e-3, 1e-4
    ):
        raise schema.CodeNeeded("family= differs from the family with which this model was fitted.")
    return given


def unpack(fields: Fields, arrays: Arrays, family: Any) -> Fitted:
    *covariates, response = (
        Covariate(_unpack_expression(each["expression"]), schema.unpack_variable(each))
        for each in fields["covariates"]
    )

    def predictor(k: int, saved: Fields) -> PredictorSample:
        found, terms = _unpack_predictor(saved, covariates), {}
        for i, term in enumerate(found.terms):
            terms[term.name] = TermDraws(
                *(arrays.get(f"predictor{k}/{i}/{name}") for name in _TERM_DRAWS)
            )
            if terms[term.name].coefficients.shape != (*arrays["divergent"].shape, term.size):
                raise ValueError(term.name)
        return PredictorSample(found, arrays[f"predictor{k}/intercept"], terms)

    rows = Observations(*(arrays[f"data/{name}"] for name in _ROWS))
    at = Scenario({each: arrays[f"data/{i}"] for i, each in enumerate(covariates)}, len(rows.y))
    predictors = tuple(predictor(*each) for each in enumerate(fields["predictors"]))
    return Fitted(
        tuple(fields["formulas"]),
        _family(fields["family"], fields["family_values"], family),
        Response(response, *(fields["response"][name] for name in _RESPONSE)),
        Cases(at, rows),
        AdditiveSample(predictors, arrays["others"], arrays["divergent"]),
        fields["dtype"],
    )
