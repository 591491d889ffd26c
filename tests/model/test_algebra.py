"""The algebra that stands in for what a GPU does badly, against NumPy's."""

import jax
import numpy as np
import pytest

from kmpjax.additive.design.layout import TermRows
from kmpjax.mcmc.evidence import evidence
from kmpjax.model import linalg
from kmpjax.model.groups import Groups


@pytest.mark.parametrize(("size", "count"), [(1, 1), (32, 5), (33, 40), (1024, 7), (1025, 300)])
def test_sums_by_group_are_numpys_and_have_shapes_that_ignore_the_labels(size, count, x64):
    rng, shapes = np.random.default_rng(size), set()
    values, totals = rng.normal(size=size), jax.jit(Groups.totals)
    skewed = (count * rng.uniform(size=size) ** 8).astype(int)
    for labels in (rng.integers(count, size=size), np.full(size, count - 1), skewed):
        groups = Groups.of(labels, count)
        np.testing.assert_allclose(totals(groups, values), np.bincount(labels, values, count))
        shapes.add(tuple(table.shape for table in groups.tables))
    assert len(shapes) == 1


def test_a_sparse_terms_gradient_and_curvature_are_those_of_its_matrix(x64):
    rng = np.random.default_rng(0)
    values, places = rng.normal(size=(3, 50)), rng.integers(9, size=(3, 50), dtype=np.int32)
    rows, (at, along) = (
        TermRows(values, places, Groups.of(places.ravel(), 9)),
        rng.normal(size=(2, 9)),
    )
    matrix = (values[..., None] * (places[..., None] == np.arange(9))).sum(0)
    slope = jax.grad(lambda at: jax.numpy.exp(rows.times(at)).sum())
    gradient, bend = jax.jit(lambda: jax.jvp(slope, (at,), (along,)))()
    np.testing.assert_allclose(gradient, np.exp(matrix @ at) @ matrix)
    np.testing.assert_allclose(bend, (np.exp(matrix @ at) * (matrix @ along)) @ matrix)


@pytest.mark.parametrize("shape", [(513, 3), (40_000, 5), (700, 70)])
def test_a_tall_matrix_keeps_its_triangle(shape, x64):
    matrix = np.random.default_rng(0).normal(size=shape)
    R = jax.jit(linalg.triangle)(matrix)
    np.testing.assert_allclose(abs(R), abs(np.linalg.qr(matrix, mode="r")), atol=1e-10)


@pytest.mark.parametrize("condition", [1e1, 1e3, 1e4])
def test_the_evidence_in_float32_loses_only_the_digits_of_its_condition(condition):
    """Cholesky's method would lose those of its square."""
    rng = np.random.default_rng(0)
    W = rng.normal(size=(24, 120)) * np.geomspace(condition / 10, 1e-40, 120)
    y = W @ rng.normal(size=120) + rng.normal(size=24)
    inverse = np.linalg.inv(covariance := np.eye(24) + W @ W.T)
    log_density = -(np.linalg.slogdet(covariance)[1] + y @ inverse @ y) / 2
    slope = (y @ inverse @ W) ** 2 - (W * (inverse @ W)).sum(0)
    found = jax.jit(evidence, static_argnums=2)(np.float32(W), np.float32(y), True)
    tolerance = 100 * condition * np.finfo(np.float32).eps
    np.testing.assert_allclose(found.log_density, log_density, atol=tolerance)
    np.testing.assert_allclose(found.slope, slope, atol=tolerance)
