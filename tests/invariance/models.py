"""Generated models, in which every kind of term, family and option meets every other."""

import itertools
import zlib
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import kmpjax as kmp
from tests.additive import cases

N = 120
# Each is written beside the linear term b. The origin of a matters to none of them.
TERMS = {
    "linear": "a * g",
    "curve": "s(a, K=21)",
    "periodic": "s(hour, K=21, period=24)",
    "by level": "s(a, K=21, by=g)",
    "by number": "s(a, K=21, by=c)",
    "shape": 's(c, K=21, shape="increasing")',
    "surface": "s(a, c, K=3)",
    "interaction": "a + c + ti(a, c, K=2)",
    "offset": "a + offset(exposure)",
    "intercepts": "a + (1 | site)",
    "crossed": "a + (1 | site) + (1 | block)",
    "slopes": "a + (1 + a | site)",
    "random curves": "a + (s(a, K=2) | site)",
    "areas": "a + mrf(area)",
}
LOCATION = ("gaussian", "student", "quantile")  # whose y has an origin
SCALE = (*LOCATION, "gamma", "tweedie")  # whose y has units
PRECISION = ("gaussian", "student", "gamma", "tweedie")  # whose weights divide the variance
DISCRETE = ("binomial", "poisson", "negative_binomial", "zero_inflated_poisson", "ordinal")
DISCRETE += ("hurdle_poisson", "hurdle_negative_binomial")
FAMILIES = (*SCALE, *DISCRETE, "beta", "hurdle_gamma", "zero_one_beta", "own")
_OTHER = {
    "gaussian": "sigma",
    "student": "sigma",
    "gamma": "shape",
    "tweedie": "dispersion",
    "negative_binomial": "concentration",
    "zero_inflated_poisson": "zero",
    "hurdle_poisson": "zero",
    "hurdle_negative_binomial": "zero",
    "hurdle_gamma": "zero",
    "zero_one_beta": "one",
    "beta": "precision",
    "own": "spread",
}
# With the families that take each
OPTIONS = {
    "plain": FAMILIES,
    "weights": FAMILIES,
    "missing": FAMILIES,
    "priors": FAMILIES,
    "formula": tuple(_OTHER),
    "link": ("gaussian", "student", "binomial"),
    "censored": ("gaussian", "student"),
    "trials": ("binomial",),
    "series": ("gaussian",),
}


def _logistic(eta, spread):
    return dist.Logistic(eta, spread)


OWN = kmp.Family(_logistic, priors={"spread": dist.LogNormal(-1, 1)})


class Call(NamedTuple):
    """The arguments of `gam`. Its y is `shift + factor * y` of the call that it was made from."""

    data: Any
    options: dict[str, Any]
    shift: float = 0.0
    factor: float = 1.0

    def changed(self, columns=(), **options):
        return self._replace(data=self.data.assign(**dict(columns)), options=self.options | options)


class Generated(NamedTuple):
    term: str
    family: str
    option: str

    def __str__(self):
        return "-".join(self)

    @property
    def has_origin(self):
        return self.family in LOCATION and self.option != "link"

    def rows(self, seed):
        rng = np.random.default_rng([zlib.crc32(str(self).encode()), seed])
        law = None if self.family in ("gaussian", "own") else self.family
        rows = pd.DataFrame(cases.columns(N, law, rng.integers(2**32)))
        more = {"c": rng.uniform(0.5, 1.5, N), "exposure": rng.normal(0, 0.1, N)}
        more |= {"area": rng.permutation(N) % 7} if self.term == "areas" else {}
        rows = rows.assign(**more, hour=24 * rows.a, w=rng.integers(1, 4, N), site=rows.site + 1)
        if self.option == "link" and self.family != "binomial":
            rows["y"] += np.exp(rows.eta) - rows.eta
        if self.option == "censored":
            side = np.select([rows.y > 1, rows.y < -0.5], ["right", "left"], "none")
            rows = rows.assign(side=side, y=rows.y.clip(-0.5, 1))
        if self.option == "trials":
            rows["y"] = rng.binomial(rows.w, 1 / (1 + np.exp(-rows.eta)))
        if self.option == "missing":
            rows.loc[[3, 50], "b"] = np.nan
        return rows

    def call(self, seed=0):
        options = {
            "plain": {},
            "weights": {"weights": "w"},
            "missing": {"missing": "drop"},
            "priors": {"priors": {"b": dist.Normal(1.0, 0.5)}},
            "formula": {"formulas": {_OTHER.get(self.family): "~ b"}},
            "link": {"link": "probit" if self.family == "binomial" else "log"},
            "censored": {"censored": "side"},
            "trials": {"trials": "w"},
            "series": {"correlation": "ar1(day | site)"},
        }[self.option]
        options |= {"quantile": 0.7} if self.family == "quantile" else {}
        options |= {"neighbours": {"area": cases.GRAPH}} if self.term == "areas" else {}
        family = OWN if self.family == "own" else self.family
        formula = f"y ~ b + {TERMS[self.term]}"
        return Call(self.rows(seed), options | {"formula": formula, "family": family})


def pairs_of(model):
    return set(itertools.combinations(enumerate(model), 2))


EVERY = [
    Generated(term, family, option)
    for term, (option, families) in itertools.product(TERMS, OPTIONS.items())
    for family in families
]


def covering(seed):
    """Choose models greedily until every pair is in one. Each seed gives other triples."""
    models = [EVERY[i] for i in np.random.default_rng(seed).permutation(len(EVERY))]
    pairs, chosen = {model: pairs_of(model) for model in models}, []
    left = set().union(*pairs.values())
    while left:
        chosen.append(max(models, key=lambda model: len(pairs[model] & left)))
        left -= pairs[chosen[-1]]
    return chosen
