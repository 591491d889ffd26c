"""The index model's basis, equations and sampler, against dense algebra, Geweke's test and NUTS."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy import stats
from scipy.special import logsumexp

import kmpjax as kmp
from kmpjax.api.methods import estimator_for
from kmpjax.data.dataset import Data
from kmpjax.index import posterior
from kmpjax.index.descent import smooth_root
from kmpjax.index.equations import solution
from kmpjax.index.knots import WIDTH, Knots
from kmpjax.index.prior import LOG_LENGTH_SD, PATTERNS, RidgePrior
from kmpjax.index.sampler import IndexSampler, IndexState, IndexTarget
from kmpjax.mcmc.sampler import Seed, advance, start
from kmpjax.model.adaptive import SIZE
from kmpjax.model.kernels import KERNELS
from kmpjax.runtime.plans import Job
from kmpjax.runtime.trees import cast
from tests.geweke import Breakable, Switched, assert_invariant

RNG = np.random.default_rng(0)
X, Z = RNG.normal(size=(40, 3)) @ [[1, 0.4, 0], [0, 1, 0.3], [0, 0, 1]], RNG.normal(size=(40, 1))
Y = np.tanh(2 * X[:, 0] - X[:, 1]) + 0.4 * Z[:, 0] + 0.3 * RNG.normal(size=40)
KNOTS = Knots(9, 1.1, 3.0)


def problem_of(x=X, y=Y, z=Z, weights=None):
    return estimator_for("index", {}).prepare(Data(x, y, z, weights))


def tabulated(basis, u, xp=np):
    """The basis at some indexes, by a search and not by the library's arithmetic."""
    place = (xp.searchsorted(basis.nodes.left, u) - 1).clip(0)
    left, values, slopes = (xp.asarray(a)[place] for a in (basis.nodes.left, *basis[1:]))
    return values + (u - left)[:, None] * slopes


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_weights_are_those_of_fit(kernel, x64):
    knots = Knots(7, 1e6, 2.0)  # equal cells
    near, weights = knots.weights(u := np.linspace(-2, 2, 57), KERNELS[kernel])
    ours = ((near[..., None] == np.arange(7)) * weights[..., None]).sum(1)
    theirs = kmp.mixture_weights(knots.unit(u), (np.arange(7) + 0.5) / 7, WIDTH / 7, kernel)
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_the_basis_holds_polynomials_of_its_degree_and_is_symmetric(degree):
    basis = KNOTS.basis(KERNELS["bump"], degree)
    u, values = basis.nodes.left, basis.values[:, :12]
    miss = lambda f: abs(values @ np.linalg.lstsq(values, f)[0] - f).max()
    assert miss(u**degree) < 1e-9 < 1e-4 < miss(u ** (degree + 1))
    far = np.array([-9.0, 0.3, 7.0])
    np.testing.assert_allclose(tabulated(basis, far) @ KNOTS.line, far)
    np.testing.assert_allclose(tabulated(basis, -far)[:, ::-1], tabulated(basis, far), atol=1e-9)


@pytest.mark.parametrize("n", [40, 4500])  # one block of rows, and several
def test_the_evidence_and_its_force_are_those_of_dense_algebra(n, x64):
    rng = np.random.default_rng(n)
    x, z, weights = rng.normal(size=(n, 3)), rng.normal(size=n), rng.uniform(0.5, 2, n)
    model = problem_of(x, np.sin(x[:, 0]) + rng.normal(size=n), z, weights).model(KNOTS)
    x, root, linear, y = (a.reshape(-1, *a.shape[2:]) for a in model.rows)
    smooth = smooth_root(KNOTS)

    def dense(directions):
        indexes = x @ directions.T / np.diag(directions @ model.correlation @ directions.T) ** 0.5
        ridges = (root[:, None] * tabulated(model.basis, u) @ smooth for u in indexes.T)
        W = np.hstack([linear * model.linear_sd, *ridges]) / 0.8
        precision = np.eye(W.shape[1]) + W.T @ W
        misfit = (y @ y / 0.64 - y @ W @ np.linalg.solve(precision, y @ W) / 0.64) / 2
        return misfit, -misfit - np.linalg.slogdet(precision)[1] / 2

    directions, change = rng.normal(size=(2, 2, 3))
    found = jax.jit(solution)(model, directions, np.stack([smooth] * 2), 0.8)
    np.testing.assert_allclose([found.misfit, found.log_evidence], dense(directions), 1e-7)
    slope = (dense(directions - 1e-6 * change)[0] - dense(directions + 1e-6 * change)[0]) / 2e-6
    assert (found.force * change).sum() == pytest.approx(slope, rel=1e-3)


def replicate(ridges, vectorised, stable):
    problem = problem_of()
    model = problem.model(KNOTS)._replace(linear_sd=np.ones(2))
    indexes, noise = np.linspace(-2, 2, 40)[:, None], np.array([4.0, 1.0])
    prior = RidgePrior.of(KNOTS, model.basis, indexes, 100, 0.05, noise)
    x, root, linear, _ = (a[0] for a in model.rows)
    sampler = Breakable(IndexSampler(vectorised, stable), ("accept",))
    log_scales = jax.jit(RidgePrior.log_scales)

    def mean_of(state):
        own = zip(
            problem.unit(state.directions), state.coefficients[2:].reshape(ridges, -1), strict=True
        )
        curves = sum(tabulated(model.basis, x @ direction) @ a for direction, a in own)
        return linear @ state.coefficients[:2] + root * curves

    def features(state, y):
        unit, mean, theta = problem.unit(state.directions), mean_of(state), state.positions
        values = [
            state.log_sigma,
            *mean[:40:8],
            ((y - mean) ** 2).sum() * np.exp(-2 * state.log_sigma),
        ]
        values += [*unit.ravel() ** 2, *np.log(abs(unit).min(1)), *np.log(state.scale)]
        values += [
            np.log(state.directions / unit).var(),
            np.log((state.directions / unit).mean()) ** 2,
        ]
        values += [*theta[:, :6].sum(0), (theta**2).mean(), *state.coefficients[:2]]
        return np.arcsinh(values)

    def one(number, rng, broken):
        chances = PATTERNS[rng.integers(len(PATTERNS), size=ridges)]
        entries = np.array([rng.choice(prior.levels, 3, p=own) for own in chances]) * rng.normal(
            size=(ridges, 3)
        )
        directions = problem.unit(entries) * rng.lognormal(0, LOG_LENGTH_SD, (ridges, 1))
        positions = rng.normal(size=(ridges, SIZE))
        scales = np.exp([log_scales(prior, position) for position in positions])
        curves = rng.normal(0, scales) @ prior.dictionary.features
        log_sigma = -np.log(rng.gamma(noise[0], 1 / noise[1])) / 2
        coefficients = np.r_[rng.normal(size=2), curves.ravel()]
        state = IndexState(
            directions, directions[:, 0] / entries[:, 0], positions, log_sigma, coefficients
        )
        y = mean_of(state) + root * np.exp(log_sigma) * rng.normal(size=len(root))
        own = model._replace(rows=model.rows._replace(y=y[None]))
        target = Switched(
            IndexTarget(own, prior, np.ones((1, ridges, 3)), np.float64(1), np.False_), broken
        )
        seed = Seed(np.zeros(2, np.uint32), np.array([0, 0, number], np.uint32), np.int32(0))
        (begun,) = yield [Job(start, (sampler,), target, seed)]
        tuning = begun.carry.tuning
        step = lambda own: own._replace(step_size=np.exp(rng.uniform(-3, 0.3, own.step_size.shape)))
        tuning = type(tuning)(*map(step, tuning[:2]), 30 * np.eye(3 * ridges), 1.0)
        chain = cast(begun.carry._replace(state=state, tuning=tuning), np.float64)
        (moved,) = yield [Job(advance, (sampler, 12), target, chain)]
        return features(moved.carry.state, y) - features(state, y)

    return one


def test_the_joint_law_is_invariant():
    assert_invariant(replicate(2, False, False), 150)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ridges", "vectorised", "stable"), [(1, False, False), (2, False, True), (2, True, False)]
)
def test_it_is_on_many_replicates(ridges, vectorised, stable):
    assert_invariant(replicate(ridges, vectorised, stable), 1500, vectorised)


@pytest.mark.slow
def test_the_posterior_is_that_of_nuts_on_a_dense_model(x64, monkeypatch):
    """NUTS has the entries' levels summed out, and y as one normal vector."""
    targets, build = [], posterior.target_of
    monkeypatch.setattr(posterior, "target_of", lambda *a: targets.append(build(*a)) or targets[-1])
    post = kmp.fit_index(X, Y, Z, K=9, draws=4000)
    ((model, prior, starts, *_),) = targets
    x, _, linear, y = (a[0, :40] for a in model.rows)

    def covariance(entries, position):
        u = x @ entries / (entries @ model.correlation @ entries) ** 0.5
        W = (
            tabulated(model.basis, u, jnp)
            @ prior.dictionary.features.T
            * jnp.exp(prior.log_scales(position))
        )
        return W @ W.T + linear * model.linear_sd**2 @ linear.T

    def potential(point):
        entries, position, log_sigma = point
        fits = (
            jax.scipy.stats.norm.logpdf(entries[:, None], 0, prior.levels)
            + np.log(PATTERNS)[:, None]
        )
        total = covariance(entries, position) + jnp.exp(2 * log_sigma) * np.eye(40)
        value = jax.nn.logsumexp(jax.nn.logsumexp(fits, axis=2).sum(1)) - position @ position / 2
        value -= 2 * prior.noise[0] * log_sigma + prior.noise[1] * jnp.exp(-2 * log_sigma)
        return -value - jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, total)

    def figures(entries, position, log_sigma):
        signal = covariance(entries, position)
        mean = signal @ jnp.linalg.solve(signal + jnp.exp(2 * log_sigma) * np.eye(40), y)
        return jnp.r_[mean[::8], log_sigma, entries[0] * entries / (entries @ entries)]

    nuts = MCMC(
        NUTS(potential_fn=potential, target_accept_prob=0.9),
        num_warmup=500,
        num_samples=2500,
        progress_bar=False,
    )
    nuts.run(jax.random.key(0), init_params=(starts[0, 0], np.zeros(SIZE), np.float64(-1)))
    theirs = np.asarray(jax.lax.map(lambda point: figures(*point), nuts.get_samples()))[None]

    data, draws = post._data, post._ridges.draws
    rows, unit = data.order[::8], draws.directions[:, :, 0]
    means = (
        post._ridges.means(data.x[rows], data.z[rows]) - data.coding.y_centre
    ) / data.coding.y_scale
    products = unit[..., :1] * unit / (unit**2).sum(2, keepdims=True)
    ours = np.dstack([means.T.reshape(4, -1, 5), np.log(draws.sigma), products])
    errors = [a.var((0, 1)) / effective_sample_size(a) for a in (ours, theirs)]
    assert (abs(ours.mean((0, 1)) - theirs.mean((0, 1))) < 4 * np.sqrt(sum(errors))).all()
    # The quartiles of sigma and of the direction
    for level in (0.25, 0.75):
        below = [
            1.0 * (a[..., 5:] < np.quantile(ours[..., 5:], level, axis=(0, 1)))
            for a in (ours, theirs)
        ]
        error = np.sqrt(level * (1 - level) * sum(1 / effective_sample_size(a) for a in below))
        assert (abs(below[1].mean((0, 1)) - level) < 4 * error).all()


@pytest.mark.filterwarnings("ignore::kmpjax.ConvergenceWarning")
def test_the_criteria_are_those_of_the_log_likelihood():
    post = kmp.fit_index(X, Y, Z, K=9, draws=100, select="waic")
    means = post.curves(X) + post.draws["beta"] @ Z.T
    values = np.concatenate(stats.norm.logpdf(Y, means, post.draws["sigma"][..., None]))
    waic = -2 * (logsumexp(values, 0) - np.log(400) - values.var(0)).sum()
    assert post.scores == {9: pytest.approx(waic + posterior.RIDGE_COST)}
