"""Draws from the prior of an additive model, in the units that its pilot chose."""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

from kmpjax.additive.approximate.auxiliary import AuxiliaryPosterior
from kmpjax.additive.draws.report import AlgorithmReport
from kmpjax.additive.draws.sample import Findings, PlainDraws, PredictorDraw, in_user_units
from kmpjax.additive.inputs.data import AdditiveData
from kmpjax.additive.stages.model import Model, model_of
from kmpjax.data import limits
from kmpjax.mcmc.diagnostics import ErrorEstimate
from kmpjax.runtime.options import RunOptions
from kmpjax.runtime.plans import Job, Plan
from kmpjax.runtime.trees import cast, stack
from kmpjax.terms.prior import TermPrior, times


def term_draws(prior: TermPrior, data: tuple[Any, tuple[Array, ...]], _: None) -> tuple[Any, None]:
    """Return draws of a term's coefficients, with the values that its prior records.

    The data are its constants, and for each draw a position, white coefficients and a uniform.
    """

    def one(numbers: tuple[Array, ...]) -> tuple[Array, dict[str, Array]]:
        position, white, uniform = numbers
        root, recorded, *_ = prior.unconditional(data[0], position, uniform)
        return times(root, white), recorded | {"edf": 0 * uniform}

    return lax.map(one, data[1]), None


def _predictor(model: Model, k: int, count: int, options: RunOptions) -> Plan[PredictorDraw]:
    matrix, rng = model.design.matrices[k], options.generator(2, k)
    constants, jobs = model.constants(matrix, model.units[k], model.first_surrogate(k)[0]), []
    for name, part in matrix.parts.items():
        normal = (rng.normal(size=(count, n)) for n in (part.prior.coordinates, part.prior.size))
        data = constants[name], (*normal, rng.random(count))
        jobs.append(Job(term_draws, (part.prior,), cast(data, options.dtype)))
    drawn = {name: outcome.carry for name, outcome in zip(matrix.parts, (yield jobs), strict=True)}
    linear = rng.normal(size=(count, matrix.layout.linear))
    coefficients = np.hstack([linear, *(own for own, _ in drawn.values())])
    blocks = [stack(drawn[name][1] for name in names) for names in matrix.groups]
    return PredictorDraw(
        coefficients[None], (*jax.tree.map(lambda a: a.swapaxes(0, 1)[None], blocks),)
    )


def sample_prior(data: AdditiveData, options: RunOptions, count: int) -> Plan[Findings]:
    """Return `count` independent draws from the prior of the model of some checked data."""
    model = yield from model_of(data, options.dtype)
    size = sum(matrix.layout.size for matrix in model.design.matrices)
    limits.check_values(count * size, "The draws", "Use fewer draws.")
    predictors = []
    for k in range(len(model.design.matrices)):
        predictors.append((yield from _predictor(model, k, count, options)))
    yield from (parameters := AuxiliaryPosterior(model)).tabulate(options.dtype)
    auxiliary = parameters.prior_draws(options.generator(3).random((count, len(parameters.free))))
    draws = PlainDraws(tuple(predictors), auxiliary[None], np.zeros((1, count), bool))
    headline = f"{count} draws from the prior, in the units that the data set"
    report = AlgorithmReport("prior", options.dtype, ErrorEstimate(count**-0.5), headline, None)
    return Findings(in_user_units(model, draws, calibrated=False), report)
