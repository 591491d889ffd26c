"""The comparison of models by their predictions of rows that they did not see."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import softmax

from kmpjax._warnings import SelectionWarning, warn
from kmpjax.results import frames
from kmpjax.results.loo import Loo, error_of_sum


def _as_loo(name: Any, model: Any) -> Loo:
    if not (isinstance(model, Loo) or hasattr(model, "loo")):
        raise TypeError(f"{name!r} must be a fit of gam, or its Loo, not a {type(model).__name__}.")
    return model if isinstance(model, Loo) else model.loo()


def _check_comparable(loos: Mapping[Any, Loo]) -> None:
    (first, one), *others = loos.items()
    for name, other in others:
        pair = f"{first!r} and {name!r}"
        if len(one.pointwise) != len(other.pointwise):
            raise ValueError(
                f"{pair} are of other rows: {len(one.pointwise)} and {len(other.pointwise)}. Fit "
                "and validate both on the same rows."
            )
        if not (one._scope and other._scope):  # it was pickled by an earlier release
            continue
        if fault := one._scope.difference(other._scope):
            raise ValueError(f"{pair} are of {fault}, so their densities cannot be compared.")
        if one._scope.task != other._scope.task:
            warn(
                f"{pair} were validated on different tasks, {one._scope.task} and "
                f"{other._scope.task}, and the easier flatters its model. Validate them alike.",
                SelectionWarning,
            )


def _stacking(pointwise: np.ndarray) -> np.ndarray:
    """Return the weights of the mixture of models that predicts best (Yao and others, 2018)."""
    from scipy.optimize import minimize  # slow to import

    densities, count = softmax(pointwise, axis=0), len(pointwise)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        mixed = weights @ densities + 1e-12
        return -np.log(mixed).mean(), -(densities / mixed).mean(1)

    found = minimize(
        loss,
        np.full(count, 1 / count),
        jac=True,
        bounds=[(0, 1)] * count,
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
        tol=1e-12,
    )
    return found.x.clip(0) / found.x.clip(0).sum()


def compare(models: Mapping[Any, Any]) -> Any:
    """Return a pandas frame that ranks some models of one response by `elpd`, the best first.

    `difference` is the best model's elpd less each one's, and `error` is its standard error, from
    paired rows or groups. `weight` is the model's share in the mixture that predicts best.

    Args:
        models: Fits of `gam`, or what their `loo` or `cross_validate` returned, by name.

    >>> x = np.linspace(0, 1, 100)
    >>> data = {"x": x, "y": 5 * x + np.random.default_rng(0).normal(size=100)}
    >>> fits = {right: kmp.gam(f"y ~ {right}", data, algorithm="approximate") for right in "1x"}
    >>> compare(fits).index.tolist()
    ['x', '1']
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise TypeError('compare takes a dictionary of two or more fits, such as {"a": a, "b": b}.')
    loos = {name: _as_loo(name, model) for name, model in models.items()}
    _check_comparable(loos)
    if lost := [name for name, loo in loos.items() if not np.isfinite(loo.elpd)]:
        raise ValueError(f"{lost[0]!r} gives some row a density of zero. Look for extreme values.")
    names = sorted(loos, key=lambda name: -loos[name].elpd)
    pointwise = np.array([loos[name].pointwise for name in names])
    gaps, best = pointwise[0] - pointwise, loos[names[0]]
    columns = {"elpd": pointwise.sum(1), "difference": gaps.sum(1)}
    columns |= {
        "error": [error_of_sum(gap, best._scope) for gap in gaps],
        "weight": _stacking(pointwise),
    }
    return frames.frame(columns, names)
