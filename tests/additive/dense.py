"""An additive model written out densely, with NumPyro's laws and none of the sampler's algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from kmpjax.additive.data import Specification, prepare
from kmpjax.additive.model import Model
from kmpjax.families.custom import as_family
from kmpjax.model.adaptive import SIZE
from kmpjax.model.surface import log_ceilings, log_scales
from kmpjax.runtime import devices
from kmpjax.terms.smooth.move import FORM_CHANCES, STRAIGHT_SD

LAWS = {
    "gaussian": lambda eta, s: dist.Normal(eta, jnp.exp(s)),
    "student": lambda eta, s, d: dist.StudentT(1 + jnp.exp(d), eta, jnp.exp(s)),
    "binomial": lambda eta: dist.Bernoulli(logits=eta),
    "poisson": lambda eta: dist.Poisson(jnp.exp(eta)),
    "negative_binomial": lambda eta, r: dist.NegativeBinomial2(jnp.exp(eta), jnp.exp(r)),
    "zero_inflated_poisson": lambda eta, z: dist.ZeroInflatedDistribution(
        LAWS["poisson"](eta), gate_logits=z
    ),
    "zero_inflated_negative_binomial": lambda eta, r, z: dist.ZeroInflatedDistribution(
        LAWS["negative_binomial"](eta, r), gate_logits=z
    ),
    "beta": lambda eta, p: dist.BetaProportion(jax.nn.sigmoid(eta), jnp.exp(p)),
    "gamma": lambda eta, a: dist.Gamma(jnp.exp(a), jnp.exp(a - eta)),
}
LOG_HALF_CAUCHY = dist.TransformedDistribution(
    dist.HalfCauchy(), dist.transforms.ExpTransform().inv
)
PRIORS = {
    "gaussian": [LOG_HALF_CAUCHY],
    "student": [LOG_HALF_CAUCHY, dist.Normal(1.8, 1.3)],
    "negative_binomial": [dist.Normal(2.0, 2.5)],
    "zero_inflated_poisson": [dist.Normal(-1.4, 2.0)],
    "zero_inflated_negative_binomial": [dist.Normal(2.0, 2.5), dist.Normal(-1.4, 2.0)],
    "beta": [dist.Normal(2.5, 3.0)],
    "gamma": [dist.Normal(1.0, 5.0)],
}


def host_model(formula, data, family="gaussian", sigma=None, formulas=None):
    with devices.settings("float64"):
        return Model(
            prepare(Specification.of(formula, as_family(family), sigma, formulas), data), "float64"
        )


def scales(dictionary, ceilings, position, form):
    """The prior sd of each feature's coefficient."""
    curved = jnp.exp(log_scales(position, dictionary.labels, ceilings))
    straight = jnp.where(dictionary.labels.kind == 0, STRAIGHT_SD, 0)
    return jnp.stack([0 * curved, straight, curved])[form]


def random_sd(unit, normal):
    """Its precision is that of a log-normal sd plus that of the ceiling."""
    return unit * (np.e ** (2 - 3 * normal) + 2.5**-2) ** -0.5


def pair_root(unit, normal, xp=jnp):
    """Of the covariance of two random effects."""
    first, second, angle = *random_sd(unit, normal[:2]), xp.arctan(1.5 * normal[2])
    return xp.array([[first, 0], [second * xp.sin(angle), second * xp.cos(angle)]])


def predictor(design, units, weights, prefix):
    """Its values under each combination of its terms' forms, and their log prior probabilities."""
    sample = lambda site, law: numpyro.sample(prefix + site, law)
    normal = lambda site, size: sample(site, dist.Normal().expand([size]))
    eta = design.offset + design.linear.columns @ normal("linear", design.layout.linear)
    odds = jnp.zeros(())
    for name, part in design.parts.items():
        columns, unit = part.rows.matrix.toarray(), units[name]
        if part.proposer.width == 2:
            root = pair_root(unit, normal(f"covariance {name}", 3))
            eta += columns @ (root @ normal(name, part.rows.size).reshape(2, -1)).ravel()
            continue
        if not hasattr(part, "dictionary"):
            sd = random_sd(unit, sample(f"sd {name}", dist.Normal()))
            eta += columns @ (sd * normal(name, part.rows.size))
            continue
        features = unit * part.dictionary.features
        ceilings = log_ceilings((features @ columns.T) ** 2 @ weights, part.dictionary.labels)
        sd = scales(part.dictionary, ceilings, normal(f"theta {name}", SIZE), np.arange(3))
        # Each form has its own line, which keeps the three from fighting over one coefficient.
        a, line = normal(name, len(features)), normal(f"line {name}", 1)
        f = (sd * jnp.stack([a, line + 0 * a, a])) @ (features @ columns.T)
        eta = eta[..., None, :] + f
        odds = odds[..., None] + np.log(FORM_CHANCES)
    return eta.reshape(odds.size, -1), odds.ravel()


def numpyro_model(model):
    """The model in the sampler's units, with the terms' forms summed out."""
    (family, modelled), arguments, odds = model.likelihood, {}, jnp.zeros(1)
    for k, i in enumerate(modelled):
        weights = model.pilot.slopes.weights[k]
        values, its_odds = predictor(model.designs[k], model.units[k], weights, f"{i} ")
        arguments = {j: a.repeat(len(its_odds), 0) for j, a in arguments.items()}
        arguments[i], odds = jnp.tile(values, (len(odds), 1)), (odds[:, None] + its_odds).ravel()
    for i, law in enumerate(PRIORS.get(family.name, []), 1):
        if i not in modelled:
            arguments[i] = numpyro.sample(f"auxiliary {i}", law)
    y = model.response.rows.y  # which for the beta family holds logits
    law = LAWS[family.name](*(arguments[i] for i in sorted(arguments)))
    by_form = odds + law.log_prob(jax.nn.sigmoid(y) if family.name == "beta" else y).sum(-1)
    numpyro.factor("y", jax.nn.logsumexp(by_form))
    numpyro.deterministic("forms", jax.nn.softmax(by_form))
    numpyro.deterministic("eta", arguments[0])
