import numpy as np
import pytest

from kmpjax.data.rows import Rows
from kmpjax.paper.gaussian.compress import compress, condense
from tests import dense

DESIGNS = {
    "even": lambda rng: rng.uniform(size=3000),
    "skewed": lambda rng: rng.uniform(size=3000) ** 12,
    "tied": lambda rng: rng.integers(0, 40, 3000) / 39,
    "clustered": lambda rng: 0.3 + 1e-9 * rng.normal(size=3000),
}


def make_rows(x, rng):
    root = rng.uniform(0.1, 3, len(x))
    return Rows(x[:, None], root, root[:, None] * rng.normal(size=(len(x), 3)), np.zeros((3, 3)))


def squares(rows, f):
    v = np.array([0.3, -1.2, -1])
    return ((rows.columns @ v + rows.root * f(rows.x[:, 0])) ** 2).sum() + (
        (rows.rest @ v) ** 2
    ).sum()


@pytest.mark.parametrize("design", DESIGNS)
def test_is_exact_for_polynomials(design):
    rng = np.random.default_rng(0)
    rows = make_rows(DESIGNS[design](rng), rng)
    f = np.polynomial.Chebyshev(rng.normal(size=24), domain=(0, 1))
    small = compress(rows, 5)
    assert len(small.x) <= 5 * 24
    assert squares(small, f) == pytest.approx(squares(rows, f), rel=1e-10)


def test_few_distinct_values_are_exact_for_any_function():
    rng = np.random.default_rng(1)
    rows, f = make_rows(DESIGNS["tied"](rng), rng), lambda x: np.sin(500 * x)
    assert squares(compress(rows, 2), f) == pytest.approx(squares(rows, f), rel=1e-10)


def test_condensing_many_points_loses_nothing_that_the_basis_sees():
    rng = np.random.default_rng(2)
    rows, xi = make_rows(rng.uniform(size=60_000), rng), rng.normal(size=30)
    f = lambda x: dense.design(x, dense.centres(10) + 0.02, 0.13) @ xi
    small = condense(rows, 32)
    assert len(small.x) < len(rows.x) / 3
    assert squares(small, f) == pytest.approx(squares(rows, f), abs=1e-4)
