"""pyGAM's `LinearGAM`, with its own grid search for the smoothing parameter.

It is in no extra, because it would hold SciPy back: `pip install --no-deps pygam progressbar2
python-utils`.
"""

import functools
import importlib.util
import operator
import time
from typing import Any

import numpy as np
import pandas as pd

from experiments.additive import Model
from experiments.peers.mgcv import Fit


@functools.cache
def available() -> bool:
    if not (found := importlib.util.find_spec("pygam") is not None):
        print("pyGAM is missing, so its columns are skipped.")
    return found


def fit(model: Model, train: pd.DataFrame, new: pd.DataFrame) -> Fit:
    import pygam

    frame, offset = pd.concat([train, new], ignore_index=True), np.zeros(len(train) + len(new))
    columns: list[Any] = []
    terms = []

    def add(values: Any) -> int:
        columns.append(np.asarray(values, float))
        return len(columns) - 1

    def coded(name: str, first: int) -> np.ndarray:
        """A column of numbers, or a factor's indicators from its `first` level on."""
        if pd.api.types.is_numeric_dtype(frame[name]):
            return frame[[name]].to_numpy(float).T
        return pd.get_dummies(frame[name]).to_numpy(float).T[first:]

    for kind, names, _, k, period in model.terms:
        x = frame[names[0]]
        if kind == "offset":
            offset += x.to_numpy()
        elif kind == "random":
            terms.append(pygam.f(add(pd.factorize(x)[0])))
        elif kind == "surface":
            terms.append(pygam.te(add(x), add(frame[names[1]]), n_splines=10))
        elif kind == "by":
            terms += [pygam.s(add(x), n_splines=k, by=add(by)) for by in coded(names[1], 0)]
        elif kind == "cyclic":
            terms.append(pygam.s(add(x), n_splines=k, basis="cp", edge_knots=[0, period]))
        elif kind == "curve":
            terms.append(pygam.s(add(x), n_splines=k))
        else:
            products = [np.ones(len(frame))]
            for name in names:
                products += [a * b for a in products for b in coded(name, 1)]
            terms += [pygam.l(add(each), penalties=None) for each in products[1:]]

    X, n, start = np.column_stack(columns), len(train), time.perf_counter()
    found = pygam.LinearGAM(functools.reduce(operator.add, terms))
    found = found.gridsearch(X[:n], train["y"].to_numpy() - offset[:n], progress=False)
    seconds, (lower, upper) = time.perf_counter() - start, found.confidence_intervals(X[n:]).T
    return Fit(found.predict(X[n:]) + offset[n:], (upper - lower) / 3.92, seconds)


def increasing(frame: pd.DataFrame) -> Fit:
    """y against the column a."""
    import pygam

    X, start = frame[["a"]].to_numpy(), time.perf_counter()
    found = pygam.LinearGAM(pygam.s(0, n_splines=20, constraints="monotonic_inc"))
    mean = found.gridsearch(X, frame["y"].to_numpy(), progress=False).predict(X)
    return Fit(mean, np.nan * mean, time.perf_counter() - start)
