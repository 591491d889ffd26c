"""The function `gam`, which fits an additive model from a formula, and its estimator."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from kmpjax.additive.approximate.search import approximate_posterior
from kmpjax.additive.draws.sample import Findings
from kmpjax.additive.inputs.data import AdditiveData
from kmpjax.additive.inputs.priors import Priors
from kmpjax.additive.procedure import ALGORITHMS, Framed, Procedure
from kmpjax.additive.recipe import Recipe
from kmpjax.additive.results.fitted import Fitted
from kmpjax.additive.results.posterior import AdditivePosterior
from kmpjax.additive.sweep.search import sample_posterior
from kmpjax.api import fingerprint
from kmpjax.api.estimator import BatchEstimator, options_among
from kmpjax.data.columns import Table
from kmpjax.data.containers import read, snapshot
from kmpjax.families.custom import Family
from kmpjax.formula.frame import Frame
from kmpjax.runtime.plans import Plan

ALGORITHMS.update(mcmc=sample_posterior, approximate=approximate_posterior)
_WIDTH = 100  # roughly how many numbers a design holds for each row


@dataclasses.dataclass
class AdditiveEstimator(BatchEstimator[AdditiveData, Findings, AdditivePosterior]):
    """The estimator behind `gam`."""

    procedure: Procedure

    def prepare(self, data: Framed) -> AdditiveData:
        return self.procedure.prepare(data)

    def plan(self, checked: AdditiveData) -> Plan[Findings]:
        return self.procedure.plan(checked, self.options, not self.in_batch)

    def result(self, checked: AdditiveData, findings: Findings) -> AdditivePosterior:
        return AdditivePosterior(Fitted.of(checked, *findings, Recipe.of(self.procedure, checked)))

    def data_set(self, simulated: Any) -> Framed:
        if isinstance(simulated, tuple | list):
            raise ValueError("With a formula, simulate must return a frame or a dictionary.")
        return Framed(simulated, snapshot(self.procedure.sides))

    def size(self, data: Framed) -> int:
        return _WIDTH * Frame(data.frame).rows

    def tables(self, data: Framed) -> list[Table]:
        """Return a table of the columns that the model names, then one for each side's values."""
        texts, sides = self.procedure.specification(data).texts, data.sides.items()
        used = [name.name for text in texts for name in text.columns]
        used += [value for _, value in sides if isinstance(value, str)]
        given = (read(value, side) for side, value in sides if not isinstance(value, str | None))
        return [Frame(data.frame).table(used), *given]

    def settings(self, first: Framed) -> dict[str, Any]:
        family, formulas, correlation, priors, graphs = self.procedure.specification(first)
        checked = dataclasses.asdict(self.options) | {
            "formula": [(name, formula.text) for name, formula in formulas.items()],
            "family": family.name,
            "family's options": family.options,
            "correlation": correlation and correlation.text,
            "priors": sorted(priors.texts.items()),
            "family's values": family.fingerprint(),
            "priors' values": priors.fingerprint(),
            "family's priors": Priors(family.priors).fingerprint(),
            "neighbours": sorted((name, graph.digest) for name, graph in graphs.items()),
            "algorithm": self.procedure.arguments["algorithm"],
            "missing": self.procedure.arguments["missing"],
        }
        checked["seed"] = checked.pop("key")
        for side, value in first.sides.items():
            checked[side] = value if isinstance(value, str | None) else "values"
            if not isinstance(value, str | None):
                checked |= fingerprint.of_table(read(value, side), side)
        return checked | fingerprint.of_table(self.tables(first)[0], "simulate's")


def additive_estimator(**given: Any) -> AdditiveEstimator:
    """Return the estimator for all the arguments of `gam` except `data` and `progress`."""
    procedure = Procedure.of(given)
    return AdditiveEstimator(procedure.options, procedure, method="gam")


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
    neighbours: Mapping[str, Any] | None = None,
    priors: Mapping[str, Any] | None = None,
    trials: Any = None,
    weights: Any = None,
    censored: Any = None,
    algorithm: str = "mcmc",
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    seed: Any = 0,
    dtype: Any = None,
    missing: str = "raise",
    progress: bool | str = "auto",
    parallel: str = "auto",
) -> AdditivePosterior:
    """Return draws from the posterior of an additive model.

    Args:
        formula: Such as "y ~ s(x) + s(hour, period=24) + group + (1 | site) + offset(log(days))".
            No part of it is run as code.
        data: A pandas, polars or Arrow frame, or a dictionary of columns.
        family: "gaussian", "student" or "quantile", with the identity link; "binomial", "beta",
            "zero_one_beta" or "ordinal", with the logit; "poisson", "negative_binomial", "gamma",
            "tweedie", "zero_inflated_poisson", "zero_inflated_negative_binomial", "hurdle_poisson",
            "hurdle_negative_binomial" or "hurdle_gamma", with the log; "categorical", for unordered
            classes; "cox", for "Surv(time, event) ~ ..."; or a `Family`.
        sigma: For "gaussian" and "student": a formula for log sigma, such as "~ s(x)".
        formulas: Formulas for any of the family's other parameters, on the scales of their links,
            such as {"concentration": "~ s(x)"}.
        link: "probit" or "cloglog" for "binomial", and "log" for "gaussian" and "student".
        quantile: For "quantile": which one, such as 0.9. None is the median.
        correlation: For "gaussian": "ar1(day)" or "ar1(day | subject)".
        neighbours: For each term `mrf(area)`: its graph, under the name of its column. A graph is a
            dictionary from each area to a list of its neighbours, or a frame of pairs.
        priors: NumPyro distributions in the user's units, by the names in the summary. A linear
            coefficient's must be normal. A family's parameter or a random term's sd can have any.
            A number fixes a family's parameter.
        trials: For "binomial": a column's name, or values. None is one for each row.
        weights: A column's name, or values. For "gaussian", "student", "gamma" and "tweedie" they
            divide the variance. For the others they multiply the log likelihood, so they count
            rows, but for "quantile" only if all are whole. Rows of weight zero are ignored.
        censored: For a family with a distribution function: a column's name, or values. They are
            "left", "right" or "none", or Booleans that are True for the right. y holds the limit.
        algorithm: "mcmc", or "approximate" for a far faster approximation to the same posterior,
            which estimates its own error. That one ignores `chains` and `warmup`.
        chains: The number of chains.
        warmup: Steps of adaptation in each chain.
        draws: Draws in each chain. None runs until R-hat <= 1.02 and ESS >= 400, within a budget.
            An approximation returns one chain of this many draws, or of 1000.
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
    estimator = additive_estimator(**options_among(locals()), weights=weights)
    return estimator.fit(Framed(data, estimator.procedure.sides), progress)
