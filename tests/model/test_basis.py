import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kmpjax as kmp
from tests import dense

pytestmark = pytest.mark.brief

seeded = settings(max_examples=12, deadline=None, derandomize=True, database=None)


def kernels_at(seed, K, p):
    rng = np.random.default_rng(seed)
    mu = dense.centres(K, p) + rng.uniform(-0.5, 0.5, (K**p, p)) / K
    return rng.uniform(size=(20, p)), mu, rng.uniform(1.05, 3) / K


def test_matches_the_authors_code(reference, x64):
    ref = {name: np.array(value) for name, value in reference("basis").items()}
    arguments = ref["x"], ref["mu"], ref["h"]
    np.testing.assert_allclose(kmp.mixture_weights(*arguments), ref["weights"], 0, 1e-12)
    np.testing.assert_allclose(kmp.evaluate(*arguments, ref["xi"]), ref["f"], 0, 1e-12)


@pytest.mark.parametrize(("p", "kernel"), list(zip((1, 2, 3), dense.KERNELS, strict=True)))
def test_design_matches_numpy(p, kernel, x64):
    x, mu, h = kernels_at(0, 3, p)
    with jax.numpy_rank_promotion("raise"):
        ours = kmp.design_matrix(x, mu, h, 3, kernel)
    np.testing.assert_allclose(ours.reshape(20, -1), dense.design(x, mu, h, 3, kernel), 0, 1e-13)


@seeded
@given(st.integers(0, 10**6), st.sampled_from(list(dense.KERNELS)), st.sampled_from([1, 2]))
def test_weights_sum_to_one(seed, kernel, p):
    weights = kmp.mixture_weights(*kernels_at(seed, 4, p), kernel)
    assert weights.min() >= 0
    np.testing.assert_allclose(weights.sum(1), 1, 1e-5)


@seeded
@given(st.integers(0, 10**6), st.integers(0, 3))
def test_polynomials_are_reproduced(seed, degree):
    x, mu, h = kernels_at(seed, 4, 1)
    f = np.polynomial.Polynomial(np.random.default_rng(seed).normal(size=degree + 1))
    taylor = [
        f.deriv(s)(dense.centres(4)[:, 0]) / max(np.prod(range(1, s + 1)), 1)
        for s in range(degree + 1)
    ]
    np.testing.assert_allclose(kmp.evaluate(x, mu, h, np.transpose(taylor)), f(x[:, 0]), 0, 1e-5)


def test_the_bump_does_not_underflow_in_float32():
    weights = kmp.mixture_weights(jnp.array([0.5]), jnp.array([0.0, 1.0]), 0.5005)
    np.testing.assert_allclose(weights, [[0.5, 0.5]])


def test_a_custom_kernel_is_boxed():
    x, mu, h = kernels_at(1, 5, 1)
    custom = kmp.mixture_weights(x, mu, h, lambda u: 1 - u**2)
    np.testing.assert_allclose(custom, kmp.mixture_weights(x, mu, h, "epanechnikov"), 0, 1e-6)


class TestTransformations(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_gradients_are_finite_at_the_edge_of_the_support(self):
        mu, h, xi = jnp.array([0.125, 0.375, 0.625, 0.875]), 0.375, jnp.arange(12.0).reshape(4, 3)
        x = jnp.concatenate([mu, jnp.array([0, 0.25, 0.5, 0.5 - 1e-7, 0.75, 1])])
        for kernel in dense.KERNELS:
            total = lambda *a, kernel=kernel: kmp.evaluate(*a, kernel).sum()
            chex.assert_tree_all_finite(self.variant(jax.grad(total, (0, 1, 2, 3)))(x, mu, h, xi))

    @chex.variants(with_jit=True, without_jit=True)
    def test_vmap_equals_a_loop(self):
        x, mu, _ = kernels_at(2, 3, 2)
        widths = jnp.array([0.4, 0.6])
        for f in (kmp.mixture_weights, lambda *a: kmp.design_matrix(*a, 2)):
            mapped = self.variant(jax.vmap(f, (None, None, 0)))(x, mu, widths)
            chex.assert_trees_all_close(mapped, jnp.stack([f(x, mu, h) for h in widths]), atol=1e-5)


def test_gradient_matches_finite_differences(x64):
    x, mu, h = kernels_at(3, 4, 1)
    xi = np.random.default_rng(0).normal(size=(4, 3))
    total = lambda h: dense.design(x, mu, h).dot(xi.ravel()).sum()
    ours = jax.grad(lambda h: kmp.evaluate(x, mu, h, xi).sum())(h)
    assert ours == pytest.approx((total(h + 1e-6) - total(h - 1e-6)) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: kmp.mixture_weights(np.zeros((3, 2)), np.zeros(4), 0.5), "2 columns"),
        (lambda: kmp.mixture_weights(np.zeros((3, 2)), np.zeros((5, 2)), 0.5), "rows"),
        (lambda: kmp.evaluate([0.1], [0.2, 0.7], 0.8, np.zeros((3, 2))), "xi must be"),
        (lambda: kmp.mixture_weights([0.1], [0.5], 2, "gauss"), "epanechnikov"),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
