"""Parts that the samplers share: random numbers, absorbed levels and the stopping rule."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

from kmpjax.additive.design.posterior import SurrogatePosterior
from kmpjax.mcmc import randomness
from kmpjax.mcmc.stopping import Convergence, StoppingRule
from kmpjax.mcmc.surrogate import DenseEquations, LevelEquations, Moments, Surrogate

pytestmark = pytest.mark.brief


def test_each_request_gets_numbers_of_its_own():
    one = {"a": randomness.normal(2, 3), "b": randomness.uniform(), "c": randomness.uniform(4)}
    requests = one, randomness.repeated(one, 5)
    first, many = dealt = randomness.deal(
        randomness.draw(jax.random.key(0), requests, "float32"), requests
    )
    assert (first["b"].shape, many["a"].shape) == ((), (5, 2, 3))
    assert len(np.unique(np.concatenate([np.ravel(a) for a in jax.tree.leaves(dealt)]))) == 6 * 11
    assert many["a"].min() < 0 < many["c"].min()


@pytest.mark.parametrize("width", [1, 2, 3])
def test_absorbed_levels_of_any_width_give_the_dense_posterior(width, x64):
    """Level 4 has one row and level 5 has none, so their blocks are singular."""
    rng, n, P, L = np.random.default_rng(width), 40, 4, 6
    level, X, values, y = (
        np.r_[4, np.arange(n - 1) % 4],
        *(rng.normal(size=(n, k)) for k in (P, width, 1)),
    )
    Z = (values[:, :, None] * (level[:, None] == np.arange(L))[:, None]).reshape(n, -1)
    design, blocks = (
        np.hstack([X, Z]),
        np.einsum("iljl->ijl", (Z.T @ Z).reshape(width, L, width, L)),
    )
    reference = rng.normal(size=design.shape[1])
    surrogate = Surrogate.of(
        Moments(X.T @ X, Z.T @ X, blocks), (y[:, 0] - design @ reference) @ design, reference
    )

    @jax.jit
    def moments(surrogate):
        layout = SimpleNamespace(times=lambda _, a: a, white_levels=lambda _, s: s.levels)
        law = SurrogatePosterior.of(layout, surrogate, [], False)
        eye = np.eye(len(reference))
        root = jax.vmap(law.white)(eye) - law.white(0 * reference)
        return (
            law.white(0 * reference),
            root,
            law.normal(law.white(reference)),
            jax.vmap(law.pull_back)(eye),
        )

    mean, root, back, pulled = moments(surrogate)
    covariance = np.linalg.inv(design.T @ design + np.eye(len(reference)))
    np.testing.assert_allclose(mean, covariance @ design.T @ y[:, 0], atol=1e-7)
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-7)
    np.testing.assert_allclose([back, *pulled], [reference, *root.T], atol=1e-7)

    # A term sees the same equations for each level, whether it is absorbed or not.
    absorbed = LevelEquations(surrogate.levels, rng.normal(size=len(reference)))
    columns = np.array([absorbed.explained(change) for change in np.eye(width * L)])
    for ours, theirs in zip(
        DenseEquations(columns, absorbed.residual).by_level(width),
        absorbed.by_level(width),
        strict=True,
    ):
        np.testing.assert_allclose(ours[..., :4], theirs[..., :4], atol=1e-7)


@pytest.mark.parametrize(
    ("rhat", "ess", "draws", "expected"),
    [
        (1.01, 400, 300, None),  # converged
        (1.01, 399, 300, 400),
        (1.03, 500, 300, 400),
        (1.05, 100, 300, 500),  # far off, so it grows faster
        (1.02, 300, 1900, 2000),
        (1.02, 300, 2000, None),  # the budget is spent
        (1.20, 15, 300, None),  # the whole budget would leave R-hat at 1.03
        (1.50, 15, 200, 300),  # too early to tell
    ],
)
def test_the_stopping_rule(rhat, ess, draws, expected):
    rule = StoppingRule(1.02, unit=100, most=2000, patience=2000, grace=200)
    assert rule.next_draws(Convergence(rhat, ess, 0, 1), draws) == expected
