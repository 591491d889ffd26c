"""How well the chains of an additive model have mixed, term by term."""

from typing import NamedTuple

import numpy as np

from kmpjax.additive.draws.sample import AdditiveSample
from kmpjax.mcmc.diagnostics import rhat_and_ess
from kmpjax.mcmc.stopping import Convergence
from kmpjax.model.arrays import AnyArray
from kmpjax.runtime.plans import Plan, portable

PARAMETERS = "the family's parameters"


class Diagnosis(NamedTuple):
    overall: Convergence
    rhat: dict[str, float]  # the worst of each term, by the name that the user sees
    ess: dict[str, float]  # and the least

    @property
    def worst(self) -> str:
        return min(self.ess, key=self.ess.__getitem__)


def mixing(values: AnyArray, _: None) -> tuple[tuple[AnyArray, AnyArray], None]:
    return rhat_and_ess(values, fixed=~values.any((1, 2, 3))), None  # a term may be flat throughout


def diagnose(sample: AdditiveSample) -> Plan[Diagnosis]:
    """A last subchain that is cut short is left out."""
    series, moved = {PARAMETERS: np.delete(sample.auxiliary, sample.fixed, axis=2)}, 0
    for predictor in sample.predictors:
        series[predictor.prefix + "intercept"] = predictor.intercept[..., None]
        for term in predictor.predictor.terms:
            series[predictor.prefix + term.name] = term.watched(predictor.terms[term.name])
            moved += "edf" in predictor.terms[term.name]
    series = {name: values for name, values in series.items() if values.size}

    chains, draws = sample.divergent.shape
    subchains = draws // (length := sample.subchain_draws or draws)
    values = np.moveaxis(np.dstack(list(series.values()))[:, : subchains * length], 2, 0)
    job = portable(mixing, (), values.reshape(-1, chains, subchains, length))
    (((rhat, ess), _),) = yield [job]

    paths = sample.divergent.size * max(moved, 1)
    overall = Convergence(
        rhat.max(), ess.min(), sample.divergent.sum(), paths, subchains=chains * subchains
    )
    starts = np.cumsum([0, *(values.shape[2] for values in series.values())])[:-1]
    worst = np.maximum.reduceat(rhat, starts), np.minimum.reduceat(ess, starts)
    return Diagnosis(overall, *(dict(zip(series, figures, strict=True)) for figures in worst))
