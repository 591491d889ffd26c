"""Comparisons in which each method scores itself, because every data set has a truth of its own.

A method takes one data set and returns some numbers. `kmp.experiment` runs them all.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

import kmpjax as kmp

Methods = Mapping[str, Callable[[Any], Any]]


def _run(simulate: Callable[..., Any], methods: Methods, **options: Any) -> kmp.Experiment:
    def adapted(method: Callable[[Any], Any]) -> Callable[[Any, None], np.ndarray]:
        return lambda data, _: np.asarray(method(data), float)

    each = {name: adapted(method) for name, method in methods.items()}
    result = kmp.experiment(simulate, methods=each, **options)
    if len(failures := result.to_frame("replicates").failure.dropna()):
        raise RuntimeError(f"{len(failures)} fits failed. The first: {failures.iloc[0]}")
    return result


def simulated(
    simulate: Callable[[np.random.Generator, Any], Any],
    cases: Iterable[Any],
    methods: Methods,
    replicates: int,
    seed: int,
) -> dict[Any, dict[str, np.ndarray]]:
    """Return the scores by case and method, as (scores, replicates). Cases are independent."""
    cases = list(cases)

    def draw(key: Any, case: int) -> Any:
        return simulate(kmp.numpy_rng(key).spawn(case + 1)[case], cases[case])

    conditions = {"case": range(len(cases))}
    result = _run(draw, methods, conditions=conditions, replicates=replicates, seed=seed)
    return {
        case: {name: result[name, {"case": i}].beta.T for name in methods}
        for i, case in enumerate(cases)
    }


def given(data_sets: Iterable[Any], methods: Methods) -> dict[str, list[np.ndarray]]:
    """Return each method's scores on each of some data sets."""
    each = list(data_sets)
    conditions = {"number": range(len(each))}
    result = _run(lambda _, number: each[number], methods, conditions=conditions, replicates=1)
    return {name: [result[name, row].beta[0] for row in result.conditions] for name in methods}


def cross_validated(data: Any, methods: Methods, folds: int, seed: int) -> dict[str, np.ndarray]:
    """Return each method's loss on every row. A method takes the pair (training, held out)."""
    fold = np.random.default_rng(seed).permutation(len(data)) % folds
    losses = given(((data[fold != k], data[fold == k]) for k in range(folds)), methods)
    return {name: np.concatenate(each) for name, each in losses.items()}
