"""The estimators as a scikit-learn regressor."""

from numbers import Integral
from typing import Any, Self

import numpy as np

from kmpjax._extras import require
from kmpjax.api.methods import estimator_for
from kmpjax.data.columns import Table
from kmpjax.data.containers import read
from kmpjax.data.dataset import Data

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils import check_random_state, column_or_1d  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["KMPRegressor"]

_OPTIONS = (
    "K",
    "smoothness",
    "degree",
    "kernel",
    "prior",
    "domain",
    "select",
    "sampler",
    "chains",
    "warmup",
    "draws",
    "coef_bound",
    "dtype",
)


class KMPRegressor(RegressorMixin, BaseEstimator):
    """A kernel mixture of polynomials in up to three columns of X, plus a linear part.

    Args:
        method: "posterior", "conjugate" or "sieve".
        linear: The columns of X that go into z: names, numbers, or a slice of the numbers.
        random_state: The seed. None takes one from NumPy's global generator.

    The other arguments go to the estimator that `method` names, and None leaves its default.

    Attributes:
        result_: The `Posterior` or the `SieveEstimate`.
        coef_: The coefficients of the linear part.
    """

    def __init__(
        self,
        method: str = "posterior",
        linear: Any = None,
        *,
        K: Any = None,
        smoothness: float | None = None,
        degree: int = 2,
        kernel: Any = "bump",
        prior: Any = None,
        domain: Any = None,
        select: str | None = None,
        sampler: str | None = None,
        chains: int | None = None,
        warmup: int | None = None,
        draws: int | None = None,
        coef_bound: float | None = None,
        dtype: Any = None,
        random_state: Any = 0,
    ) -> None:
        self.method = method
        self.linear = linear
        self.K = K
        self.smoothness = smoothness
        self.degree = degree
        self.kernel = kernel
        self.prior = prior
        self.domain = domain
        self.select = select
        self.sampler = sampler
        self.chains = chains
        self.warmup = warmup
        self.draws = draws
        self.coef_bound = coef_bound
        self.dtype = dtype
        self.random_state = random_state

    def _linear_columns(self, names: list[str]) -> list[int]:
        numbers = range(len(names))
        if self.linear is None or isinstance(self.linear, slice):
            return list(numbers[self.linear or slice(0)])
        chosen: list[Any] = (
            [self.linear] if isinstance(self.linear, str | Integral) else list(self.linear)
        )
        if len(chosen) == len(names) and np.asarray(chosen).dtype == bool:
            return np.flatnonzero(chosen).tolist()
        for column in chosen:
            if column not in names and column not in range(-len(names), len(names)):
                raise ValueError(f"linear names {column!r}, but the columns of X are {names}.")
        return [names.index(c) if isinstance(c, str) else numbers[c] for c in chosen]

    def _table(self, X: Any, fitting: bool) -> Table:
        """The columns of X. A frame keeps its dates and categories."""
        if hasattr(X, "columns"):
            table = read(X, "X")
            found = {column.name: column for column in table.columns}
            # scikit-learn would refuse the fit's own columns in another order.
            if not fitting and set(found) == set(self._names):
                return table._replace(columns=[found[name] for name in self._names])
            validate_data(self, X, reset=fitting, skip_check_array=True)
            return table
        X = validate_data(self, X, reset=fitting, ensure_min_samples=3 if fitting else 1)
        return read({f"x{j}": column for j, column in enumerate(X.T)}, "X")

    def _split(self, X: Any, fitting: bool) -> tuple[Table, Table | None]:
        """x and z. Their rows pair with those of y by position, as scikit-learn's always do."""
        table = self._table(X, fitting)
        if fitting:
            self._names = [column.name for column in table.columns]
            self._linear = self._linear_columns(self._names)
        curved = [j for j in range(len(self._names)) if j not in self._linear]
        if not curved:
            raise ValueError(
                f"linear takes all {len(self._names)} feature(s) of X, and leaves none for the "
                "curve."
            )

        def part(numbers: list[int]) -> Table:
            columns = [
                table.columns[j]._replace(name=self._names[j]) for j in dict.fromkeys(numbers)
            ]
            return table._replace(columns=columns, shape=(table.rows, len(columns)), labels=None)

        return part(curved), part(self._linear) if self._linear else None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. `sample_weight` is a precision: Var(e_i) = sigma**2 / w_i."""
        for learnt in ("result_", "coef_"):  # a fit that fails must not leave the last one's
            if hasattr(self, learnt):
                delattr(self, learnt)
        if y is None:
            raise ValueError("KMPRegressor requires y to be passed, but the target y is None.")
        options = {name: value for name in _OPTIONS if (value := getattr(self, name)) is not None}
        seed = self.random_state
        seed = seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31)
        estimator = estimator_for(self.method, options | {"seed": seed})
        x, z = self._split(X, fitting=True)
        y = y if getattr(y, "ndim", None) == 1 else column_or_1d(y, warn=True)
        self.result_ = result = estimator.fit(Data(x, y, z, sample_weight), progress=False)
        self.coef_ = result.beta if self.method == "sieve" else result.coefficients().mean
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The mean of y. `return_std` adds the posterior sd of that mean, without the noise."""
        check_is_fitted(self)
        if return_std and self.method == "sieve":
            raise ValueError('return_std needs method="posterior" or "conjugate".')
        x, z = self._split(X, fitting=False)
        mean = self.result_.predict(x, z)
        if not return_std:
            return mean
        ensemble = self.result_._ensemble
        x, z, _ = ensemble.coding.new_rows(x, z)
        sds = ensemble.in_blocks(lambda rows: ensemble.means(x[rows], z[rows]).std(1), x)
        return mean, np.concatenate(list(sds))
