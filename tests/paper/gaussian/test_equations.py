"""The normal equations against dense algebra."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import kmpjax as kmp
from kmpjax.paper.gaussian import equations, solver
from kmpjax.paper.gaussian.equations import Point
from kmpjax.paper.gaussian.target import condition, free_of, system_at
from tests import dense, engine

pytestmark = pytest.mark.brief


@pytest.mark.parametrize(
    ("p", "K", "widest", "stable", "parallel"),
    [
        (1, 11, 2, False, "threads"),
        (1, 7, 2.7, True, "threads"),
        (2, 7, 2, False, "threads"),
        (2, 5, 2, True, "threads"),
        (2, 1, 2, False, "vmap"),
        (2, 3, 2, False, "threads"),
        (1, 11, 2.7, False, "vmap"),
        (1, 7, 2, True, "vmap"),
    ],
)
def test_evidence_mean_and_gradient(p, K, widest, stable, parallel, x64):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(size=(90, p)), rng.normal(size=(90, 2))
    y, w = rng.normal(size=90), rng.uniform(0.5, 2, 90)
    prior = kmp.Prior.paper(coef_scale=2, beta_scale=3, bandwidth=(1.2, widest))
    options = {"K": K, "degree": 1, "prior": prior, "domain": (0, 1), "parallel": parallel}
    layout, target, units = engine.run(engine.problem(x, y, z, w, **options).prepare(K, K))
    layout, real = dataclasses.replace(layout, stable=stable), layout.real(K)
    free = free_of(target, np.zeros(target.pilot.shape, bool))

    @jax.jit
    def ours(shift, width, sigma):
        point = Point(shift, width, units.sigma / sigma, jnp.asarray(target.pilot))
        data = jax.tree.map(jnp.asarray, target)
        factor = condition(layout, data, point, free)
        mean = solver.substitute(
            layout, data.tiles, factor, solver.Unknowns(0 * point.anchor, jnp.zeros(2))
        )
        slope = equations.gradient(layout, data.tiles, point, free, factor)
        value = factor.log_volume - (factor.squares + target.floor * point.gain**2) / 2
        return value - 90 * jnp.log(sigma), mean.beta * units.sigma + units.beta, slope

    def theirs(shift, width, sigma):
        basis = dense.design(x, dense.centres(K, p) + shift[real] / K, width / K, 1)
        covariance = 4 * basis @ basis.T + 9 * z @ z.T + np.diag(sigma**2 / w)
        return multivariate_normal(cov=covariance).logpdf(y), 9 * z.T @ np.linalg.solve(
            covariance, y
        )

    first, second = (
        (rng.uniform(-0.5, 0.5, (layout.slots, p)), *rest)
        for rest in [(widest - 0.01, 0.7), (1.3, 1.1)]
    )
    (value, beta, slope), (expected, expected_beta) = ours(*first), theirs(*first)
    assert value - ours(*second)[0] == pytest.approx(expected - theirs(*second)[0], abs=1e-7)
    np.testing.assert_allclose(beta, expected_beta, atol=1e-9)

    direction = rng.normal(size=first[0].shape)
    moved = lambda t: theirs(first[0] + t * direction, first[1] + t, first[2])[0]
    along = (slope.shift * direction).sum() + slope.width
    assert along == pytest.approx((moved(1e-5) - moved(-1e-5)) / 2e-5, rel=1e-4)


@pytest.mark.parametrize("kernel", ["triangle", lambda u: jnp.maximum(0.9 - u**2, 0)])
def test_the_gradient_in_every_argument_with_some_coefficients_held(kernel, x64):
    """The gap in x empties the first tile's last cell, beside the rows that hold z's remainder."""
    rng = np.random.default_rng(0)
    x, z = rng.uniform(size=900), rng.normal(size=(900, 2))
    x[(x > 0.14) & (x < 0.21)] += 0.3
    problem = engine.problem(x, rng.normal(size=900), z, kernel=kernel, domain=(0, 1))
    layout, target, _ = engine.run(problem.prepare(20, 20))
    target, shape = jax.tree.map(jnp.asarray, target), target.pilot.shape
    free = free_of(target, rng.uniform(size=shape) < 0.3)
    point = Point(rng.uniform(-0.5, 0.5, (layout.slots, 1)), 1.7, 0.9, target.pilot)

    @functools.partial(jax.jit, static_argnums=1)
    def evidence(point, stable=False):
        own = dataclasses.replace(layout, stable=stable)
        factor = condition(own, target, point, free)
        slope = equations.gradient(own, target.tiles, point, free, factor)
        return factor.log_volume - factor.squares / 2, slope

    value, slope = evidence(point)
    assert evidence(point, True)[0] == pytest.approx(float(value), abs=1e-7)
    held = ~free * rng.normal(size=shape)
    for name, way in zip(
        Point._fields, (rng.normal(size=point.shift.shape), 1, 1, held), strict=True
    ):
        at = lambda t: point._replace(**{name: getattr(point, name) + t * way})  # noqa: B023
        expected = float(evidence(at(1e-6))[0] - evidence(at(-1e-6))[0]) / 2e-6
        assert (getattr(slope, name) * way).sum() == pytest.approx(expected, rel=1e-4), name


@pytest.mark.parametrize(("K", "q", "widest"), [(3, 0, 2), (11, 2, 2), (7, 1, 2.7), (21, 1, 2)])
def test_the_direct_draw_is_that_of_the_factor(K, q, widest, x64):
    rng = np.random.default_rng(0)
    data = rng.uniform(size=200), rng.normal(size=200), rng.normal(size=(200, q)) if q else None
    options = {"sampler": "gibbs", "prior": kmp.Prior.paper(bandwidth=(1.2, widest))}
    layout, target, _ = engine.run(engine.problem(*data, **options).prepare(K, K))
    target, shape = jax.tree.map(jnp.asarray, target), target.pilot.shape
    free = free_of(target, rng.uniform(size=shape) < 0.2)
    point = Point(rng.uniform(-0.5, 0.5, (layout.slots, 1)), 1.9, jnp.array(0.8), target.pilot)
    normal = solver.Unknowns(rng.normal(size=shape), rng.normal(size=q))

    @jax.jit
    def both(point, normal):
        factor = condition(layout, target, point, free)
        system = system_at(layout, target, point, free)
        draws = (
            solver.draw(layout, target.tiles, system, normal),
            solver.substitute(layout, target.tiles, factor, normal),
        )
        return [jnp.append(jnp.where(free, xi, 0), beta) for xi, beta in draws]

    np.testing.assert_allclose(*both(point, normal), atol=1e-8)
