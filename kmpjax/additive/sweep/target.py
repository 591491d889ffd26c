"""Build the sampler and its target from a model on the host."""

import collections
from collections.abc import Mapping

import jax
import numpy as np

from kmpjax.additive.design.layout import PredictorRows, TermRows
from kmpjax.additive.design.matrix import DesignMatrix
from kmpjax.additive.draws.sample import PlainDraws
from kmpjax.additive.pilot.likelihood import padded_rows
from kmpjax.additive.stages.model import Model
from kmpjax.additive.sweep.state import AdditiveTarget, PredictorTarget
from kmpjax.additive.sweep.sweep import Sweep
from kmpjax.data.rows import bucket
from kmpjax.mcmc.hmc import HMCConfig
from kmpjax.model.groups import Groups
from kmpjax.runtime.plans import Plan
from kmpjax.runtime.trees import cast, stack
from kmpjax.terms.rows import SparseRows

_MOST_DENSE, _MOST_DENSE_BRANCHLESS = 2**20, 2**26  # values in a design that is stored densely
_REFERENCE_DRAWS = 16  # from which a surrogate is made
_MOST_AT_ONCE = 2**18  # rows times those draws, in one job


def _on_rows(design: DesignMatrix, dense: bool) -> PredictorRows:
    def term(rows: SparseRows, absorbed: bool) -> TermRows:
        if dense and not absorbed:
            return TermRows(padded_rows(rows.matrix.toarray().T), None, None)
        places = padded_rows(rows.places.T)
        return TermRows(padded_rows(rows.values.T), places, Groups.of(places.ravel(), rows.size))

    blocks = (
        stack(term(design.parts[name].rows, block.absorbed) for name in names)
        for names, block in zip(design.groups, design.layout.blocks, strict=True)
    )
    return PredictorRows(
        padded_rows(design.linear.columns.T), tuple(blocks), padded_rows(design.offset)
    )


def _alike(model: Model, predictors: list[PredictorTarget]) -> tuple[tuple[int, ...], ...]:
    """Return the predictors' numbers, in sets whose layouts and arrays have the same shapes."""
    sets = collections.defaultdict(list)
    for k, (design, predictor) in enumerate(zip(model.design.matrices, predictors, strict=True)):
        sets[design.layout, *map(np.shape, jax.tree.leaves(predictor))].append(k)
    return tuple(map(tuple, sets.values()))


def build(
    model: Model, dtype: str, config: HMCConfig, branchless: bool
) -> tuple[Sweep, AdditiveTarget]:
    """Return the sampler and its target, with surrogates about the pilot."""
    (stage, response, pilot, *_), n = model, model.response.n
    most, noise = _MOST_DENSE_BRANCHLESS if branchless else _MOST_DENSE, stage.noise
    dense = len(padded_rows(response.rows.y)) * max(m.dense for m in stage.matrices) <= most
    predictors, floor = [], 0.0
    for k, (design, reference) in enumerate(zip(stage.matrices, pilot.coefficients, strict=True)):
        surrogate, floor = model.first_surrogate(k)
        rows = None if response.is_own_surrogate else _on_rows(design, dense)
        constants = model.constants(design, model.units[k], surrogate)
        by_block = tuple(stack(map(constants.get, names)) for names in design.groups)
        visits = tuple(np.ones(len(names)) for names in design.groups)
        predictors.append(PredictorTarget(by_block, visits, surrogate, reference, rows))
    real = None if response.padded is None else 1.0 * (np.arange(len(response.padded.y)) < n)
    split = len(stage.linear) < len(stage.owners)
    target = AdditiveTarget(
        tuple(predictors),
        response.padded,
        real,
        pilot.auxiliary,
        1.0 * n,
        floor,
        config,
        model.own_priors,
        noise.arrays(response.rows, stage.matrices[0], pilot.coefficients[0]),
    )
    sweep = Sweep(
        stage.likelihood,
        tuple(design.layout for design in stage.matrices),
        _alike(model, predictors) if stage.likelihood.family.has_classes and not split else (),
        stable=model.needs_qr(dtype),
        rebuilds=dense and len(predictors) > 1,
        rescores=split and not dense,
        own_priors=model.own_priors is not None,
        fixed=model.fixed,
        in_bulk=not (dense or split or response.is_own_surrogate),
        fixed_steps=int(config.num_integration_steps) // 3 if branchless else None,
        noise=noise.move,
    )
    return sweep, cast(target, dtype)


def refitted(model: Model, target: AdditiveTarget, draws: PlainDraws) -> Plan[AdditiveTarget]:
    """Return the target with surrogates that match the mean slope and curvature over some draws."""
    shape, count = draws.divergent.shape, _REFERENCE_DRAWS
    index = np.unravel_index(np.linspace(0, draws.divergent.size - 1, count).astype(int), shape)
    draws = cast(jax.tree.map(lambda a: a[index], draws), float)
    scores, weights = np.zeros((2, *model.pilot.slopes.scores.shape))
    step = min(max(_MOST_AT_ONCE // bucket(model.response.n), 1), count)
    for some in (slice(i, i + step) for i in range(0, count, step)):
        pairs = zip(model.design.matrices, draws.predictors, strict=True)
        etas = [design.eta(draw.coefficients[some]) for design, draw in pairs]
        slopes = yield from model.response.slopes(etas, draws.auxiliary[some].T[..., None])
        scores += slopes.scores * step / count
        weights += slopes.weights * step / count
    if not np.isfinite([scores, weights]).all():
        return target

    def renewed(k: int) -> PredictorTarget:
        reference = draws.predictors[k].coefficients.mean(0)
        surrogate = model.design.matrices[k].surrogate(weights[k], scores[k], reference)
        new = cast({"surrogate": surrogate, "reference": reference}, target.n.dtype)
        return target.predictors[k]._replace(**new)

    return target._replace(predictors=tuple(map(renewed, range(len(model.design.matrices)))))


def paced(model: Model, target: AdditiveTarget, visits: Mapping[str, float]) -> AdditiveTarget:
    """Return the target with each term's share of the sweeps set from `visits`.

    `visits` is keyed by the names that the user sees.
    """

    def predictor(k: int) -> PredictorTarget:
        prefix = model.design.data.prefix(model.design.owners[k])
        groups = model.design.matrices[k].groups
        shares = (np.array([visits.get(prefix + n, 1) for n in g], target.n.dtype) for g in groups)
        return target.predictors[k]._replace(visits=tuple(shares))

    return target._replace(predictors=tuple(map(predictor, range(len(model.design.matrices)))))
