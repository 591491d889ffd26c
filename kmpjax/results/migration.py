"""Convert the contents of a file from an earlier format version to the current one."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

Contents = tuple[dict[str, Any], Mapping[str, np.ndarray]]  # fields and arrays


def _from_version_1(
    kind: str, fields: dict[str, Any], arrays: Mapping[str, np.ndarray]
) -> Contents:
    """Return the contents in version 2.

    That version names what version 1 stored by position, and lets a checkpoint have gaps.
    """
    if kind in ("posterior", "average", "conjugate"):
        second = "mcse" if fields["options"]["select"] == "average" else "pareto_k"
        fields["scores"] = [
            {"K": K, "value": value, "pareto_k": 0.0, "mcse": 0.0, second: doubt}
            for K, (value, doubt) in fields["scores"]
        ]
        fields["finished"] = [
            {"K": K, "error": error, "tempered": tempered, "subchain_draws": None}
            for K, error, tempered in fields["finished"]
        ]
    if kind == "conjugate":
        fields["law"] = dict(zip(("shape", "scale", "squares"), fields["law"], strict=True))
    if kind == "checkpoint":
        fields["done"] = list(range(fields["done"]))
    return fields, arrays


def _from_version_2(
    kind: str, fields: dict[str, Any], arrays: Mapping[str, np.ndarray]
) -> Contents:
    """Return the contents in version 3.

    That version lists terms of any kind, lets any parameter have a formula, and holds constants.
    """
    if kind in ("batch", "study"):
        fields |= {"names": [], "terms": []}
    if kind != "additive":
        return fields, arrays

    def smooth(term: dict[str, Any]) -> dict[str, Any]:
        margins = [margin | {"chord": 0.2, "blended": True} for margin in term["margins"]]
        return term | {
            "kind": "smooth",
            "margins": margins,
            "chances": [0.2, 0.15, 0.65],
            "shape": None,
        }

    def linear(term: dict[str, Any]) -> dict[str, Any]:
        counts = [len(fields["covariates"][i]["levels"]) for i in term["covariates"]]
        cells = np.arange(math.prod(shape := [count or 1 for count in counts])).reshape(shape)
        firsts = (
            bool(count and left_out)
            for count, left_out in zip(counts, term["baselines"], strict=True)
        )
        kept = cells[tuple(slice(first, None) for first in firsts)].ravel()[term["lacks_first"] :]
        return term | {"kind": "linear", "cells": kept.tolist(), "seen": None}

    def predictor(k: int, saved: dict[str, Any]) -> dict[str, Any]:
        terms = list(map(linear, saved["linear"]))
        terms += map(smooth, saved["smooths"])
        terms += [{"kind": "intercepts", "group": group} for group in saved["random"]]
        return {
            "name": "sigma" if k else "",
            "argument": k,
            "terms": terms,
            "offsets": saved["offsets"],
        }

    fields["predictors"] = [predictor(k, saved) for k, saved in enumerate(fields["predictors"])]
    fields["response"] |= {"total": None, "censored": None}
    fields |= {"family_options": {}, "series": None, "remarks": []}
    renamed = {name.replace("/shape", "/form"): values for name, values in arrays.items()}
    for name in [name for name in renamed if name.endswith("/sd")]:
        renamed[name.removesuffix("sd") + "root"] = renamed.pop(name)[..., None, None]
    renamed["data/censored"] = np.zeros(len(renamed["data/y"]))
    renamed["auxiliary"] = renamed.pop("others")
    return fields, renamed


def _from_version_3(
    kind: str, fields: dict[str, Any], arrays: Mapping[str, np.ndarray]
) -> Contents:
    """Return the contents in version 4, which adds noise models, reports, mixtures and notes."""
    if kind in ("batch", "study"):
        fields |= {"axis": "x", "unconverged": []}
    if kind == "additive":
        series = fields.pop("series")
        noise = {"kind": "ar1", "grain": 0.0} | series if series else {"kind": "independent"}
        fields |= {"fixed": [], "noise": noise, "report": None, "recipe": None}
        fields["response"]["beside"] = []
    if kind == "conjugate":
        fields["laws"] = [fields.pop("law")]
        arrays = {re.sub("^(mean|root)/", r"\g<1>0/", name): a for name, a in arrays.items()}
    if kind == "checkpoint":
        fields["settings"] |= {"algorithm": "mcmc"} if "formula" in fields["settings"] else {}
        notes = json.dumps([{} for _ in fields["done"]]).encode()
        arrays = {**arrays, "notes": np.frombuffer(notes, np.uint8)}
    return fields, arrays


_STEPS = _from_version_1, _from_version_2, _from_version_3


def migrate(
    version: int, kind: str, fields: dict[str, Any], arrays: Mapping[str, np.ndarray]
) -> Contents:
    """Return the fields and the arrays of a file of format `version`, in the current format."""
    if version not in range(1, len(_STEPS) + 2):
        raise ValueError(f"This result has the format {version}, which is unknown. Upgrade kmpjax.")
    for step in _STEPS[version - 1 :]:
        fields, arrays = step(kind, fields, arrays)
    return fields, arrays
