"""Momenta that pass from path to path must turn back at each refusal, or the law drifts.

The joint test has too few refusals to see that. Here a toy marginal has many, of either kind.
"""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from kmpjax.mcmc.hmc import HMCConfig, HMCState
from kmpjax.mcmc.sampler import Seed
from kmpjax.paper.gaussian.target import Draw
from kmpjax.paper.samplers.collapsed import Collapsed, CollapsedInputs

CHAINS, STEPS = 20_000, 10


class Toy:
    """One standard normal coordinate, which is also the one xi."""

    layout = SimpleNamespace(branchless=True)

    def config(self, target):
        return HMCConfig()

    def blank(self, target):
        return None

    def moving(self, target, active):
        return jnp.ones(1, bool)

    def begin(self, target, normal):
        return Draw(*[normal[None]] * 6), normal, jnp.ones(1)

    def density(self, target, active, position):
        return HMCState(position, -position @ position / 2, -position, None)

    def complete(self, target, active, state, normal):
        return Draw(*[state.position[None]] * 6)


@pytest.mark.parametrize(("bound", "step_size"), [(1.0, 0.3), (50.0, 1.5)])
def test_the_law_is_invariant_under_many_refusals(bound, step_size):
    sampler, law = Collapsed(Toy(), num_integration_steps=1), stats.truncnorm(-bound, bound)
    target = SimpleNamespace(xi_bound=bound, n=jnp.ones(()))

    def run(start, normal, uniform):
        seed = Seed(None, None, np.int32(0))
        state, tuning = sampler.init(CollapsedInputs(normal[0], *[None] * 4), target, seed)
        levels = jax.vmap(lambda at: Toy().density(target, None, at))(start)
        adapted = tuning.adaptation._replace(step_size=jnp.full(1, step_size))
        tuning = tuning._replace(adaptation=adapted)
        step = lambda state, random: (sampler.step(random, target, state, tuning)[0], None)
        state, _ = jax.lax.scan(
            step,
            state._replace(levels=levels),
            CollapsedInputs(normal[1:], *uniform.swapaxes(0, 1)),
        )
        return state.levels.position[0, 0], state.momenta[0, 0]

    rng = np.random.default_rng(0)
    before = law.rvs(CHAINS, random_state=rng)
    numbers = rng.normal(size=(CHAINS, 1 + STEPS, 1, 1)), rng.uniform(size=(CHAINS, STEPS, 4, 1))
    after, momenta = map(np.asarray, jax.jit(jax.vmap(run))(before[:, None, None], *numbers))
    assert abs(np.corrcoef(before, after)[0, 1]) < 0.5
    for change in (after**2 - law.var(), momenta**2 - 1, after * momenta):
        assert abs(change.mean()) < 4 * change.std() / CHAINS**0.5
