"""The plan of the approximate algorithm: settle, draw roots, and go on while that helps."""

from typing import Any

import numpy as np

from kmpjax.additive.approximate import ensemble
from kmpjax.additive.approximate.algebra import Cavity
from kmpjax.additive.approximate.ensemble import (
    PARTICLES,
    Drift,
    Particles,
    Roots,
    StageInputs,
    StageKind,
)
from kmpjax.additive.approximate.error import Errors
from kmpjax.additive.approximate.gaussian import ExactFit
from kmpjax.additive.approximate.mixture import SETS, mixture
from kmpjax.additive.approximate.variational import VariationalFit
from kmpjax.additive.draws.sample import Findings, in_user_units
from kmpjax.additive.inputs.data import AdditiveData
from kmpjax.additive.stages.model import Model, model_of
from kmpjax.data import limits
from kmpjax.model.linalg import triangle
from kmpjax.runtime.lanes import fetch
from kmpjax.runtime.options import RunOptions
from kmpjax.runtime.plans import Job, Plan, placed, together
from kmpjax.runtime.trees import cast, join
from kmpjax.terms.prior import TermPrior

_DRAWS = 1000  # by default
_LEAST_ROUNDS, _MOST_ROUNDS = 2, 16  # of one stage and one renewal, in which a fit settles
_SETTLED = 0.15  # posterior sds, by which a settled fit's last renewal may move a mean
_CLIMBING = 4.0  # nats, by which a settled ensemble's last stage may raise its mean log density
_PULLED = 0.3  # posterior sds, by which its last renewal but one may move a random term's position
_ENOUGH = 0.35  # the error from noise, above which the sets of roots are doubled
_DOUBLINGS = 2


class _Run:
    """An approximate fit under way."""

    def __init__(self, model: Model, options: RunOptions, on_devices: bool) -> None:
        self._dtype, self.rng = options.dtype, options.generator(1)
        kind = ExactFit if model.response.is_own_surrogate else VariationalFit
        self.fit = fit = kind(model, options.dtype, on_devices, self.rng)
        self._priors = {name: part.prior for name, part in fit.joint.matrix.parts.items()}
        self.roots, self._drifts = fit.joint.by_block(fit.joint.pilot_roots), dict[str, Drift]()

    def begin(self) -> Plan[None]:
        """Scatter the ensembles, and bring them toward the posterior under the pilot's fit."""
        fit, names = self.fit, list(self._priors)
        constants = fit.model.constants(fit.joint.matrix, fit.joint.units, fit.first)
        held = yield from together([placed(cast(constants[name], self._dtype)) for name in names])
        scattered = (Particles.scattered(prior, self.rng) for prior in self._priors.values())
        self._constants, self._ensembles = held, cast(list(scattered), self._dtype)
        yield from fit.auxiliary.tabulate(self._dtype)
        yield from fit.condition(self.roots)
        yield from self.stage()

    def stage(self) -> Plan[dict[str, Roots]]:
        """Move every term's ensemble under its cavity, and return a root for each particle."""

        def job(prior: TermPrior, constants: Any, cavity: Cavity, start: Any) -> Job:
            data = constants, cast(StageInputs.of(prior, cavity, self.rng), self._dtype)
            return Job(
                ensemble.stage, (StageKind(prior, self.fit.stable),), data, start, resident=True
            )

        each = self._priors.values(), self._constants, self.fit.posterior.cavities, self._ensembles
        outcomes = yield list(map(job, *each))
        self._ensembles, found = [outcome.carry for outcome in outcomes], {}
        for name, outcome in zip(self._priors, outcomes, strict=True):
            found[name], self._drifts[name] = cast(fetch(outcome.outputs[0]), float)
        return found

    def renew(self, found: dict[str, Roots]) -> Plan[float]:
        """Renew the fit under the mean covariance of some roots, and return its step in sds."""
        pooled = lambda roots: triangle(np.concatenate(roots.mT)).T / len(roots) ** 0.5
        fit, auxiliary = self.fit, self.fit.auxiliary
        self.roots = fit.joint.by_block({name: pooled(each.root) for name, each in found.items()})
        before = auxiliary.mean.copy()
        yield from fit.renew(self.roots)
        sd = np.sqrt((fit.posterior.deviations**2).mean(0) + auxiliary.sd**2 @ fit.shifts**2)
        own = (auxiliary.mean - before)[auxiliary.free] / auxiliary.sd
        return float(abs(np.r_[fit.step / (sd + 1e-12), own / 2]).max())

    def settle(self, least: int) -> Plan[None]:
        """Take at least so many rounds, and more until neither the ensembles nor the fit drift."""
        for done in range(1, _MOST_ROUNDS + 1):
            step = yield from self.renew((yield from self.stage()))
            if done >= least and step < _SETTLED and not any(map(self._drifting, self._priors)):
                return

    def _drifting(self, name: str) -> bool:
        # An sd of random effects and the surrogate can pull each other along while no mean moves.
        climb, pull = self._drifts[name]
        return climb > _CLIMBING or (self._priors[name].smooth_root and pull > _PULLED)


def approximate_posterior(data: AdditiveData, options: RunOptions, alone: bool) -> Plan[Findings]:
    """Return approximate draws for some checked data, and a report on their error.

    The algebra of a fit that is not `alone` runs on the devices, if its batch is vectorised.
    """
    count = options.draws or _DRAWS
    model = yield from model_of(data, options.dtype, options.vectorised, splits=False)
    size = sum(matrix.layout.size for matrix in model.design.matrices)
    limits.check_values(2**_DOUBLINGS * count * size, "The draws", "Use fewer draws.")
    run = _Run(model, options, options.vectorised and not alone)
    yield from run.begin()
    yield from run.settle(_LEAST_ROUNDS)
    for doublings in range(_DOUBLINGS + 1):
        stages, sets = [], SETS << doublings
        for _ in range(sets // PARTICLES):
            stages.append((yield from run.stage()))
        step = yield from run.renew(found := join(stages))
        strains = yield from run.fit.strains(run.roots)
        drawn = yield from mixture(run.fit, found, sets, count, run.rng)
        errors = Errors.of(run.fit, drawn, strains, step)
        if max(errors.noise.values()) <= _ENOUGH:
            break
        if step > _SETTLED and doublings < _DOUBLINGS:
            yield from run.settle(1)
    return Findings(in_user_units(model, drawn.draws), errors.report(count, options.dtype))
