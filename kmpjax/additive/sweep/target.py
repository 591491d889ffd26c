"""From a model on the host to the sampler and its target."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from kmpjax.additive.ar1.pairs import pair
from kmpjax.additive.design.layout import Design, TermRows
from kmpjax.additive.design.matrix import HostDesign
from kmpjax.additive.pilot.fit import whitened
from kmpjax.additive.pilot.likelihood import padded_rows
from kmpjax.additive.stages import own_priors
from kmpjax.additive.stages.model import Model
from kmpjax.additive.sweep.state import AdditiveRecord, AdditiveTarget, PredictorTarget
from kmpjax.additive.sweep.sweep import Sweep
from kmpjax.data.rows import bucket
from kmpjax.families.numerics import LEAST_VARIANCE
from kmpjax.mcmc.hmc import HMCConfig
from kmpjax.mcmc.surrogate import Surrogate
from kmpjax.model.groups import Groups
from kmpjax.runtime.options import RunOptions
from kmpjax.runtime.plans import Plan
from kmpjax.runtime.trees import cast, stack
from kmpjax.terms.rows import SparseRows

_WORST_CONDITION = 1e9  # of the data's precision over the prior's, for Cholesky's method
_WIDEST_LINEAR = 100.0  # the prior sd of a linear term's effect, past which that must allow for it
_MOST_DENSE, _MOST_DENSE_VECTORISED = 2**20, 2**26  # values in a design that is held whole
_REFERENCE_DRAWS = 16  # from which a surrogate is made
_MOST_AT_ONCE = 2**18  # rows times those draws, in one job


def _on_rows(design: HostDesign, dense: bool) -> Design:
    def term(rows: SparseRows, absorbed: bool) -> TermRows:
        if dense and not absorbed:
            return TermRows(padded_rows(rows.matrix.toarray().T), None, None)
        places = padded_rows(rows.places.T)
        return TermRows(padded_rows(rows.values.T), places, Groups.of(places.ravel(), rows.size))

    blocks = (
        stack(term(design.parts[name].rows, block.absorbed) for name in names)
        for names, block in zip(design.groups, design.layout.blocks, strict=True)
    )
    return Design(padded_rows(design.linear.columns.T), tuple(blocks), padded_rows(design.offset))


def _priors(model: Model, k: int, surrogate: Surrogate) -> tuple[Any, ...]:
    design, units = model.designs[k], model.units[k]
    gain = np.exp(-model.pilot.auxiliary[0]) if model.response.is_own_surrogate else 1
    columns = design.by_part(gain * surrogate.columns.T)
    prior = lambda name: design.parts[name].prior(units[name], columns[name].T)
    return tuple(stack(map(prior, names)) for names in design.groups)


def build(model: Model, options: RunOptions, config: HMCConfig) -> tuple[Sweep, AdditiveTarget]:
    """The sampler and its target, with surrogates about the pilot."""
    response, pilot, n = model.response, model.pilot, model.response.n
    most = _MOST_DENSE_VECTORISED if options.vectorised else _MOST_DENSE
    dense = (
        len(padded_rows(response.rows.y)) * max(design.dense for design in model.designs) <= most
    )
    predictors, floor, condition = [], 0.0, 0.0
    for k, (design, reference) in enumerate(zip(model.designs, pilot.coefficients, strict=True)):
        weights, scores, units = pilot.slopes.weights[k], pilot.slopes.scores[k], model.units[k]
        condition = max(condition, weights.sum() * max([1, *units.values()]) ** 2)
        condition = max(condition, (weights @ design.linear.columns**2).max() / _WIDEST_LINEAR**2)
        if response.is_own_surrogate:
            plain, white = response.rows, design
            if model.links:
                plain, white = whitened(response, design, model.links, pilot.auxiliary[1])
            (surrogate, floor), rows = white.least_squares(plain, reference), None
            floor += n * LEAST_VARIANCE
        else:
            surrogate, rows = design.surrogate(weights, scores, reference), _on_rows(design, dense)
        priors, visits = _priors(model, k, surrogate), tuple(np.ones(len(g)) for g in design.groups)
        predictors.append(PredictorTarget(priors, visits, surrogate, reference, rows))
    real = None if response.padded is None else 1.0 * (np.arange(len(response.padded.y)) < n)
    pairs = model.links and pair(
        model.designs[0], response.rows, model.links, pilot.coefficients[0]
    )
    split = len(set(model.owners)) < len(model.owners)
    target = AdditiveTarget(
        tuple(predictors),
        response.padded,
        real,
        pilot.auxiliary,
        1.0 * n,
        floor,
        config,
        model.own_priors,
        pairs,
    )
    sweep = Sweep(
        model.likelihood,
        tuple(design.layout for design in model.designs),
        stable=bool(options.dtype == "float32" or condition > _WORST_CONDITION),
        rebuilds=dense and len(predictors) > 1,
        rescores=split and not dense,
        own_priors=model.own_priors is not None,
        fixed=own_priors.fixed_places(model),
        in_bulk=not (dense or split or response.is_own_surrogate),
        fixed_steps=int(config.num_integration_steps) // 3 if options.vectorised else None,
    )
    return sweep, cast(target, options.dtype)


def refitted(model: Model, target: AdditiveTarget, draws: AdditiveRecord) -> Plan[AdditiveTarget]:
    """The target with surrogates that match the mean slope and curvature over some draws."""
    shape, count = draws.divergent.shape, _REFERENCE_DRAWS
    index = np.unravel_index(np.linspace(0, draws.divergent.size - 1, count).astype(int), shape)
    draws = cast(jax.tree.map(lambda a: a[index], draws), float)
    scores, weights = np.zeros((2, *model.pilot.slopes.scores.shape))
    step = min(max(_MOST_AT_ONCE // bucket(model.response.n), 1), count)
    for some in (slice(i, i + step) for i in range(0, count, step)):
        pairs = zip(model.designs, draws.predictors, strict=True)
        etas = [design.eta(draw.coefficients[some]) for design, draw in pairs]
        slopes = yield from model.response.slopes(etas, draws.auxiliary[some].T[..., None])
        scores += slopes.scores * step / count
        weights += slopes.weights * step / count
    if not np.isfinite([scores, weights]).all():
        return target

    def renewed(k: int) -> PredictorTarget:
        reference = draws.predictors[k].coefficients.mean(0)
        surrogate = model.designs[k].surrogate(weights[k], scores[k], reference)
        new = cast({"surrogate": surrogate, "reference": reference}, target.n.dtype)
        return target.predictors[k]._replace(**new)

    return target._replace(predictors=tuple(map(renewed, range(len(model.designs)))))


def paced(model: Model, target: AdditiveTarget, visits: Mapping[str, float]) -> AdditiveTarget:
    """The target with a share of the sweeps for each term, by the name that the user sees."""

    def predictor(k: int) -> PredictorTarget:
        prefix, groups = model.data.specification.prefix(model.owners[k]), model.designs[k].groups
        shares = (np.array([visits.get(prefix + n, 1) for n in g], target.n.dtype) for g in groups)
        return target.predictors[k]._replace(visits=tuple(shares))

    return target._replace(predictors=tuple(map(predictor, range(len(model.designs)))))
