"""The draws of an additive model, in the user's units."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kmpjax.additive.draws.adjusted import adjusted
from kmpjax.additive.draws.report import AlgorithmReport
from kmpjax.additive.inputs.data import AdditiveData
from kmpjax.additive.stages.model import Model
from kmpjax.families.likelihood import Likelihood
from kmpjax.formula.frame import Covariate
from kmpjax.model.arrays import Leaf
from kmpjax.runtime.trees import cast
from kmpjax.terms.base import Term
from kmpjax.terms.part import TermDraws
from kmpjax.terms.predictor import Predictor


class PredictorDraw(NamedTuple):
    """One predictor's drawn coefficients, with the values that its terms' priors record."""

    coefficients: Leaf
    recorded: tuple[dict[str, Leaf], ...]  # for each block, and by term


class PlainDraws(NamedTuple):
    """The draws that any algorithm returns, in its own units.

    The first two axes of every array are (chains, draws).
    """

    predictors: tuple[PredictorDraw, ...]
    auxiliary: Leaf
    divergent: Leaf


class PredictorSample(NamedTuple):
    """One of the user's predictors, with its intercept's and terms' draws in the user's units."""

    name: str  # of the parameter that it is, and empty for the mean
    predictor: Predictor
    intercept: np.ndarray
    terms: dict[str, TermDraws]

    @property
    def prefix(self) -> str:
        """The prefix of this predictor's term names, such as "sigma:". The mean has none."""
        return f"{self.name}:" if self.name else ""


class AdditiveSample(NamedTuple):
    """The posterior draws of an additive model, in the user's units.

    The first two axes of every array are (chains, draws).
    """

    likelihood: Likelihood
    predictors: tuple[PredictorSample, ...]
    auxiliary: np.ndarray  # on the parameters' unbounded scales
    divergent: np.ndarray
    remarks: tuple[str, ...] = ()  # for a summary
    fixed: tuple[int, ...] = ()  # the places of the auxiliary parameters that the user fixed

    def keeping(
        self,
        term: Callable[[int, Term], bool],
        offset: Callable[[Covariate], bool] = lambda _: True,
        constants: bool = True,
    ) -> "AdditiveSample":
        """Return a sample with only the terms and offsets for which `term` and `offset` are true.

        `term` takes a predictor's index and a term. If `constants` is false, the intercepts and the
        auxiliary parameters are set to zero.
        """

        def kept(k: int, sample: PredictorSample) -> PredictorSample:
            terms = tuple(t for t in sample.predictor.terms if term(k, t))
            predictor = Predictor(terms, tuple(filter(offset, sample.predictor.offsets)))
            draws = {t.name: sample.terms[t.name] for t in terms}
            return PredictorSample(sample.name, predictor, constants * sample.intercept, draws)

        predictors = tuple(itertools.starmap(kept, enumerate(self.predictors)))
        return self._replace(predictors=predictors, auxiliary=constants * self.auxiliary)


class Findings(NamedTuple):
    """The outcome of `gam`'s plan: the posterior sample and the algorithm's report."""

    sample: AdditiveSample
    report: AlgorithmReport


def unfitted(data: AdditiveData) -> AdditiveSample:
    """Return a sample with the model's terms and no draws, to check a question before fitting."""
    none = np.empty((0, 0))
    predictors = (
        PredictorSample(name, predictor, none, {term.name: {} for term in predictor.terms})
        for name, predictor in zip(data.names, data.predictors, strict=True)
    )
    return AdditiveSample(data.likelihood, tuple(predictors), none, none)


def _predictor(
    model: Model, k: int, draws: tuple[PredictorDraw, ...], calibrated: bool
) -> PredictorSample:
    """Return the draws of the user's predictor k, in the user's units but for the intercept."""
    design = model.design
    factor, copies = design.rescaling(k).factor, design.copies(k)
    each, strains = adjusted(model, k, [draws[j].coefficients for j in copies], calibrated)
    mean = sum(a[..., : design.matrices[k].layout.linear] for a in each) / len(copies)
    intercept, linear = design.matrices[k].linear.in_user_units(np.asarray(mean))
    terms: dict[str, TermDraws] = {
        name: {"coefficients": len(copies) * factor * a} for name, a in linear.items()
    }
    for j, together in zip(copies, each, strict=True):
        matrix = design.matrices[j]
        coefficients = matrix.by_part(together)
        for names, block in zip(matrix.groups, draws[j].recorded, strict=True):
            for i, name in enumerate(names):
                part, recorded = matrix.parts[name], {key: a[:, :, i] for key, a in block.items()}
                recorded |= {"strain": strains[part]} if part in strains else {}
                terms[name] = part.draws(coefficients[name], recorded, factor)
    suited = {term.name: term for j in copies for term in design.terms[j]}
    for term in suited.values():
        term.settle(terms)
    written, offsets = design.data.predictors[k]
    predictor = Predictor(tuple(suited[t.name] for t in written if t.name in terms), offsets)
    intercept = len(copies) * intercept + design.origins[k]
    return PredictorSample(design.data.names[k], predictor, intercept, terms)


def _among_classes(predictors: tuple[PredictorSample, ...]) -> tuple[PredictorSample, ...]:
    """Return the classes' predictors with each linear coefficient summing to zero over them."""
    linear = [term.name for term in predictors[0].predictor.terms if term.fixed_names]
    means = {n: np.mean([p.terms[n]["coefficients"] for p in predictors], 0) for n in linear}
    level = np.mean([p.intercept for p in predictors], 0)

    def centred(p: PredictorSample) -> PredictorSample:
        terms = {
            name: {"coefficients": p.terms[name]["coefficients"] - means[name]} for name in linear
        }
        return p._replace(intercept=p.intercept - level, terms=p.terms | terms)

    return tuple(map(centred, predictors))


def _with_level_in_baseline(sample: PredictorSample, data: AdditiveData) -> PredictorSample:
    """Return the same log hazard, with the part outside the baseline averaging zero over rows."""
    assert data.lifetimes is not None
    (values, rows), terms = data.lifetimes, dict(sample.terms)
    baseline = data.likelihood.family.timeline.baseline  # type: ignore[union-attr]
    mean = np.zeros_like(sample.intercept)
    for term in sample.predictor.terms:
        if not (term.is_random or term.name in baseline):
            typical = rows.weights @ term.rows(values).matrix / rows.weights.sum()
            mean += terms[term.name]["coefficients"] @ typical
    for term in sample.predictor.terms:
        if term.name in baseline and term.axes:  # whose basis sums to one
            raised = terms[term.name]["coefficients"] + (sample.intercept + mean)[..., None]
            terms[term.name] = {**terms[term.name], "coefficients": raised}
    return sample._replace(intercept=-mean, terms=terms)


def in_user_units(model: Model, draws: PlainDraws, calibrated: bool = True) -> AdditiveSample:
    """Return the sample that a result holds, from any algorithm's draws of a model.

    Draws from the prior are not `calibrated` to a loss's sandwich covariance.
    """
    draws, likelihood = cast(draws, np.float64), model.design.data.likelihood
    coding, modelled = likelihood.family.coding, likelihood.modelled
    arrays = draws.auxiliary, *(p.coefficients for p in draws.predictors)
    if not all(np.isfinite(a).all() for a in arrays):
        raise FloatingPointError(
            "The sampler found no finite posterior. Look for extreme values in the data."
        )
    found = [_predictor(model, k, draws.predictors, calibrated) for k in range(len(modelled))]
    own = likelihood.arguments([p.intercept for p in found], np.moveaxis(draws.auxiliary, 2, 0))
    family, constants = coding.identified(coding.unstandardise(own, model.design.rescalings))
    likelihood = likelihood._replace(family=family)
    predictors = tuple(
        p._replace(intercept=constants[i]) for p, i in zip(found, modelled, strict=True)
    )
    if family.outcome_links:
        predictors = _among_classes(predictors)
    if family.timeline:
        predictors = (_with_level_in_baseline(predictors[0], model.design.data),)
    remarks = model.design.data.remarks + model.remarks
    auxiliary = np.dstack([draws.auxiliary[..., :0], *(constants[i] for i in likelihood.auxiliary)])
    return AdditiveSample(likelihood, predictors, auxiliary, draws.divergent, remarks, model.fixed)
