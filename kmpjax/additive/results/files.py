"""Convert an additive model to and from the fields and arrays of a file. See docs/files.md."""

from typing import Any

import numpy as np

from kmpjax.additive.draws.report import AlgorithmReport
from kmpjax.additive.draws.sample import AdditiveSample, PredictorSample
from kmpjax.additive.inputs.response import Response
from kmpjax.additive.noise import NOISES
from kmpjax.additive.recipe import Recipe
from kmpjax.additive.results.covariates import Covariates
from kmpjax.additive.results.fitted import Cases, Fitted
from kmpjax.additive.sweep.diagnosis import diagnose
from kmpjax.families.base import AbstractFamily
from kmpjax.families.custom import saved_family
from kmpjax.families.likelihood import Likelihood
from kmpjax.families.observations import Observations
from kmpjax.formula.frame import Covariate
from kmpjax.formula.syntax import Call, Expression, Label, Name, Number
from kmpjax.mcmc.diagnostics import Diagnostics, ErrorEstimate
from kmpjax.results.fields import CodeNeeded, pack_variable, unpack_variable
from kmpjax.results.storage import Arrays, Fields, under
from kmpjax.runtime.plans import result_of
from kmpjax.terms.base import KINDS
from kmpjax.terms.part import TermDraws
from kmpjax.terms.predictor import Predictor

_ROWS = ("y", "weights", "trials", "censored")
_RESPONSE = ("weights", "trials", "needs_trials", "censored")


def _pack_expression(node: Expression) -> Fields:
    if isinstance(node, Call):
        operands = list(map(_pack_expression, node.operands))
        return {"function": node.function, "operands": operands, "text": node.text}
    if isinstance(node, Name):
        return {"column": node.name, "text": node.text}
    return {"label" if isinstance(node, Label) else "number": node.value, "text": node.text}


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


def _pack_covariate(covariate: Covariate) -> Fields:
    return {"expression": _pack_expression(covariate.expression)} | pack_variable(
        covariate.variable
    )


def _unpack_covariate(saved: Fields) -> Covariate:
    return Covariate(_unpack_expression(saved["expression"]), unpack_variable(saved))


def pack(fitted: Fitted) -> tuple[Fields, Arrays]:
    """Return the fields and the arrays of a fit's file."""
    (at, rows, _), sample, response = fitted.cases, fitted.sample, fitted.response
    covariates = [*at.values, response.covariate]
    fields: Fields = {
        "formulas": fitted.formulas,
        "family": fitted.family.name,
        "family_values": fitted.family.fingerprint(),
        "family_options": fitted.family.options,
        "noise": {"kind": fitted.noise.kind} | fitted.noise.pack(covariates.index),
        "remarks": sample.remarks,
        "fixed": sample.fixed,
        "report": fitted.report._asdict() | {"diagnostics": fitted.report.diagnostics._asdict()},
        "covariates": list(map(_pack_covariate, covariates)),
        "response": {name: getattr(response, name) for name in _RESPONSE}
        | {"total": response.total and _pack_expression(response.total)}
        | {"beside": list(map(_pack_covariate, response.beside))},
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
    arrays |= {f"data/{name}": values for name, values in zip(_ROWS, rows[:-1], strict=True)}
    arrays |= {f"data/beside{i}": values for i, values in enumerate(rows.beside)}
    arrays |= {"auxiliary": sample.auxiliary, "divergent": sample.divergent}
    fields["recipe"], more = fitted.recipe.pack() if fitted.recipe else (None, {})
    arrays |= {f"recipe/{name}": a for name, a in more.items()}
    if fitted.positions is not None:
        arrays["data/positions"] = fitted.positions
    for k, (_, predictor, intercept, draws) in enumerate(sample.predictors):
        arrays[f"predictor{k}/intercept"] = intercept
        for i, term in enumerate(predictor.terms):
            saved = fields["predictors"][k]["terms"][i]
            large = [name for name, value in saved.items() if isinstance(value, np.ndarray)]
            arrays |= {f"term{k}/{i}/{name}": saved.pop(name) for name in large}
            arrays |= {f"predictor{k}/{i}/{name}": a for name, a in draws[term.name].items()}
    return fields, arrays


def _unpack_predictor(
    k: int, saved: Fields, arrays: Arrays, covariates: list[Covariate]
) -> PredictorSample:
    terms, draws = [], dict[str, TermDraws]()
    for i, fields in enumerate(saved["terms"]):
        terms.append(
            term := KINDS[fields["kind"]].unpack(
                fields | under(arrays, f"term{k}/{i}/"), covariates
            )
        )
        draws[term.name] = under(arrays, f"predictor{k}/{i}/")
        term.report(draws[term.name])  # which fails if an array is missing
        if draws[term.name]["coefficients"].shape != (*arrays["divergent"].shape, term.size):
            raise ValueError(term.name)
    predictor = Predictor(tuple(terms), tuple(covariates[i] for i in saved["offsets"]))
    return PredictorSample(saved["name"], predictor, arrays[f"predictor{k}/intercept"], draws)


def _unpack_family(fields: Fields, code: Any) -> AbstractFamily:
    options = {
        key: tuple(v) if type(v) is list else v for key, v in fields["family_options"].items()
    }
    if fields["family_values"] is not None:
        return saved_family(fields["family_values"], code).changed(**options)
    if code is not None:
        raise CodeNeeded(f"The file uses the {fields['family']!r} family, so load needs no code.")
    return NOISES[fields["noise"]["kind"]].families[fields["family"]].changed(**options)


def _unpack_report(fields: Fields, sample: AdditiveSample) -> AlgorithmReport:
    """Return the report in a file, or else diagnose the file's draws as MCMC chains.

    A file of format 3 or earlier has no report.
    """
    if saved := fields["report"]:
        kind = ErrorEstimate if "error" in saved["diagnostics"] else Diagnostics
        return AlgorithmReport(**saved | {"diagnostics": kind(**saved["diagnostics"])})
    return result_of(diagnose(sample, fields.get("subchain_draws"))).report(fields["dtype"], [])


def unpack(fields: Fields, arrays: Arrays, code: Any) -> Fitted:
    """Return the fit in a file. `code` is the user's own family, if the fit had one."""
    *covariates, y = map(_unpack_covariate, fields["covariates"])
    saved, family, each = fields["response"], _unpack_family(fields, code), fields["predictors"]
    beside = tuple(map(_unpack_covariate, saved["beside"]))
    total = saved["total"] and _unpack_expression(saved["total"])
    response = Response(y, beside, total, **{name: saved[name] for name in _RESPONSE})
    more = tuple(arrays[f"data/beside{i}"] for i in range(len(beside)))
    rows = Observations(**{name: arrays[f"data/{name}"] for name in _ROWS}, beside=more)
    values = {c: arrays[f"data/{i}"] for i, c in enumerate(covariates)}
    sample = AdditiveSample(
        Likelihood(family, tuple(predictor["argument"] for predictor in each)),
        tuple(_unpack_predictor(k, one, arrays, covariates) for k, one in enumerate(each)),
        arrays["auxiliary"],
        arrays["divergent"],
        tuple(fields["remarks"]),
        tuple(fields["fixed"]),
    )
    noise = NOISES[fields["noise"]["kind"]].unpack(fields["noise"], values, family)
    cases, positions = Cases(Covariates(values, len(rows.y)), rows), arrays.get("data/positions")
    report = _unpack_report(fields, sample)
    recipe = fields["recipe"] and Recipe.unpack(fields["recipe"], under(arrays, "recipe/"), code)
    return Fitted(
        tuple(fields["formulas"]), response, cases, sample, positions, noise, report, recipe
    )
