"""Bring the contents of a file from an earlier format version up to today's."""

from typing import Any


def _from_version_1(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    """Version 2 names what version 1 kept by position, and lets a checkpoint have gaps."""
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
    return fields


def migrate(version: int, kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    for step in [_from_version_1][version - 1 :]:
        fields = step(kind, fields)
    return fields
