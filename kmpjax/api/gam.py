"""Additive models from a formula."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from kmpjax.additive.draws.sample import AdditiveSample
from kmpjax.additive.inputs.data import AdditiveData, Specification, prepare
from kmpjax.additive.inputs.priors import Priors
from kmpjax.additive.results.covariates import Covariates
from kmpjax.additive.results.fitted import Cases, Fitted
from kmpjax.additive.results.posterior import AdditivePosterior
from kmpjax.additive.sweep.diagnosis import Diagnosis
from kmpjax.additive.sweep.search import Findings, sample_posterior
from kmpjax.api.estimator import Estimator
from kmpjax.data.arguments import one_of
from kmpjax.families.custom import Family, as_family
from kmpjax.formula.frame import Frame
from kmpjax.runtime.options import RunOptions, run_options
from kmpjax.runtime.plans import Plan


@dataclass
class AdditiveEstimator(Estimator[AdditiveData, Findings, AdditivePosterior]):
    options: RunOptions
    specify: Callable[..., Specification]  # from a frame, and the columns that a dot leaves out
    missing: str
    sides: Mapping[str, Any]  # the columns beside y
    alone: bool = True  # and not in a batch

    def specification(self, data: Any) -> Specification:
        reserved = [name for name in self.sides.values() if isinstance(name, str)]
        return self.specify(Frame(data), reserved)

    def prepare(self, data: Any) -> AdditiveData:
        return prepare(self.specification(data), data, self.missing, **self.sides)

    def plan(self, checked: AdditiveData) -> Plan[Findings]:
        return sample_posterior(checked, self.options, self.alone)

    def fitted(
        self, checked: AdditiveData, sample: AdditiveSample, diagnosis: Diagnosis | None = None
    ) -> Fitted:
        cases = Cases(Covariates(checked.values, len(checked.rows.y)), checked.rows)
        texts = tuple(formula.text for formula in checked.specification.formulas)
        dtype = self.options.dtype
        return Fitted(
            texts,
            checked.response,
            cases,
            sample,
            dtype,
            checked.positions,
            checked.series,
            diagnosis,
        )

    def result(self, checked: AdditiveData, findings: Findings) -> AdditivePosterior:
        return AdditivePosterior(self.fitted(checked, *findings))


def additive_estimator(
    *,
    formula: Any,
    family: Any,
    sigma: Any,
    formulas: Any,
    link: Any,
    quantile: Any,
    correlation: Any,
    priors: Any,
    trials: Any,
    weights: Any,
    censored: Any,
    missing: Any,
    **options: Any,
) -> AdditiveEstimator:
    """From the arguments of `gam`."""
    model = formula, as_family(family).configured(link, quantile), sigma, formulas
    return AdditiveEstimator(
        run_options(**options),
        functools.partial(Specification.of, *model, correlation=correlation, priors=Priors(priors)),
        one_of("missing", missing, ["raise", "drop"]),
        {"weights": weights, "trials": trials, "censored": censored},
    )


def gam(
    formula: str,
    data: Any,
    family: str | Family = "gaussian",
    *,
    sigma: str | None = None,
    formulas: Mapping[str, str] | None = None,
    link: str | None = None,
    quantile: float | None = None,
    correlation: str | None = None,
    priors: Mapping[str, Any] | None = None,
    trials: Any = None,
    weights: Any = None,
    censored: Any = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: Any = 0,
    dtype: Any = None,
    missing: str = "raise",
    progress: bool | str = "auto",
    parallel: str = "auto",
) -> AdditivePosterior:
    """Sample the posterior of an additive model.

    Args:
        formula: Such as "y ~ s(x) + s(hour, period=24) + group + (1 | site) + offset(log(days))".
            No part of it is run as code.
        data: A pandas, polars or Arrow frame, or a dictionary of columns.
        family: "gaussian", "student" or "quantile", with the identity link; "binomial", "beta" or
            "ordinal", with the logit; "poisson", "negative_binomial", "zero_inflated_poisson",
            "zero_inflated_negative_binomial", "gamma" or "tweedie", with the log; or a `Family`.
        sigma: For "gaussian" and "student": a formula for log sigma, such as "~ s(x)".
        formulas: Formulas for any of the family's other parameters, on the scales of their links,
            such as {"concentration": "~ s(x)"}.
        link: "probit" or "cloglog" for "binomial", and "log" for "gaussian" and "student".
        quantile: For "quantile": which one, such as 0.9. None is the median.
        correlation: For "gaussian": "ar1(day)" or "ar1(day | subject)".
        priors: NumPyro distributions in the user's units, by the names in the summary. A linear
            coefficient's must be normal. A family's parameter or a random term's sd can have any.
            A number fixes a family's parameter.
        trials: For "binomial": a column's name, or values. None is one for each row.
        weights: A column's name, or values. For "gaussian", "student", "gamma" and "tweedie" they
            divide the variance. For the others they multiply the log likelihood, so they count
            rows, but for "quantile" only if all are whole. Rows of weight zero are ignored.
        censored: For "gaussian" and "student": a column's name, or values. They are "left", "right"
            or "none", or Booleans that are True for the right. y then holds the limit.
        chains: The number of chains.
        warmup: Steps of adaptation in each chain.
        draws: Draws in each chain. None runs until R-hat <= 1.02 and ESS >= 400, within a budget.
        seed: An integer or a JAX key.
        dtype: "float32" or "float64". None is float64 where the device has it.
        missing: "raise", or "drop" to leave out rows with a missing value in a column that is used.
        progress: True, False, or "auto" for a bar in terminals and notebooks only.
        parallel: "threads" or "vmap". "auto" is threads on a CPU, and vmap elsewhere.

    >>> x = np.linspace(0, 1, 200)
    >>> y = np.sin(6 * x) + 0.1 * np.random.default_rng(0).normal(size=200)
    >>> gam("y ~ s(x)", {"x": x, "y": y}).predict({"x": [0.25, 0.75]}).round(1).tolist()
    [1.0, -1.0]
    """
    options = {"chains": chains, "warmup": warmup, "draws": draws, "seed": seed, "dtype": dtype}
    estimator = additive_estimator(
        formula=formula,
        family=family,
        sigma=sigma,
        formulas=formulas,
        link=link,
        quantile=quantile,
        correlation=correlation,
        priors=priors,
        trials=trials,
        weights=weights,
        censored=censored,
        missing=missing,
        parallel=parallel,
        **options,
    )
    return estimator.fit(data, progress)
