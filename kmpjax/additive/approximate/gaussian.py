"""The normal fit for normal noise of one size, whose surrogate is the likelihood itself."""

from operator import itemgetter
from typing import Any

import jax
import numpy as np

from kmpjax.additive.approximate import algebra
from kmpjax.additive.approximate.normal import NormalFit
from kmpjax.families.numerics import LEAST_VARIANCE
from kmpjax.mcmc.surrogate import Surrogate
from kmpjax.runtime.plans import Plan, together
from kmpjax.runtime.trees import join

_NODES = 16  # values of the noise model's own parameters, for which the rows are whitened


class ExactFit(NormalFit):
    """The auxiliary parameters are log sigma, and then any of the noise model's own."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._reference = self.joint.merged(self.model.pilot.coefficients)
        self._centre = self.auxiliary.mean.copy()
        self.first, self._floor = self._whitened(self._centre)
        self._unscaled, self.surrogate = self.first, self._scaled(self.first)

    def _whitened(self, auxiliary: np.ndarray) -> tuple[Surrogate, float]:
        """Return the sum of squares under some parameters, and the part that it leaves out."""
        response, noise = self.model.response, self.model.design.noise
        rows, matrix = noise.whitened(response.rows, self.joint.matrix, auxiliary)
        surrogate, floor = matrix.least_squares(rows, self._reference)
        return surrogate, floor + response.n * LEAST_VARIANCE

    def _scaled(self, surrogate: Surrogate) -> Surrogate:
        return Surrogate(*(a * np.exp(-self._centre[0]) for a in surrogate))

    def _left_out(self, floor: float, at: np.ndarray, log_sigma: Any) -> Any:
        """Return the part of the log likelihood that a surrogate leaves out."""
        of_sigma = -self.model.response.n * log_sigma - floor * np.exp(-2 * log_sigma) / 2
        return self.model.design.noise.log_determinant(at) + of_sigma

    def _of_sigma(self, log_sigma: np.ndarray) -> np.ndarray:
        """Return the log evidence for log sigma, as if the fit did not change with it."""
        return -self._freedom * log_sigma - self._squares * np.exp(-2 * log_sigma) / 2

    def _differences(self, roots: list[np.ndarray], i: int) -> Plan[tuple[float, float]]:
        """Return the slope and the curvature of the evidence in the noise's free parameter i."""
        step, values = np.clip(3**0.5 * self.auxiliary.sd[i], 0.01, 1), []
        for side in (-1, 0, 1):
            at = self._centre + side * step * np.eye(len(self._centre))[self.auxiliary.free[i]]
            surrogate, floor = self._whitened(at) if side else (self._unscaled, self._floor)
            evidence = yield from self.solve(algebra.evidence, self._scaled(surrogate), roots)
            values.append(evidence + self._left_out(floor, at, at[0]))
        return (values[2] - values[0]) / (2 * step), abs(np.diff(values, 2)[0]) / step**2

    def renew(self, roots: list[np.ndarray]) -> Plan[None]:
        yield from self.condition(roots)
        before, free = self.posterior.mean, self.auxiliary.free
        self._freedom = max(self.model.response.n - self.posterior.edf, 0.5)
        self._squares = self._floor + self._unscaled.squares(before)
        self._site = at, gradient, curvature = np.zeros((3, len(self._centre)))
        at[:] = np.log(self._squares / self._freedom) / 2, *self._centre[1:]
        for i, place in enumerate(free):
            if place:
                gradient[place], curvature[place] = yield from self._differences(roots, i)
        precision = np.diag(np.r_[2 * self._freedom, curvature[1:]][free])
        self.auxiliary.update(
            at[free], gradient[free], precision, self._of_sigma if 0 in free else None
        )
        self._centre, self.anchor = self.auxiliary.mean.copy(), self.auxiliary.mean[free]
        precisions = np.exp(-2 * self.auxiliary.draws(np.r_[self._own_normal, -self._own_normal]))
        self._centre[0] = -np.log(precisions[:, 0].mean()) / 2
        if any(free):
            self._unscaled, self._floor = self._whitened(self._centre)
        self.surrogate = self._scaled(self._unscaled)
        yield from self.condition(roots)
        self.step = self.posterior.mean - before

    def gains(self, auxiliary: np.ndarray) -> np.ndarray:
        return np.exp(self._centre[0] - auxiliary[:, 0])

    def _under_node(self, sets: algebra.Sets, auxiliary: np.ndarray) -> Plan[algebra.UnderSets]:
        """Return the posteriors under some sets that share one value of the noise's parameters."""
        node, log_sigma, (at, gradient, curvature) = auxiliary.mean(0), auxiliary[:, 0], self._site
        varies = any(self.auxiliary.free)
        surrogate, floor = self._whitened(node) if varies else (self._unscaled, self._floor)
        found = yield from self.solve(algebra.under_sets, self._scaled(surrogate), sets)
        allowed = self._of_sigma(log_sigma) + (node - at) @ (gradient - curvature * (node - at) / 2)
        rest = self._left_out(floor, node, log_sigma) - allowed
        return found._replace(log_evidence=found.log_evidence + rest)

    def under_sets(self, sets: algebra.Sets, auxiliary: np.ndarray) -> Plan[algebra.UnderSets]:
        order = np.argsort(auxiliary[:, -1], kind="stable")
        groups = np.split(order, _NODES if any(self.auxiliary.free) else 1)
        plans = [self._under_node(jax.tree.map(itemgetter(g), sets), auxiliary[g]) for g in groups]
        return jax.tree.map(itemgetter(np.argsort(order)), join((yield from together(plans))))
