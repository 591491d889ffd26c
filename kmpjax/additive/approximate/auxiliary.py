"""The posterior of the parameters that have no formula, such as a dispersion.

Their likelihood is taken to be normal on the scales of their links. Each prior is kept exactly, on
a grid, by expectation propagation (Minka, 2001). Draws have those marginals and a normal copula.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.special import ndtr

from kmpjax.additive.stages.model import Model
from kmpjax.families.likelihood import Likelihood
from kmpjax.runtime.plans import Job, Plan
from kmpjax.runtime.programs import brief
from kmpjax.runtime.trees import cast

_AWAY = np.geomspace(1e-5, 14, 160)  # from the pilot's value, at which a prior is tabulated
_OFFSETS, _NEAR = np.r_[-_AWAY[::-1], 0, _AWAY], np.linspace(-6, 6, 97)
_LONGEST_STEP = 1.5  # of the mean in one update, on a link's scale


@brief
def log_priors(likelihood: Likelihood, data: tuple[Any, Array], _: None) -> tuple[Array, None]:
    """Return the log prior at each row of some values of the auxiliary parameters."""
    own, points = data
    return jax.vmap(lambda at: likelihood.log_prior(at, own))(points), None


class AuxiliaryPosterior:
    """The posterior of the auxiliary parameters. Those that the user has fixed stay as they are.

    Attributes:
        free: The places of the parameters that are not fixed.
        mean: The mean of every parameter.
        sd: The sd of each free one.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.mean = model, model.pilot.auxiliary.copy()
        self.free = [i for i in range(len(self.mean)) if i not in model.fixed]
        self.sd, self._root = model.pilot.errors[self.free].clip(None, 0.5), np.eye(len(self.free))
        self._grids = self.mean[self.free, None] + _OFFSETS
        self._log_priors = np.zeros(self._grids.shape)
        near = self.mean[self.free, None] + self.sd[:, None] * _NEAR
        self._marginals = [(values, ndtr(_NEAR)) for values in near]
        self._sites = np.zeros((2, len(self.free)))  # each prior's precision, and that times a mean

    def tabulate(self, dtype: str) -> Plan[None]:
        """Find each free parameter's prior on its grid, with the others at the pilot's values."""
        if self.free:
            points = self.mean + np.eye(len(self.mean))[self.free, None] * _OFFSETS[:, None]
            data = cast((self._model.own_priors, np.concatenate(points)), dtype)
            ((values, _),) = yield [
                Job(log_priors, (self._model.design.likelihood,), data, quick=True)
            ]
            self._log_priors = np.nan_to_num(
                np.reshape(values, self._grids.shape), True, -1e30, 0, -1e30
            )

    def update(
        self,
        at: np.ndarray,
        gradient: np.ndarray,
        precision: np.ndarray,
        exact: Callable[..., Any] | None = None,
    ) -> None:
        """Take a new normal likelihood for the free parameters, by its derivatives `at` a point.

        If the first is independent of the others, `exact` may give its log likelihood.
        """
        if not self.free:
            return
        sizes, rotation = np.linalg.eigh(precision)
        precision = rotation * (abs(sizes) + 1e-3) @ rotation.T
        for i in [*range(len(at))] * min(len(at), 2):
            sites = self._sites * (np.arange(len(at)) != i)
            covariance = np.linalg.inv(precision + np.diag(sites[0]))
            centre = at[i] + covariance[i] @ (gradient + sites[1] - sites[0] * at)
            own, reach = 1 / covariance[i, i], min(covariance[i, i] ** 0.5, 2.0)
            centre = at[i] + np.clip(
                centre - at[i], *np.array([-1, 1]) * max(_LONGEST_STEP, 4 / own)
            )
            grid = self._grids[i]
            values = np.union1d(grid, (centre + reach * _NEAR).clip(grid[0], grid[-1]))
            logs = exact(values) if exact and not i else -own * (values - centre) ** 2 / 2
            logs += np.interp(values, grid, self._log_priors[i])
            density = np.exp(logs - logs.max())
            mass = np.diff(values) * (density[1:] + density[:-1])
            mass, middles = mass / mass.sum(), (values[1:] + values[:-1]) / 2
            mean = self.mean[self.free[i]] = mass @ middles
            self.sd[i] = np.sqrt(mass @ ((middles - mean) ** 2 + np.diff(values) ** 2 / 12))
            self._marginals[i] = values, np.r_[0, np.cumsum(mass)]
            site = max(self.sd[i] ** -2 - own, 0)
            self._sites[:, i] = site, (own + site) * mean - own * centre
        covariance = np.linalg.inv(precision + np.diag(self._sites[0]))
        self._root = np.linalg.cholesky(covariance) / np.diagonal(covariance)[:, None] ** 0.5

    def prior_draws(self, uniform: np.ndarray) -> np.ndarray:
        """Return a draw from the tabulated priors for each row of uniforms for the free ones."""
        draws = np.tile(self.mean, (len(uniform), 1))
        for i, share, grid, logs in zip(
            self.free, uniform.T, self._grids, self._log_priors, strict=True
        ):
            density = np.exp(logs - logs.max())
            below = np.r_[0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1]))]
            draws[:, i] = np.interp(share * below[-1], below, grid)
        return draws

    def draws(self, normal: np.ndarray) -> np.ndarray:
        """Return a draw of all the parameters for each row of normal scores of the free ones."""
        draws, shares = np.tile(self.mean, (len(normal), 1)), ndtr(normal @ self._root.T)
        for i, share, (values, below) in zip(self.free, shares.T, self._marginals, strict=True):
            draws[:, i] = np.interp(share, below, values)
        return draws
