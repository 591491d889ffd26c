"""Wrappers that make kmpjax's models scikit-learn estimators."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np

from kmpjax._extras import require
from kmpjax.api.gam import gam
from kmpjax.api.methods import estimator_for
from kmpjax.data import limits
from kmpjax.data.columns import Table, check_complete
from kmpjax.data.containers import read
from kmpjax.data.dataset import Data
from kmpjax.data.levels import distinct
from kmpjax.data.rank import independent
from kmpjax.formula.frame import Frame
from kmpjax.formula.tokens import quoted
from kmpjax.terms.predictor import parse

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.utils import check_random_state, column_or_1d  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["GAMClassifier", "GAMRegressor", "KMPRegressor"]

_LEAST_DISTINCT = 10  # values in a column that is a smooth term by default


def _table(estimator: Any, X: Any, fitting: bool) -> Table:
    """Return X as a table with the fit's column names. A frame keeps its dates and categories."""
    if hasattr(X, "columns"):
        table = read(X, "X")
        given = {column.name: column for column in table.columns}
        # scikit-learn would refuse the fit's own columns in another order.
        if not fitting and set(given) == set(estimator._names):
            return table._replace(columns=[given[name] for name in estimator._names])
        validate_data(estimator, X, reset=fitting, skip_check_array=True)
    else:
        X = validate_data(estimator, X, reset=fitting, ensure_min_samples=3 if fitting else 1)
        table = read({f"x{j}": column for j, column in enumerate(X.T)}, "X")
    if fitting:
        estimator._names = [column.name for column in table.columns]
    pairs = zip(table.columns, estimator._names, strict=True)
    return table._replace(columns=[column._replace(name=name) for column, name in pairs])


def _dense(X: Any) -> Any:
    """Return X as a dense array if it is sparse, as the output of `OneHotEncoder` is."""
    if not hasattr(X, "toarray"):
        return X
    limits.check_values(math.prod(X.shape), "X as a dense array", "Use fewer columns.")
    return X.toarray()


def _begin_fit(estimator: Any, y: Any) -> Any:
    """Forget the last fit, so that a failed fit leaves none behind, and return y with one axis."""
    for learnt in ("result_", "coef_", "classes_"):
        vars(estimator).pop(learnt, None)
    if y is None:
        name = type(estimator).__name__
        raise ValueError(f"{name} requires y to be passed, but the target y is None.")
    return y if getattr(y, "ndim", None) == 1 else column_or_1d(y, warn=True)


def _options(estimator: Any, *own: str) -> dict[str, Any]:
    """Return the estimator's parameters that are set and are not its `own`, with a seed."""
    given = {k: v for k, v in estimator.get_params(False).items() if k not in own and v is not None}
    state = given.pop("random_state", None)
    seed = state if isinstance(state, Integral) else check_random_state(state).randint(2**31)
    return given | {"seed": seed}


def _default_terms(table: Table) -> Iterator[str]:
    """Yield a term for each column, which is smooth if it has enough distinct numbers or dates.

    Columns that add nothing are left out, such as a constant in one fold or the last of a one-hot
    set.
    """
    check_complete([table])
    counts = {column.name: len(distinct(column)[0]) for column in table.columns}
    numeric = {c.name: c for c in table.columns if c.kind != "text" and c.levels is None}
    few = [
        c for name, c in numeric.items() if c.kind == "number" and counts[name] < _LEAST_DISTINCT
    ]
    centred = [column.values - column.values[:1] for column in few]
    _, *adds = independent(np.column_stack([np.ones(table.rows), *centred]))
    redundant = {column.name for column, new in zip(few, adds, strict=True) if not new}
    for name, count in counts.items():
        if count > 1 and name not in redundant:
            smooth = name in numeric and count >= _LEAST_DISTINCT
            yield f"s({quoted(name)})" if smooth else quoted(name)


@dataclass(eq=False, repr=False)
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

    method: str = "posterior"
    linear: Any = None
    _: KW_ONLY
    K: Any = None
    smoothness: float | None = None
    degree: int = 2
    kernel: Any = "bump"
    prior: Any = None
    domain: Any = None
    select: str | None = None
    sampler: str | None = None
    chains: int | None = None
    warmup: int | None = None
    draws: int | None = None
    coef_bound: float | None = None
    dtype: Any = None
    random_state: Any = 0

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

    def _split(self, X: Any, fitting: bool) -> tuple[Table, Table | None]:
        """Return x and z from X. Their rows pair with y's by position, as scikit-learn's do."""
        table = _table(self, X, fitting)
        if fitting:
            self._linear = self._linear_columns(self._names)
        curved = [j for j in range(len(self._names)) if j not in self._linear]
        if not curved:
            raise ValueError(
                f"linear takes all {len(self._names)} feature(s) of X, and leaves none for the "
                "curve."
            )

        def part(numbers: list[int]) -> Table:
            columns = [table.columns[j] for j in dict.fromkeys(numbers)]
            return table._replace(columns=columns, shape=(table.rows, len(columns)), labels=None)

        return part(curved), part(self._linear) if self._linear else None

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, and return the estimator.

        `sample_weight` is a precision: Var(e_i) = sigma**2 / w_i.
        """
        y = _begin_fit(self, y)
        options = _options(self, "method", "linear")
        estimator = estimator_for(self.method, options)
        x, z = self._split(X, fitting=True)
        self.result_ = result = estimator.fit(Data(x, y, z, sample_weight), progress=False)
        self.coef_ = result.beta if self.method == "sieve" else result.coefficients().mean
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the mean of y, and with `return_std` that mean's posterior sd, without noise."""
        check_is_fitted(self)
        if return_std and self.method == "sieve":
            raise ValueError('return_std needs method="posterior" or "conjugate".')
        x, z = self._split(X, fitting=False)
        mean = self.result_.predict(x, z)
        return (mean, self.result_._sd(x, z)) if return_std else mean


class _GAM(BaseEstimator):
    """The base class of `GAMRegressor` and `GAMClassifier`."""

    _names: list[str]
    formula: str | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _fit(self, X: Any, y: np.ndarray, sample_weight: Any, **options: Any) -> None:
        table, options = _table(self, _dense(X), fitting=True), _options(self, "formula") | options
        response = "y"
        while response in self._names:
            response += "_"
        if self.formula is None:
            columns = [c for c in table.columns if c.name != options.get("censored")]
            right = " + ".join(_default_terms(table._replace(columns=columns))) or "1"
        else:
            right = parse(self.formula, False, Frame(table)).text.strip().removeprefix("~")
        # Rows pair by position, as scikit-learn's always do.
        data = {c.name: table._replace(columns=[c], labels=None) for c in table.columns}
        self.result_ = gam(
            f"{response} ~ {right}",
            data | {response: y},
            weights=None if sample_weight is None else np.asarray(sample_weight),
            progress=False,
            **options,
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def _rows(self, X: Any) -> Table:
        check_is_fitted(self)
        return _table(self, _dense(X), fitting=False)


@dataclass(eq=False, repr=False)
class GAMRegressor(RegressorMixin, _GAM):
    """An additive model for regression, which `gam` fits.

    Args:
        formula: The right side of a formula for `gam`. The columns of an array are x0, x1 and so
            on. With None, each column of numbers or dates that has at least 10 distinct values is a
            smooth term, and every other column is linear.
        random_state: The seed. None takes one from NumPy's global generator.

    The other arguments are those of `gam`, and `censored` names a column of X. An ordinal fit
    predicts the mean of the levels' numbers.

    Attributes:
        result_: The `AdditivePosterior`.
    """

    formula: str | None = None
    family: Any = "gaussian"
    _: KW_ONLY
    sigma: str | None = None
    formulas: Any = None
    link: str | None = None
    quantile: float | None = None
    correlation: str | None = None
    neighbours: Any = None
    priors: Any = None
    censored: str | None = None
    algorithm: str = "mcmc"
    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    dtype: Any = None
    random_state: Any = 0

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, and return the estimator. `sample_weight` is `gam`'s `weights`."""
        y = _begin_fit(self, y)
        self._fit(X, np.asarray(y), sample_weight)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the mean of y, and with `return_std` that mean's posterior sd, without noise."""
        rows = self._rows(X)
        mean = self.result_._mean(rows)
        return (mean, self.result_._sd(rows)) if return_std else mean


@dataclass(eq=False, repr=False)
class GAMClassifier(ClassifierMixin, _GAM):
    """An additive logistic model for up to 30 classes. The arguments are those of `GAMRegressor`.

    Attributes:
        classes_: The labels, in order.
        result_: The `AdditivePosterior`, in which each class is its place among those.
    """

    formula: str | None = None
    _: KW_ONLY
    neighbours: Any = None
    algorithm: str = "mcmc"
    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    dtype: Any = None
    random_state: Any = 0

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, and return the estimator.

        `sample_weight` multiplies each row's log likelihood.
        """
        y = _begin_fit(self, y)
        check_complete([read(y, "y")])
        check_classification_targets(y)
        classes, events = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError("A classifier needs at least two classes, but y has 1 class.")
        self._fit(
            X, events, sample_weight, family="binomial" if len(classes) == 2 else "categorical"
        )
        self.classes_ = classes
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the posterior probability of each class: (m, classes)."""
        rows = self._rows(X)
        chances = self.result_.predict(rows)
        if len(self.classes_) == 2:
            return np.column_stack([1 - chances, chances])
        seen = self.result_.classes[:, None] == np.arange(
            len(self.classes_)
        )  # by a positive weight
        return chances @ seen

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable class for each row."""
        likelier = self.predict_proba(X).argmax(1)
        return self.classes_[likelier]
