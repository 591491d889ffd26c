"""From a model on the host to the sampler and its target."""

import dataclasses
from typing import Any

import jax
import numpy as np

from kmpjax.additive.design import HostDesign, Part
from kmpjax.additive.model import Model
from kmpjax.additive.pilot import padded_rows
from kmpjax.additive.sweep.predictor import Columns, Design, PredictorTarget
from kmpjax.additive.sweep.state import AdditiveRecord, AdditiveTarget
from kmpjax.additive.sweep.sweep import Sweep
from kmpjax.families.builtin import LEAST_VARIANCE
from kmpjax.mcmc.hmc import HMCConfig
from kmpjax.model import linalg
from kmpjax.model.adaptive import Kind
from kmpjax.paper.problem.options import Options
from kmpjax.runtime.trees import cast, stack
from kmpjax.terms.smooth.move import SmoothPrior
from kmpjax.terms.smooth.term import Smooth

# That a term is flat, straight and curved, a priori. Saved fits are read with these too.
SHAPE_CHANCES = 0.2, 0.15, 0.65
_WORST_CONDITION = 1e9  # of the data's precision over the prior's, for Cholesky's method
_MOST_DENSE, _MOST_DENSE_VECTORISED = 2**20, 2**26  # values in a design that is held whole
_MOST_FLATTENING = 0.4  # where every row is one-sided, and hardly resists a fall
_RARE = 0.1  # the score of such a row, which is about the count that it expects
_MOST_REFERENCE_VALUES = 2**19  # rows times the draws from which a surrogate is made


def _prior(part: Part, unit: float) -> Any:
    if part.dictionary is None:
        return np.float64(unit)
    assert isinstance(part.term, Smooth)
    dictionary = part.dictionary._replace(features=unit * part.dictionary.features)
    flat, straight, curved = SHAPE_CHANCES
    chances = flat, 1e-30 if part.term.margins[0].cells.periodic else straight, curved
    # A chain begins under a loose prior, so that its first draw is near the data.
    sd = np.where(dictionary.labels.kind == Kind.LINE, 5, 0.5)
    root = linalg.apply("qr", (sd[:, None] * dictionary.features)[:, ::-1], mode="r")
    return SmoothPrior(dictionary, np.log(chances), root.T[::-1, ::-1])


def _on_rows(design: HostDesign, dense: bool) -> Design:
    def columns(part: Part) -> Columns:
        if dense and not (design.layout.absorbed and part is design.parts[-1]):
            return Columns(padded_rows(part.slab.matrix.toarray().T), None)
        return Columns(padded_rows(part.slab.values.T), padded_rows(part.slab.places.T))

    blocks = tuple(stack(map(columns, group)) for group in design.groups)
    return Design(padded_rows(design.linear.columns.T), blocks, padded_rows(design.offset))


def build(model: Model, options: Options, config: HMCConfig) -> tuple[Sweep, AdditiveTarget]:
    """The sampler and its target, with surrogates about the pilot."""
    response, pilot, n = model.response, model.pilot, model.response.n
    most = _MOST_DENSE_VECTORISED if options.vectorised else _MOST_DENSE
    dense = len(padded_rows(response.rows.y)) * max(each.dense for each in model.designs) <= most
    yielding = model.family.one_sided(response.rows) * np.exp(-abs(pilot.slopes.scores[0]) / _RARE)
    flattening = _MOST_FLATTENING * yielding.mean()
    predictors, floor, condition = [], 0.0, 0.0
    for k, (design, reference) in enumerate(zip(model.designs, pilot.coefficients, strict=True)):
        weights, scores, own = pilot.slopes.weights[k], pilot.slopes.scores[k], model.units[k]
        condition = max(condition, weights.sum() * max([1, *own]) ** 2)
        if response.exact:
            surrogate, floor = design.least_squares(response.rows, reference)
            floor += n * LEAST_VARIANCE
        else:
            surrogate = design.surrogate(weights, scores, reference)
        each = map(_prior, design.parts, own)
        priors = tuple(stack([next(each) for _ in group]) for group in design.groups)
        rows = None if response.exact else _on_rows(design, dense)
        predictors.append(PredictorTarget(priors, surrogate, reference, rows, flattening))

    real = None if response.padded is None else 1.0 * (np.arange(len(response.padded.y)) < n)
    target = AdditiveTarget(
        tuple(predictors), response.padded, real, pilot.others, 1.0 * n, floor, config
    )
    sweep = Sweep(
        model.family,
        tuple(design.layout for design in model.designs),
        stable=bool(options.dtype == "float32" or condition > _WORST_CONDITION),
        rebuilds=dense and len(predictors) > 1,
        in_bulk=not (dense or response.exact),
    )
    if options.vectorised:
        sweep = dataclasses.replace(
            sweep, num_integration_steps=int(config.num_integration_steps) // 2
        )
    return sweep, cast(target, options.dtype)


def refitted(model: Model, target: AdditiveTarget, draws: AdditiveRecord) -> AdditiveTarget:
    """The target with surrogates that match the mean slope and curvature over some draws."""
    shape = draws.divergent.shape
    count = min(draws.divergent.size, max(_MOST_REFERENCE_VALUES // model.response.n, 8))
    index = np.unravel_index(np.linspace(0, draws.divergent.size - 1, count).astype(int), shape)
    draws = cast(jax.tree.map(lambda a: a[index], draws), float)
    scores, weights = np.zeros((2, *model.pilot.slopes.scores.shape))
    for i, others in enumerate(draws.others):
        each = zip(model.designs, draws.predictors, strict=True)
        found = model.response.slopes([d.eta(own.coefficients[i]) for d, own in each], others)
        scores, weights = scores + found.scores / count, weights + found.weights / count
    if not np.isfinite([scores, weights]).all():
        return target

    def renewed(k: int) -> PredictorTarget:
        reference = draws.predictors[k].coefficients.mean(0)
        surrogate = model.designs[k].surrogate(weights[k], scores[k], reference)
        new = cast({"surrogate": surrogate, "reference": reference}, target.n.dtype)
        return target.predictors[k]._replace(**new)

    return target._replace(predictors=tuple(map(renewed, range(len(model.designs)))))
