"""Move the family's other parameters, such as sigma, given the predictors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from kmpjax.additive.sweep.state import AdditiveState, AdditiveTarget, MoveInputs, Moves
from kmpjax.families.base import Likelihood
from kmpjax.mcmc import hmc
from kmpjax.mcmc.cube_root import CubeRoot
from kmpjax.mcmc.sampler import RandomInputs


def _log_prior(family: Likelihood, state: AdditiveState) -> Callable[[Array], Array]:
    # A parameter that has become a predictor has its terms' priors instead.
    skipped = [jnp.zeros((), state.others.dtype)] * (len(state.predictors) - 1)
    return lambda others: jnp.stack(family.log_prior(*skipped, *others)[len(skipped) :]).sum()


def move_sigma(
    family: Likelihood,
    target: AdditiveTarget,
    state: AdditiveState,
    residual: Array,
    inputs: MoveInputs,
) -> AdditiveState:
    """For normal noise of one size, which needs only the residuals of the surrogate's equations."""
    law, log_prior = (
        CubeRoot.of(target.n / 2, (residual @ residual + target.floor) / 2),
        _log_prior(family, state),
    )
    log_weight = lambda others: law.log_weight(law.score(others[0])) + log_prior(others)
    new = law.log_sigma(inputs.normal[:1])
    kept = jnp.log(inputs.uniform[0]) < log_weight(new) - log_weight(state.others)
    return state._replace(others=jnp.where(kept, new, state.others))


def move_others(
    family: Likelihood,
    target: AdditiveTarget,
    state: AdditiveState,
    inputs: MoveInputs,
    fixed: bool,
) -> tuple[AdditiveState, Moves]:
    """One short path of HMC, on the real rows."""
    count, log_prior = len(state.others), _log_prior(family, state)

    def log_density(others: Array) -> tuple[Array, Array]:
        rows = target.log_likelihood(family, state.etas, others)
        return (rows - state.log_likelihood).sum() + log_prior(others), rows

    def density(others: Array) -> hmc.HMCState[Array]:
        (value, rows), gradient = jax.value_and_grad(log_density, has_aux=True)(others)
        return hmc.HMCState(others, value, gradient, rows)

    trajectory = inputs.trajectory(1.0 + count, 2 + count if fixed else None)
    trajectory = trajectory._replace(variance=inputs.variance[:count])
    random = RandomInputs(inputs.normal[:count], inputs.uniform[0])
    end, path = hmc.transition_from(density, state.others, trajectory, random)
    moved = state._replace(others=end.position, log_likelihood=end.extra)
    return moved, Moves.one(path.acceptance, end.position, end.gradient)
