"""Geweke's joint-distribution test, with independent replicates.

Draw the parameters from the prior and y from the model, and take some steps from those parameters.
If the steps leave the posterior invariant, the joint law of the parameters and y is unchanged, so
every function of them has the same mean before and after. The steps are the library's own programs,
run by its driver.

Each test has a control: the same program on as many replicates, with every Metropolis test passed.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from kmpjax.runtime.driver import Route
from kmpjax.runtime.plans import together
from tests import engine

LIMIT = 4  # on the largest of some tens of z-scores


class Switched(NamedTuple):
    target: Any
    broken: Any

    @property
    def n(self):
        return self.target.n


@dataclass(frozen=True)
class Breakable:
    """A sampler of a `Switched` target. Where that is broken, the named uniforms are zero."""

    sampler: Any
    names: tuple[str, ...]

    def __getattr__(self, name):
        return getattr(self.sampler, name)

    def start_inputs(self, switched):
        return self.sampler.start_inputs(switched.target)

    def random_inputs(self, switched):
        return self.sampler.random_inputs(switched.target)

    def init(self, random, switched, seed):
        return self.sampler.init(random, switched.target, seed)

    def step(self, random, switched, state, tuning):
        def spoil(path, numbers):
            named = getattr(path[-1], "name", None) in self.names
            return jnp.where(switched.broken, 1e-300, numbers) if named else numbers

        random = jax.tree.map_with_path(spoil, random)
        return self.sampler.step(random, switched.target, state, tuning)

    def adapt(self, switched, state, tuning, info, clock):
        return state, tuning  # there is no warm-up


def largest_score(one, replicates, vectorised, broken):
    """The largest z-score among the changes in the features, and the share that moved."""
    plans = [one(seed, np.random.default_rng(seed), np.bool_(broken)) for seed in range(replicates)]
    changes = engine.run(together(plans), Route(vectorised, "float64"))
    changes = np.array([change for change in changes if change is not None])
    if not np.isfinite(changes).all():  # the next line would drop the feature
        return np.inf, 0.0
    changes = changes[:, np.abs(changes).max(0) > 1e-9]
    scores = np.abs(changes.mean(0)) / changes.std(0) * len(changes) ** 0.5
    return scores.max(), (np.abs(changes) > 1e-9).mean()


def assert_invariant(one, replicates, vectorised=False, control=True):
    """`one(seed, rng, broken)` is the plan of a replicate, and gives its features' changes."""
    score, moved = largest_score(one, replicates, vectorised, broken=False)
    assert score < LIMIT
    assert moved > 0.8
    if control:
        assert largest_score(one, replicates, vectorised, broken=True)[0] > LIMIT
