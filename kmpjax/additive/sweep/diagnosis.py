"""Diagnostics of how well the chains of an additive model have mixed, term by term."""

from typing import NamedTuple

import numpy as np

from kmpjax.additive.draws.report import AlgorithmReport
from kmpjax.additive.draws.sample import AdditiveSample
from kmpjax.mcmc.diagnostics import rhat_and_ess
from kmpjax.mcmc.stopping import Convergence
from kmpjax.model.arrays import AnyArray
from kmpjax.results.convergence import describe_chains, unconverged
from kmpjax.runtime.plans import Plan, portable

PARAMETERS = "the family's parameters"


class Diagnosis(NamedTuple):
    """The convergence figures of an additive model's chains, overall and for each term."""

    overall: Convergence
    rhat: dict[str, float]  # the worst of each term, by the name that the user sees
    ess: dict[str, float]  # the least of each term
    shape: tuple[int, ...]  # (chains, draws)
    subchain_draws: int | None

    def report(self, dtype: str, remedies: list[str]) -> AlgorithmReport:
        """Return the report of the chains. Its warning offers the family's `remedies` too."""
        figures, worst = self.overall.diagnostics, min(self.ess, key=self.ess.__getitem__)
        warning = unconverged(
            self.overall, self.shape[1], dtype, f" The worst is {worst}.", remedies
        )
        headline = describe_chains(self.shape, figures, self.subchain_draws)
        return AlgorithmReport(
            "mcmc", dtype, figures, headline, warning if self.overall.poor else None, worst
        )


def mixing(values: AnyArray, _: None) -> tuple[tuple[AnyArray, AnyArray], None]:
    """Return R-hat and ESS for `values`, (quantities, chains, subchains, draws), and no output."""
    return rhat_and_ess(values, fixed=~values.any((1, 2, 3))), None  # a term may be flat throughout


def diagnose(sample: AdditiveSample, subchain_draws: int | None = None) -> Plan[Diagnosis]:
    """Return the convergence figures of a sample's chains.

    A chain may consist of subchains of `subchain_draws` draws, laid end to end. A last subchain
    that is cut short is left out.
    """
    series, moved = {PARAMETERS: np.delete(sample.auxiliary, sample.fixed, axis=2)}, 0
    for predictor in sample.predictors:
        series[predictor.prefix + "intercept"] = predictor.intercept[..., None]
        for term in predictor.predictor.terms:
            series[predictor.prefix + term.name] = term.watched(predictor.terms[term.name])
            moved += "edf" in predictor.terms[term.name]
    series = {name: values for name, values in series.items() if values.size}

    chains, draws = sample.divergent.shape
    subchains = draws // (length := subchain_draws or draws)
    values = np.moveaxis(np.dstack(list(series.values()))[:, : subchains * length], 2, 0)
    job = portable(mixing, (), values.reshape(-1, chains, subchains, length))
    (((rhat, ess), _),) = yield [job]

    paths = sample.divergent.size * max(moved, 1)
    overall = Convergence(
        rhat.max(), ess.min(), sample.divergent.sum(), paths, subchains=chains * subchains
    )
    starts = np.cumsum([0, *(values.shape[2] for values in series.values())])[:-1]
    worst = np.maximum.reduceat(rhat, starts), np.minimum.reduceat(ess, starts)
    rhats, sizes = (dict(zip(series, figures, strict=True)) for figures in worst)
    return Diagnosis(overall, rhats, sizes, (chains, draws), subchain_draws)
