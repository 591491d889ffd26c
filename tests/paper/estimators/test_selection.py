import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax

import kmpjax as kmp
from kmpjax.paper.selection import search as selection
from tests import dense

rng = np.random.default_rng(0)
X = rng.uniform(size=(250, 8))
Y = 0.6 * np.cos(6 * X[:, 1]) + 0.8 * X[:, 4] + 3.2 * (X[:, 6] - 0.5) ** 2 + rng.normal(size=250)


def log_factor(subset, K=2):
    """The log Bayes factor from n x n algebra, for the additive and the product basis."""
    if not subset:
        return 0.0

    def basis(x):
        orders = [
            len(axes)
            for order in range(3)
            for axes in itertools.combinations_with_replacement(range(x.shape[1]), order)
        ]
        return dense.design(x, dense.centres(K, x.shape[1]), 2 / K) * np.tile(
            (2.0 * K) ** np.array(orders), K ** x.shape[1]
        )

    bases = [np.column_stack([basis(X[:, [j]]) for j in subset])] + [basis(X[:, subset])] * (
        len(subset) > 1
    )
    y, factors = Y - Y.mean(), []
    for columns, variance in itertools.product(bases, (0.5, 8, 128)):
        centred = columns - columns.mean(0)
        covariance = np.eye(250) + variance * centred @ centred.T
        factors.append(
            -np.linalg.slogdet(covariance)[1] / 2
            - 249 / 2 * np.log(y @ np.linalg.solve(covariance, y) / (y @ y))
        )
    return logsumexp(factors) - np.log(len(factors))


@pytest.fixture(scope="module")
def enumerated():
    subsets = [list(s) for size in range(4) for s in itertools.combinations(range(8), size)]
    chances = softmax([log_factor(s) + len(s) * np.log(0.6 / 0.4) for s in subsets])
    inclusion = np.array(
        [sum(c for s, c in zip(subsets, chances, strict=True) if j in s) for j in range(8)]
    )
    assert ((inclusion > 0.05) & (inclusion < 0.95)).any()
    return inclusion, subsets[chances.argmax()]


def test_matches_full_enumeration(enumerated):
    found = kmp.select_variables(X, Y, K=2, inclusion_prior=0.6, domain=(0, 1))
    np.testing.assert_allclose(found.inclusion, enumerated[0], atol=1e-8)
    assert found.active.tolist() == enumerated[1]


def test_the_chains_match_full_enumeration(enumerated, monkeypatch):
    monkeypatch.setattr(selection, "_ENUMERABLE", 0)
    found = kmp.select_variables(
        X, Y, K=2, inclusion_prior=0.6, domain=(0, 1), chains=16, draws=1000
    )
    error = found._outcome.inclusion.std(0, ddof=1) / 4
    assert error.max() < 0.01
    assert (np.abs(found.inclusion - enumerated[0]) <= 5 * error + 1e-4).all()


@pytest.mark.slow
def test_names_and_predictions():
    frame = pd.DataFrame(X, columns=list("abcdefgh"))
    f = lambda frame: 5 + np.sin(6 * frame.b) + 8 * (frame.e - 0.5) * (frame.g - 0.5)
    found = kmp.select_variables(frame, f(frame) + 0.1 * rng.normal(size=250))
    assert set(list(found.inclusion_by_name)[:3]) == set("beg")
    assert "b, e, g" in found.summary()
    new = pd.DataFrame(rng.uniform(0.1, 0.9, (100, 8)), columns=list("hgfedcba"))
    assert np.abs(found.predict(new) - f(new)).mean() < 0.1
    assert len(found.plot().patches) == 8


@pytest.mark.slow
def test_says_when_the_chains_disagree(monkeypatch):
    monkeypatch.setattr(selection, "_ENUMERABLE", 0)
    # With no main effects, only a chain that starts on one of the two columns finds them.
    y = 8 * (X[:, 0] - 0.5) * (X[:, 1] - 0.5) + 0.1 * rng.normal(size=250)
    with pytest.warns(kmp.ConvergenceWarning, match="disagree"):
        assert not kmp.select_variables(X, y, chains=12, warmup=0, draws=6).converged
