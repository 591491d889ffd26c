"""The draws of an additive model, in the user's units."""

from typing import NamedTuple

import numpy as np

from kmpjax.additive.model import Model
from kmpjax.additive.sweep.state import AdditiveRecord, PredictorDraw
from kmpjax.mcmc.diagnostics import Diagnostics, rhat_and_ess
from kmpjax.model.cells import AnyArray
from kmpjax.runtime.trees import cast
from kmpjax.terms.predictor import Predictor
from kmpjax.terms.smooth.move import random_sd
from kmpjax.terms.smooth.term import Smooth

_WATCHED = 20  # points along a curve, or levels of a factor


class TermDraws(NamedTuple):
    """Every array is led by (chains, draws)."""

    coefficients: AnyArray
    edf: AnyArray = None  # for a smooth or a random term
    shape: AnyArray = None  # for a smooth term
    sd: AnyArray = None  # for a random term


class PredictorSample(NamedTuple):
    predictor: Predictor
    intercept: np.ndarray
    terms: dict[str, TermDraws]


class AdditiveSample(NamedTuple):
    predictors: tuple[PredictorSample, ...]
    others: (
        np.ndarray
    )  # (chains, draws, k): the family's parameters that have no formula, unbounded
    divergent: np.ndarray


def _predictor(model: Model, k: int, draw: PredictorDraw) -> PredictorSample:
    design, found, (centre, factor) = model.designs[k], model.data.outlines[k], model.scales[k]
    linear = factor * draw.coefficients[..., : design.layout.linear] @ design.linear.change.T
    ends = np.cumsum([1, *(term.size for term in found.predictor.linear)])
    intercept, *rest, _ = np.split(linear, ends, axis=-1)
    terms = {
        term.name: TermDraws(own) for term, own in zip(found.predictor.linear, rest, strict=True)
    }
    smooths = {}
    for i, (part, place) in enumerate(design.places()):
        own = draw.coefficients[..., place][..., : part.term.size] * (factor / part.scale)
        if isinstance(part.term, Smooth):
            own = own - np.dot(own, part.means)[..., None]
            smooths[part.term.name] = part.term
            terms[part.term.name] = TermDraws(own, draw.edf[..., i], shape=draw.shape[..., i])
        else:
            sd = factor * random_sd(model.units[k][i], draw.position[..., i, :])
            terms[part.term.name] = TermDraws(own, draw.edf[..., i], sd=sd)
    for carrier, name in found.carried.items():  # the basis sums to one
        whole = terms[name].coefficients + terms.pop(carrier).coefficients
        terms[name] = terms[name]._replace(coefficients=whole, edf=np.add(terms[name].edf, 1))
    predictor = found.predictor._replace(
        linear=tuple(term for term in found.predictor.linear if term.name in terms),
        smooths=tuple(smooths[term.name] for term in found.predictor.smooths),
    )
    return PredictorSample(predictor, centre + intercept[..., 0], terms)


def in_user_units(model: Model, record: AdditiveRecord) -> AdditiveSample:
    record, count = cast(record, np.float64), len(model.designs)
    predictors = (_predictor(model, k, record.predictors[k]) for k in range(count))
    others = record.others + [scale.centre for scale in model.scales[count:]]
    return AdditiveSample(tuple(predictors), others, record.divergent)


def _watched(term: Smooth) -> np.ndarray:
    """The latent spline's basis at points that are spread as the cells are."""
    count = _WATCHED if len(term.margins) == 1 else 6
    each = [
        cells.splines(cells.at((np.arange(count) + 0.5) / count)) for _, _, cells in term.margins
    ]
    return each[0] if len(each) == 1 else np.kron(*each)


def diagnose(sample: AdditiveSample) -> tuple[Diagnostics, str]:
    """Convergence over every term and parameter, and the name of the one that is worst."""
    series = {"the family's parameters": sample.others}
    for own, prefix in zip(sample.predictors, ("", "sigma:"), strict=False):
        series[prefix + "intercept"] = own.intercept[..., None]
        for term in own.predictor.terms:
            values, _, _, sd = own.terms[term.name]
            if isinstance(term, Smooth):
                values = values @ _watched(term).T
            elif sd is not None:
                values = np.dstack([sd, values[..., :: -(-term.size // _WATCHED)]])
            series[prefix + term.name] = values
    names = np.repeat(list(series), [values.shape[2] for values in series.values()])
    values = np.moveaxis(np.dstack(list(series.values())), 2, 0)
    rhat, ess = rhat_and_ess(values[:, :, None])
    flat = ~values.any((1, 2))  # a term that was flat in every draw
    rhat, ess = np.where(flat, 1, rhat), np.where(flat, np.inf, ess)
    found = Diagnostics(float(rhat.max()), float(ess.min()), int(sample.divergent.sum()))
    return found, str(names[ess.argmin()])
