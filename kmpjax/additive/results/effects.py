"""The effects of a distributed lag over its lags, and of areas as a frame for a map."""

from typing import Any

import numpy as np

from kmpjax.additive.results.curves import typical_rows
from kmpjax.additive.results.fitted import Fitted, Named
from kmpjax.formula.syntax import spelling
from kmpjax.results import frames
from kmpjax.results.bands import Band
from kmpjax.results.curves import CurveDraws
from kmpjax.results.tables import Coefficients


def _chosen(terms: dict[Named, list[str]], name: Any, what: str) -> Named:
    """Return the term with this name or other spelling. None stands for the only term."""
    wanted = lambda names: name is None or spelling(str(name)) in map(spelling, names)
    found = [named for named, others in terms.items() if wanted([named.name, *others])]
    if len(found) != 1:
        names = [named.name for named in terms]
        raise ValueError(f"Name one of the model's {what}, which are {names}, and not {name!r}.")
    return found[0]


def _values(given: Any, role: str) -> np.ndarray:
    values = np.asarray(given)
    if values.dtype.kind not in "iuf" or values.ndim > 1 or not np.isfinite(values).all():
        raise ValueError(f"{role} must be a number or a list of numbers, not {given!r}.")
    return values.astype(float)


def lags(
    fitted: Fitted, name: Any, level: Any, kind: Any, cumulative: bool, at: Any, reference: Any
) -> Band:
    """Return the band of a distributed lag's effects, with a leading axis if `at` has one."""
    spellings = lambda h: [h.text, f"s({h.text})", h.x.text, f"lag({h.x.text})"]
    known = {named: spellings(h) for named in fitted.terms for h in named.term.histories}
    named = _chosen(known, name, "distributed lags")
    at, reference = map(_values, named.term.lag_contrast(at, reference), ("at", "reference"))
    if reference.size != 1:
        raise ValueError("reference must be one number.")
    draws = named.term.over_lags(fitted.draws_of(named), at, reference)
    draws = draws.cumsum(1) if cumulative else draws
    count, flat = draws[..., 0].size, draws.reshape(-1, draws.shape[2])
    curve = CurveDraws(
        flat.__getitem__, fitted.evaluator.shape, np.arange(count), typical_rows(count)
    )
    return Band(*(a.reshape(*at.shape, -1) for a in curve.band(level, kind)))


def areas(fitted: Fitted, name: Any, level: float) -> Any:
    """Return a frame with each area's key, of the type that the data gave it, and its effect."""
    known = {named: [named.term.map_key.text] for named in fitted.terms if named.term.map_key}
    named = _chosen(known, name, "terms mrf(...)")
    key = named.term.map_key
    assert key is not None
    draws = np.moveaxis(fitted.draws_of(named)["coefficients"], 2, 0)
    _, *figures = table = Coefficients.of(zip(key.levels, draws, strict=True), level)
    keys, column = np.array(key.levels, object), fitted.recipe_or_refuse.columns[key.columns[0]]
    if column.kind == "number" and all(label.lstrip("-").isdecimal() for label in key.levels):
        keys = np.array(list(map(int, key.levels)))
    order = np.argsort(keys)
    columns = zip((column.name, *table._fields[1:]), (keys, *figures), strict=True)
    return frames.frame({name: values[order] for name, values in columns})
