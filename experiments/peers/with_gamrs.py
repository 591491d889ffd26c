"""gamrs, a port of mgcv to Rust, with mgcv's bases. It is in no extra: `pip install gamrs`."""

import importlib.util
import time
from collections.abc import Sequence

import pandas as pd

from experiments.additive import Model, Term

_FAMILIES = {"student": "scat", "negative_binomial": "nb"}


def seconds(
    problems: Sequence[tuple[Model, pd.DataFrame]], method: str = "REML"
) -> list[float] | None:
    """Return the time of each fit, or None if gamrs is missing."""
    if importlib.util.find_spec("gamrs") is None:
        print("gamrs is missing, so its rows are skipped.")
        return None
    import gamrs

    def one(model: Model, frame: pd.DataFrame) -> float:
        X = frame.drop(columns="y").apply(pd.to_numeric)

        def coded(term: Term) -> object:
            column = list(X).index(term.columns[0])
            others = {"linear": gamrs.ParametricTerm, "random": gamrs.ReTerm}
            return (
                others[term.kind](column) if term.kind in others else gamrs.CrTerm(column, term.k)
            )

        terms, data = list(map(coded, model.terms)), (X.to_numpy(float), frame.y.to_numpy(float))
        start = time.perf_counter()
        if model.sigma:
            gamrs.fit_gaulss(*data, terms, list(map(coded, model.sigma)))
        else:
            family = _FAMILIES.get(model.family, model.family)
            gamrs.Gam(family=family, terms=terms, method=method).fit(*data)
        return time.perf_counter() - start

    return [one(*problem) for problem in problems]
