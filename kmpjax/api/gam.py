"""Additive models from a formula."""

from typing import Any

from kmpjax.additive.data import prepare
from kmpjax.additive.model import Model
from kmpjax.additive.results.evaluator import Scenario
from kmpjax.additive.results.fitted import Cases, Fitted
from kmpjax.additive.results.posterior import AdditivePosterior
from kmpjax.additive.results.summary import warn_of_faults
from kmpjax.additive.search import sample_posterior
from kmpjax.data.arguments import one_of
from kmpjax.families.custom import Family, as_family
from kmpjax.formula.parser import parse
from kmpjax.paper.problem.options import Options
from kmpjax.runtime import devices, driver
from kmpjax.runtime.progress import Progress
from kmpjax.runtime.threads import one_blas_thread


def gam(
    formula: str,
    data: Any,
    family: str | Family = "gaussian",
    *,
    sigma: str | None = None,
    trials: Any = None,
    weights: Any = None,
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
        family: "gaussian" or "student", with the identity link; "binomial", with the logit;
            "poisson", "negative_binomial" or "gamma", with the log; or a `Family`.
        sigma: For "gaussian" and "student": a formula for log sigma, such as "~ s(x)".
        trials: For "binomial": a column's name, or values. None is one for each row.
        weights: A column's name, or values. For "gaussian", "student" and "gamma" they divide the
            variance. For the others they multiply the log likelihood. Rows of weight zero are
            ignored.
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
    likelihood, formulas = as_family(family), [parse(formula)]
    options = Options.checked(
        chains=chains, warmup=warmup, draws=draws, seed=seed, dtype=dtype, parallel=parallel
    )
    if sigma is not None:
        if not likelihood.takes_sigma:
            raise ValueError(
                f'The {likelihood.name} family has no sigma. A formula for it needs "gaussian" or '
                '"student", or a kmp.Family with a second parameter.'
            )
        formulas.append(parse(sigma, response=False))
    if trials is not None and likelihood.name != "binomial":
        raise ValueError(
            f'trials has a meaning only with family="binomial", not {likelihood.name}.'
        )
    missing = one_of("missing", missing, ["raise", "drop"])

    with Progress(progress) as bar, one_blas_thread, devices.settings(options.dtype):
        found = prepare(formulas, data, likelihood, missing, weights=weights, trials=trials)
        model = Model(found, likelihood, options.dtype)
        sample = driver.run(sample_posterior(model, options), options.route, bar)
    values = {key: each for outline in found.outlines for key, each in outline.values.items()}
    cases = Cases(Scenario(values, len(found.rows.y)), found.rows)
    texts = tuple(each.text for each in formulas)
    warn_of_faults(
        fitted := Fitted(texts, likelihood, found.response, cases, sample, options.dtype)
    )
    return AdditivePosterior(fitted)
