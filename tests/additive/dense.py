"""An additive model written out densely, with NumPyro's laws and none of the sampler's algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

from kmpjax.additive.inputs.data import prepare
from kmpjax.additive.inputs.priors import Priors
from kmpjax.additive.inputs.specification import Specification
from kmpjax.additive.stages.model import model_of
from kmpjax.data.graphs import read_graphs
from kmpjax.families.custom import as_family
from kmpjax.model.adaptive import SIZE
from kmpjax.model.surface import log_ceilings, log_scales
from kmpjax.runtime import devices
from kmpjax.terms.smooth.prior import FORM_CHANCES, STRAIGHT_SD
from tests import engine
from tests.additive.cases import GRAPH


def prepared(formula, data, family="gaussian", link=None, quantile=None, **options):
    family = as_family(family).configured(link, quantile)
    sides = {"censored": options.pop("censored", None)}
    options["priors"] = Priors(options.get("priors"))
    options["graphs"] = read_graphs(options.pop("neighbours", None))
    with devices.settings("float64"):
        return prepare(Specification.of(formula, family, **options), data, **sides)


def host_model(*arguments, **options):
    return engine.run(model_of(prepared(*arguments, **options), "float64"))


def scales(dictionary, ceilings, position, form):
    """The prior sd of each feature's coefficient."""
    curved = jnp.exp(log_scales(position, dictionary.labels, ceilings))
    straight = jnp.where(dictionary.labels.kind == 0, STRAIGHT_SD, 0)
    return jnp.stack([0 * curved, straight, curved])[form]


def random_sd(unit, normal):
    """Its precision is that of a log-normal sd plus that of the ceiling."""
    return unit * (np.e ** (2 - 3 * normal) + 2.5**-2) ** -0.5


def spatial_covariance():
    """The limit of a proper autoregression on the tests' graph, centred in each piece."""
    covariance = np.eye(len(GRAPH))
    for piece in [0, 1, 2, 3, 6], [5, 7]:
        near = np.array([[b in GRAPH[a] for b in piece] for a in piece], float)
        centring = np.eye(len(piece)) - 1 / len(piece)
        precision = np.diag(near.sum(1) + 1e-8) - near
        block = centring @ np.linalg.inv(precision) @ centring
        covariance[np.ix_(piece, piece)] = block / stats.gmean(np.diagonal(block))
    return covariance


def effects_root(proposer, prior, normal, xp=jnp):
    """Of the covariance of a level's effects: one, or two and then any modes of a curve."""
    if hasattr(prior, "variances"):
        return xp.diag(xp.sqrt(random_sd(prior.unit, normal) ** 2 @ prior.variances))
    sd, modes = random_sd(prior.unit, normal), proposer.effects - proposer.correlated
    if proposer.effects == 1:
        return sd[None]
    angle = xp.arctan(1.5 * normal[2 + bool(modes)])
    pair = xp.pad(
        xp.array([[sd[0], 0], [sd[1] * xp.sin(angle), sd[1] * xp.cos(angle)]]), (0, modes)
    )
    if not modes:
        return pair
    variances = np.exp(prior.log_frequencies) ** (-2 * xp.exp(0.5 + 0.6 * normal[-1]))
    return pair + xp.diag(xp.pad(sd[2] * xp.sqrt(variances / variances.sum()), (2, 0)))


def predictor(design, units, weights, prefix, given):
    """Its values under each combination of its terms' forms, and their log prior probabilities."""
    sample = lambda site, law: numpyro.sample(prefix + site, law)
    normal = lambda site, size: sample(site, dist.Normal().expand([size]))
    eta = design.offset + design.linear.columns @ normal("linear", design.layout.linear)
    odds = jnp.zeros(())
    for name, part in design.parts.items():
        columns, unit = part.rows.matrix.toarray(), units[name]
        if not hasattr(part, "dictionary"):
            position = normal(f"covariance {name}", part.prior.coordinates)
            root = effects_root(part.prior, part.constants(unit, None), position)
            eta += columns @ (root @ normal(name, part.rows.size).reshape(len(root), -1)).ravel()
            continue
        features = unit * part.dictionary.features
        ceilings = log_ceilings((features @ columns.T) ** 2 @ weights, part.dictionary.labels)
        if given is not None:  # whitened rows have another information
            ceilings = given[name]
        sd = scales(part.dictionary, ceilings, normal(f"theta {name}", SIZE), np.arange(3))
        # Each form has its own line, which keeps the three from fighting over one coefficient.
        a, line = normal(name, len(features)), normal(f"line {name}", 1)
        f = (sd * jnp.stack([a, line + 0 * a, a])) @ (features @ columns.T)
        eta = eta[..., None, :] + f
        odds = odds[..., None] + np.log(FORM_CHANCES)
    return eta.reshape(odds.size, -1), odds.ravel()


def numpyro_model(model, law, ceilings=None):
    """The model in the sampler's units, with the terms' forms summed out."""
    modelled, arguments, odds = model.design.likelihood.modelled, {}, jnp.zeros(1)
    for k, i in enumerate(modelled):
        weights = model.pilot.slopes.weights[k]
        values, its_odds = predictor(
            model.design.matrices[k], model.units[k], weights, f"{k} ", ceilings
        )
        arguments = {j: a.repeat(len(its_odds), 0) for j, a in arguments.items()}
        arguments[i] = arguments.get(i, 0) + jnp.tile(values, (len(odds), 1))
        odds = (odds[:, None] + its_odds).ravel()
    for i, prior in enumerate(law.priors, 1):
        if i not in modelled:
            arguments[i] = numpyro.sample(f"auxiliary {i}", prior)
    by_row = law.log_prob(model.response.rows.y, *(arguments[i] for i in sorted(arguments)))
    numpyro.factor("y", jax.nn.logsumexp(by_form := odds + by_row.sum(-1)))
    numpyro.deterministic("forms", jax.nn.softmax(by_form))
    by_class = model.design.likelihood.family.outcome_links
    numpyro.deterministic(
        "eta", arguments[0] - (sum(arguments.values()) / len(arguments) if by_class else 0)
    )
