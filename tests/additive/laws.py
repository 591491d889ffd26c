"""Each family's law and priors in the sampler's units, written with NumPyro and NumPy."""

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr
from scipy.special import expit, logit, ndtr

from tests.additive.cases import positive_counts, positive_poisson


class Law(NamedTuple):
    log_prob: Callable  # of y, from the arguments
    draw: Callable  # from a generator and the arguments
    priors: Sequence[dist.Distribution] = ()
    log_tilt: Callable | None = None  # a factor of at most one on the prior, from the arguments


def _law(distribution, draw, *priors):
    return Law(lambda y, *arguments: distribution(*arguments).log_prob(y), draw, priors)


def _inflated(counts):
    def log_prob(y, *arguments):
        *shared, odds = arguments
        extra = jnp.where(y == 0, jax.nn.sigmoid(odds), 0)
        return jnp.log(extra + jax.nn.sigmoid(-odds) * jnp.exp(counts.log_prob(y, *shared)))

    draw = lambda rng, *a: counts.draw(rng, *a[:-1]) * (rng.random(len(a[0])) > expit(a[-1]))
    return Law(log_prob, draw, [*counts.priors, dist.Normal(-1.4, 2.0)])


def _hurdle(y, eta, odds):
    counts = dist.Poisson(jnp.exp(eta))
    positive = counts.log_prob(y) - jnp.log(-jnp.expm1(counts.log_prob(0)))
    return dist.Bernoulli(logits=odds).log_prob(y == 0) + jnp.where(y > 0, positive, 0)


def _draw_hurdle(rng, eta, odds):
    return (rng.random(len(eta)) > expit(odds)) * positive_poisson(rng, np.exp(eta))


def _compound(eta, log_dispersion, u, xp):
    """The rate of a Tweedie law's count, and the shape and the rate of its amounts."""
    p = 1.01 + 0.98 / (1 + xp.exp(-u))
    rate, shape = xp.exp((2 - p) * eta - log_dispersion) / (2 - p), (2 - p) / (p - 1)
    return rate, shape, rate * shape * xp.exp(-eta)


def _tweedie(y, *arguments):
    rate, shape, amount = _compound(*arguments, jnp)
    counts = np.arange(1.0, 80).reshape(-1, *[1] * rate.ndim)
    amounts = dist.Gamma(counts * shape, amount).log_prob(jnp.where(y > 0, y, 1))
    return jnp.where(
        y > 0, jax.nn.logsumexp(dist.Poisson(rate).log_prob(counts) + amounts, 0), -rate
    )


def _draw_tweedie(rng, *arguments):
    rate, shape, amount = _compound(*arguments, np)
    return rng.gamma(shape * rng.poisson(rate.clip(None, 1e17)), 1 / amount)


def _chance(inverse, numpy_inverse):
    draw = lambda rng, eta: rng.random(len(eta)) < numpy_inverse(eta)
    return _law(lambda eta: dist.Bernoulli(inverse(eta).clip(1e-12, 1 - 1e-12)), draw)


def _log(law):
    return dist.TransformedDistribution(law, dist.transforms.ExpTransform().inv)


_SIGMA = _log(dist.HalfCauchy())
LAWS = {
    "gaussian": _law(
        lambda eta, s: dist.Normal(eta, jnp.exp(s)),
        lambda rng, eta, s: rng.normal(eta, np.exp(s)),
        _SIGMA,
    ),
    "student": _law(
        lambda eta, s, d: dist.StudentT(1 + jnp.exp(d), eta, jnp.exp(s)),
        lambda rng, eta, s, d: eta + np.exp(s) * rng.standard_t(1 + np.exp(d), len(eta)),
        _SIGMA,
        dist.Normal(1.8, 1.3),
    ),
    "binomial": _law(
        lambda eta: dist.Bernoulli(logits=eta), lambda rng, eta: rng.random(len(eta)) < expit(eta)
    ),
    "probit": _chance(jax.scipy.special.ndtr, ndtr),
    "cloglog": _chance(lambda a: -jnp.expm1(-jnp.exp(a)), lambda a: -np.expm1(-np.exp(a))),
    "log": _law(
        lambda eta, s: dist.Normal(jnp.exp(eta), jnp.exp(s)),
        lambda rng, eta, s: rng.normal(np.exp(eta), np.exp(s)),
        _SIGMA,
    ),
    "poisson": _law(
        lambda eta: dist.Poisson(jnp.exp(eta)), lambda rng, eta: rng.poisson(np.exp(eta))
    ),
    "negative_binomial": _law(
        lambda eta, r: dist.NegativeBinomial2(jnp.exp(eta), jnp.exp(r)),
        lambda rng, eta, r: rng.poisson(rng.gamma(np.exp(r), np.exp(eta - r))),
        dist.Normal(2.0, 2.5),
    ),
    "beta": Law(  # the sampler's y holds logits
        lambda y, eta, p: dist.BetaProportion(jax.nn.sigmoid(eta), jnp.exp(p)).log_prob(
            jax.nn.sigmoid(y)
        ),
        lambda rng, eta, p: logit(rng.beta(np.exp(p) * expit(eta), np.exp(p) * expit(-eta))),
        [dist.Normal(2.5, 3.0)],
    ),
    "gamma": _law(
        lambda eta, a: dist.Gamma(jnp.exp(a), jnp.exp(a - eta)),
        lambda rng, eta, a: rng.gamma(np.exp(a), np.exp(eta - a)),
        dist.Normal(1.0, 5.0),
    ),
    "hurdle_poisson": Law(_hurdle, _draw_hurdle, [dist.Normal(0.0, 2.0)]),
    "tweedie": Law(_tweedie, _draw_tweedie, [dist.Normal(0.0, 5.0), dist.Normal(0.0, 1.5)]),
    "ordinal": Law(  # of four levels
        lambda y, eta, a, b: dist.OrderedLogistic(
            eta, jnp.array([-jnp.exp(a), 0, jnp.exp(b)])
        ).log_prob(y.astype(int)),
        lambda rng, eta, a, b: np.digitize(rng.logistic(eta), [-np.exp(a), 0, np.exp(b)]),
        [dist.Normal(0.0, 1.5)] * 2,
    ),
}
LAWS |= {f"zero_inflated_{c}": _inflated(LAWS[c]) for c in ("poisson", "negative_binomial")}


def _hurdle_counts(y, eta, r, odds):
    uncut = lambda y: LAWS["negative_binomial"].log_prob(y, eta, r)
    positive = uncut(y) - jnp.log(-jnp.expm1(uncut(0 * y)))
    return dist.Bernoulli(logits=odds).log_prob(y == 0) + jnp.where(y > 0, positive, 0)


def _hurdle_amounts(y, eta, a, odds):
    positive = LAWS["gamma"].log_prob(jnp.where(y > 0, y, 1), eta, a)
    return dist.Bernoulli(logits=odds).log_prob(y == 0) + jnp.where(y > 0, positive, 0)


def _zero_one(y, eta, p, zero, one):
    inside = LAWS["beta"].log_prob(jnp.where(abs(y) < 1e4, y, 0), eta, p)
    rest = dist.Bernoulli(logits=one).log_prob(y == 1e4) + jnp.where(y < 1e4, inside, 0)
    return dist.Bernoulli(logits=zero).log_prob(y == -1e4) + jnp.where(y > -1e4, rest, 0)


def _draw_zero_one(rng, eta, p, zero, one):
    at_zero, at_one = rng.random((2, len(eta))) < expit([[zero], [one]])
    return np.where(at_zero, -1e4, np.where(at_one, 1e4, LAWS["beta"].draw(rng, eta, p)))


def _passes(rng, eta, odds):
    return rng.random(len(eta)) > expit(odds)


LAWS |= {
    "hurdle_negative_binomial": Law(
        _hurdle_counts,
        lambda rng, eta, r, odds: _passes(rng, eta, odds) * positive_counts(rng, eta, r),
        [dist.Normal(2.0, 2.5), dist.Normal(0.0, 2.0)],
    ),
    "hurdle_gamma": Law(
        _hurdle_amounts,
        lambda rng, eta, a, odds: (
            _passes(rng, eta, odds) * (LAWS["gamma"].draw(rng, eta, a) + 1e-300)
        ),
        [dist.Normal(1.0, 5.0), dist.Normal(0.0, 2.0)],
    ),
    "zero_one_beta": Law(
        _zero_one, _draw_zero_one, [dist.Normal(2.5, 3.0), *[dist.Normal(-1.0, 2.5)] * 2]
    ),
}


def _classes(rows):
    tilt = lambda *etas: -0.03 * sum(map(operator.mul, rows.beside, etas)) ** 2

    def log_prob(y, *etas):
        return dist.Categorical(logits=jnp.stack(etas, -1)).log_prob(y.astype(int)) + tilt(*etas)

    return Law(log_prob, lambda rng, *etas: rng.gumbel(etas).argmax(0), (), tilt)


def _episodes(rows):
    """The sampler takes any count of events in an episode as a Poisson one."""
    counts, (log_exposure,) = LAWS["poisson"], rows.beside
    return Law(
        lambda y, eta: counts.log_prob(y, eta + log_exposure),
        lambda rng, eta: counts.draw(rng, eta + log_exposure),
    )


def _three_or_more():
    counts = LAWS["negative_binomial"]

    def log_prob(y, *arguments):
        fewer = sum(jnp.exp(counts.log_prob(0 * y + k, *arguments)) for k in range(3))
        return jnp.where(
            y < 3, counts.log_prob(y, *arguments), jnp.log1p(-fewer.clip(None, 1 - 1e-15))
        )

    return Law(log_prob, lambda *a: counts.draw(*a).clip(None, 3), counts.priors)


def _censored(limit):
    def log_prob(y, eta, s):
        seen = LAWS["gaussian"].log_prob(y, eta, s)
        return jnp.where(y < limit, seen, log_ndtr((eta - limit) * jnp.exp(-s)))

    return Law(log_prob, lambda *a: LAWS["gaussian"].draw(*a).clip(None, limit), [_SIGMA])


def _smoothed_check(rows):
    """The loss is minus the log density of the logit of a beta variable."""
    a, b = rows.weights * (1 - rows.share), rows.weights * rows.share
    log_gamma = lambda rng, a: np.log(rng.gamma(a + 1)) - rng.exponential(1 / a)

    def log_prob(y, eta):
        u = (y - eta) * rows.sharpness
        return a * jax.nn.log_sigmoid(u) + b * jax.nn.log_sigmoid(-u)

    return Law(
        log_prob, lambda rng, eta: eta + (log_gamma(rng, a) - log_gamma(rng, b)) / rows.sharpness
    )


def _serial(model):
    """With the whole covariance matrix. sigma is the sd of one usual step."""
    series, signed = model.design.noise.series, model.design.likelihood.family.signed
    times, subjects = series.places(model.design.values)
    lags, linked = abs(times - times[:, None]) / series.spacing, subjects == subjects[:, None]

    def root(s, u, xp):
        rho = xp.tanh(u) if signed else xp.exp(-xp.exp(-u))
        correlation = linked * rho ** (lags.round().astype(int) if signed else lags)
        return xp.exp(s) * xp.linalg.cholesky(correlation / (1 - rho**2))

    transforms = dist.transforms
    affine, log = transforms.AffineTransform, transforms.ExpTransform().inv
    steps = [transforms.SigmoidTransform().inv, affine(0, 0.5)]
    return _law(
        lambda eta, s, u: dist.MultivariateNormal(eta[..., None, :], scale_tril=root(s, u, jnp)),
        lambda rng, eta, s, u: eta + root(s, u, np) @ rng.normal(size=len(eta)),
        _SIGMA,
        dist.TransformedDistribution(dist.Uniform(), steps)
        if signed
        else dist.TransformedDistribution(dist.Exponential(), [log, affine(0, -1)]),
    )


def law_of(case, model):
    if model.design.noise.linked is not None:
        return _serial(model)
    if case in ("categorical", "cox"):
        return (_episodes if case == "cox" else _classes)(model.response.rows)
    if case == "censored counts":
        return _three_or_more()
    if case == "priors":
        prior = dist.Normal(-0.5 - model.design.rescalings[1].centre, 0.3)
        return LAWS["gaussian"]._replace(priors=[prior])
    if case in ("censored", "quantile"):
        rows = model.response.rows
        return _censored(rows.y.max()) if case == "censored" else _smoothed_check(rows)
    return LAWS.get(case) or LAWS[model.design.likelihood.family.name]
