"""The draws of an additive model, in the user's units."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kmpjax.additive.draws.adjusted import adjusted
from kmpjax.additive.inputs.data import AdditiveData
from kmpjax.additive.stages import own_priors
from kmpjax.additive.stages.model import Model
from kmpjax.additive.sweep.state import PredictorDraw
from kmpjax.families.likelihood import Likelihood
from kmpjax.formula.frame import Covariate
from kmpjax.mcmc.chains import Chains
from kmpjax.runtime.trees import cast
from kmpjax.terms.base import Term
from kmpjax.terms.part import TermDraws
from kmpjax.terms.predictor import Predictor


class PredictorSample(NamedTuple):
    name: str  # of the parameter that it is, and empty for the mean
    predictor: Predictor
    intercept: np.ndarray
    terms: dict[str, TermDraws]

    @property
    def prefix(self) -> str:
        """What the names of its terms begin with."""
        return f"{self.name}:" if self.name else ""


class AdditiveSample(NamedTuple):
    """Every array is led by (chains, draws)."""

    likelihood: Likelihood
    predictors: tuple[PredictorSample, ...]
    auxiliary: np.ndarray  # on the parameters' unbounded scales
    divergent: np.ndarray
    remarks: tuple[str, ...] = ()  # for a summary
    subchain_draws: int | None = None  # if each chain is several subchains, laid end to end
    fixed: tuple[int, ...] = ()  # the places of the auxiliary parameters that the user fixed

    def keeping(
        self,
        term: Callable[[int, Term], bool],
        offset: Callable[[Covariate], bool] = lambda _: True,
        constants: bool = True,
    ) -> "AdditiveSample":
        """Some of the terms and offsets. The `constants` are the intercepts and the auxiliary."""

        def kept(k: int, sample: PredictorSample) -> PredictorSample:
            terms = tuple(t for t in sample.predictor.terms if term(k, t))
            predictor = Predictor(terms, tuple(filter(offset, sample.predictor.offsets)))
            draws = {t.name: sample.terms[t.name] for t in terms}
            return PredictorSample(sample.name, predictor, constants * sample.intercept, draws)

        predictors = tuple(itertools.starmap(kept, enumerate(self.predictors)))
        return self._replace(predictors=predictors, auxiliary=constants * self.auxiliary)


def unfitted(data: AdditiveData) -> AdditiveSample:
    """A sample with the model's terms and no draws, which can tell whether a question is sound."""
    likelihood, names, *_ = data.specification
    none = np.empty((0, 0))
    predictors = (
        PredictorSample(name, predictor, none, {term.name: {} for term in predictor.terms})
        for name, predictor in zip(names, data.predictors, strict=True)
    )
    return AdditiveSample(likelihood, tuple(predictors), none, none)


def _predictor(model: Model, k: int, draws: tuple[PredictorDraw, ...]) -> PredictorSample:
    """Its intercept is still in the sampler's units."""
    factor, copies = model.rescaling(k).factor, model.copies(k)
    each, strains = adjusted(model, k, draws)
    mean = sum(a[..., : model.designs[k].layout.linear] for a in each) / len(copies)
    intercept, linear = model.designs[k].linear.in_user_units(np.asarray(mean))
    terms: dict[str, TermDraws] = {
        name: {"coefficients": len(copies) * factor * a} for name, a in linear.items()
    }
    for j, together in zip(copies, each, strict=True):
        design = model.designs[j]
        coefficients = design.by_part(together)
        for names, block in zip(design.groups, draws[j].kept, strict=True):
            for i, name in enumerate(names):
                part, kept = design.parts[name], {key: a[:, :, i] for key, a in block.items()}
                kept |= {"strain": strains[part]} if part in strains else {}
                terms[name] = part.draws(coefficients[name], kept, factor)
    learned = {term.name: term for j in copies for term in model.predictors[j].terms}
    for term in learned.values():
        term.settle(terms)
    predictor = model.data.predictors[k]
    kept_terms = tuple(learned[term.name] for term in predictor.terms if term.name in terms)
    name, intercept = model.data.specification.names[k], len(copies) * intercept + model.origins[k]
    return PredictorSample(name, predictor._replace(terms=kept_terms), intercept, terms)


def in_user_units(model: Model, chains: Chains) -> AdditiveSample:
    record, likelihood = cast(chains.draws, np.float64), model.data.specification.likelihood
    if not all(
        np.isfinite(a).all()
        for a in (record.auxiliary, *(p.coefficients for p in record.predictors))
    ):
        raise FloatingPointError(
            "The sampler found no finite posterior. Look for extreme values in the data."
        )
    predictors = [_predictor(model, k, record.predictors) for k in range(len(likelihood.modelled))]
    constants = likelihood.arguments(
        [p.intercept for p in predictors], np.moveaxis(record.auxiliary, 2, 0)
    )
    family, constants = likelihood.family.identified(
        likelihood.family.unstandardise(constants, model.rescalings)
    )
    likelihood, divergent = likelihood._replace(family=family), np.asarray(record.divergent)
    return AdditiveSample(
        likelihood,
        tuple(
            p._replace(intercept=constants[i])
            for p, i in zip(predictors, likelihood.modelled, strict=True)
        ),
        np.dstack([record.auxiliary[..., :0], *(constants[i] for i in likelihood.auxiliary)]),
        divergent,
        tuple(model.remarks),
        chains.window.subchain_draws,
        own_priors.fixed_places(model),
    )
