"""An additive model written out densely, with NumPyro's laws and none of the sampler's algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from kmpjax.additive import target as targets
from kmpjax.additive.data import prepare
from kmpjax.additive.model import Model
from kmpjax.families.custom import as_family
from kmpjax.formula.parser import parse
from kmpjax.model.adaptive import SIZE
from kmpjax.model.surface import log_scales
from kmpjax.runtime import devices
from kmpjax.terms.smooth.move import LARGEST_LOG_SCALE, STRAIGHT_SD

LAWS = {
    "gaussian": lambda eta, s: dist.Normal(eta, jnp.exp(s)),
    "student": lambda eta, s, d: dist.StudentT(1 + jnp.exp(d), eta, jnp.exp(s)),
    "binomial": lambda eta: dist.Bernoulli(logits=eta),
    "poisson": lambda eta: dist.Poisson(jnp.exp(eta)),
    "negative_binomial": lambda eta, r: dist.NegativeBinomial2(jnp.exp(eta), jnp.exp(r)),
    "gamma": lambda eta, a: dist.Gamma(jnp.exp(a), jnp.exp(a - eta)),
}
LOG_HALF_CAUCHY = dist.TransformedDistribution(
    dist.HalfCauchy(), dist.transforms.ExpTransform().inv
)
PRIORS = {
    "gaussian": [LOG_HALF_CAUCHY],
    "student": [LOG_HALF_CAUCHY, dist.Normal(1.8, 1.3)],
    "negative_binomial": [dist.Normal(2.0, 2.5)],
    "gamma": [dist.Normal(1.0, 5.0)],
}


def host_model(formula, data, family="gaussian", sigma=None):
    formulas = [parse(formula), *([parse(sigma, False)] if sigma else [])]
    with devices.settings("float64"):
        found = prepare(formulas, data, as_family(family), "raise", weights=None, trials=None)
        return Model(found, as_family(family), "float64")


def scales(dictionary, position, shape):
    """The prior sd of each feature's coefficient."""
    curved = jnp.exp(jnp.minimum(log_scales(position, dictionary.labels), LARGEST_LOG_SCALE))
    straight = jnp.where(dictionary.labels.kind == 0, STRAIGHT_SD, 0)
    return jnp.stack([0 * curved, straight, curved])[shape]


def predictor(design, units, prefix):
    """Its values under each combination of its terms' shapes, and their log prior probabilities."""
    sample = lambda site, law: numpyro.sample(prefix + site, law)
    normal = lambda site, size: sample(site, dist.Normal().expand([size]))
    eta = design.offset + design.linear.columns @ normal("linear", design.layout.linear)
    odds = jnp.zeros(())
    for i, (part, unit) in enumerate(zip(design.parts, units, strict=True)):
        columns = part.slab.matrix.toarray()
        if part.dictionary is None:
            sd = sample(f"sd{i}", dist.LogNormal(np.log(unit) - 1, 1.5))
            eta += columns @ (sd * normal(f"a{i}", part.slab.size))
            continue
        features = unit * part.dictionary.features
        sd = scales(part.dictionary, normal(f"theta{i}", SIZE), np.arange(3))
        # Each shape has its own line, which keeps the three from fighting over one coefficient.
        a, line = normal(f"a{i}", len(features)), normal(f"line{i}", 1)
        f = (sd * jnp.stack([a, line + 0 * a, a])) @ (features @ columns.T)
        eta = eta[..., None, :] + f
        odds = odds[..., None] + np.log(targets.SHAPE_CHANCES)
    return eta.reshape(odds.size, -1), odds.ravel()


def numpyro_model(model):
    """The model in the sampler's units, with the terms' shapes summed out."""
    name = model.family.name
    (eta, odds), *second = map(predictor, model.designs, model.units, ["", "sigma "])
    if second:
        ((log_sigma, its_odds),) = second
        others = [jnp.tile(log_sigma, (len(eta), 1))]
        eta, odds = eta.repeat(len(its_odds), 0), (odds[:, None] + its_odds).ravel()
    else:
        others = [numpyro.sample(f"other{k}", law) for k, law in enumerate(PRIORS.get(name, []))]
    each = odds + LAWS[name](eta, *others).log_prob(model.response.rows.y).sum(-1)
    numpyro.factor("y", jax.nn.logsumexp(each))
    numpyro.deterministic("shapes", jax.nn.softmax(each))
    numpyro.deterministic("eta", eta)
