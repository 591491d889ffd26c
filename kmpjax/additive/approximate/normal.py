"""The interface of a normal fit: all the coefficients, given one root for each term's prior."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from kmpjax.additive.approximate import algebra
from kmpjax.additive.approximate.auxiliary import AuxiliaryPosterior
from kmpjax.additive.approximate.joint import JointDesign
from kmpjax.additive.stages.model import Model
from kmpjax.data.rows import bucket
from kmpjax.mcmc.surrogate import Surrogate
from kmpjax.runtime.plans import Job, Plan
from kmpjax.runtime.trees import cast

# The draws that stand for the normal posterior. With many rows, its spread matters little.
_FEWEST_DRAWS, _MOST_DRAWS, _DRAWS_TIMES_ROWS = 8, 64, 2**14
NOT_FINITE = 'The approximation is not finite. Use algorithm="mcmc".'


def _balanced_normals(count: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """Return half of an antithetic sample of standard normals, whose every column has sd one."""
    scores = ndtri(0.5 + (np.arange(count) + 0.5) / (2 * count))
    scores = np.broadcast_to(scores[:, None] / np.sqrt((scores**2).mean()), (count, width))
    return rng.permuted(scores, axis=0) * rng.choice([-1, 1], (count, width))


class NormalFit(abc.ABC):
    """A normal posterior of all the coefficients, beside that of the auxiliary parameters.

    Attributes:
        first: The surrogate at the pilot, from which the priors' constants are made.
        surrogate: The normal likelihood that now stands for the true one.
        posterior: The posterior under that surrogate and the latest roots.
        anchor: The values of the free auxiliary parameters for which the surrogate holds.
        shifts: The change in the posterior mean for a unit in each of those.
        step: The change in that mean at the last renewal, under the same roots.
        convexity: The most that one row's log likelihood bends upward, in units of the posterior
            precision of its predictor. Where that is large, the posterior may have a second mode.
    """

    first: Surrogate
    surrogate: Surrogate
    posterior: algebra.Conditioned
    step: np.ndarray
    convexity = 0.0

    def __init__(
        self, model: Model, dtype: str, on_devices: bool, rng: np.random.Generator
    ) -> None:
        """Begin at the pilot. The algebra is compiled if it is `on_devices`, and NumPy's if not."""
        self.model, self.joint, self.auxiliary = (
            model,
            JointDesign(model),
            AuxiliaryPosterior(model),
        )
        self.stable, self._dtype, self._on_devices = model.needs_qr(dtype), dtype, on_devices
        self.anchor, size = self.auxiliary.mean[self.auxiliary.free], self.joint.matrix.layout.size
        self.shifts = np.zeros((len(self.anchor), size))
        count = np.clip(_DRAWS_TIMES_ROWS // bucket(model.response.n), _FEWEST_DRAWS, _MOST_DRAWS)
        normal = _balanced_normals(count // 2, len(self.anchor) + size, rng)
        self._own_normal, self._normal = np.split(normal, [len(self.anchor)], axis=1)

    def solve(self, program: Callable[..., Any], *data: Any) -> Plan[Any]:
        """Return the result of one of the programs of `algebra` on some data."""
        data = cast(data, self._dtype) if self._on_devices else data
        job = Job(program, (self.joint.matrix.layout, self.stable), data, quick=True)
        (outcome,) = yield [job._replace(portable=not self._on_devices)]
        return cast(outcome.carry, float) if self._on_devices else outcome.carry

    def condition(self, roots: list[np.ndarray], changes: np.ndarray | None = None) -> Plan[None]:
        """Set the posterior, given each block's roots and any changes of gradient to follow."""
        if changes is None or not len(changes):
            changes = np.zeros((max(len(self.anchor), 1), self._normal.shape[1]))
        data = self.surrogate, roots, self._normal, changes
        self.posterior = yield from self.solve(algebra.condition, *data)

    def shifted(self, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return draws of the auxiliary parameters, and how each shifts the coefficients.

        `normal` has a row for each draw, with a standard normal for each free parameter.
        """
        auxiliary = self.auxiliary.draws(normal)
        return auxiliary, (auxiliary[:, self.auxiliary.free] - self.anchor) @ self.shifts

    @abc.abstractmethod
    def renew(self, roots: list[np.ndarray]) -> Plan[None]:
        """Take one step with the surrogate and the auxiliary parameters, given the roots."""

    def strains(self, roots: list[np.ndarray]) -> Plan[np.ndarray]:
        """Return how far the likelihood would move some draws, beyond what the surrogate does."""
        yield from ()
        return 0 * self.posterior.deviations

    def gains(self, auxiliary: np.ndarray) -> np.ndarray:
        """Return the factor on the surrogate's equations, for each draw of the parameters."""
        return np.ones(len(auxiliary))

    def under_sets(self, sets: algebra.Sets, auxiliary: np.ndarray) -> Plan[algebra.UnderSets]:
        """Return the posterior under each of some sets of roots, with a draw of the parameters.

        Its means are for the parameters at their anchor, and its log evidence is less any part
        for which their own posterior has allowed.
        """
        return (yield from self.solve(algebra.under_sets, self.surrogate, sets))
