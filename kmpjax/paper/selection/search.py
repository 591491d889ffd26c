"""The posterior over subsets of the covariates, by enumeration if they are few or else by Gibbs.

A chain has `max_active` places, each empty or holding a covariate. A step redraws one place from
all its p + 1 options at once. Scores are cached, so a chain that has settled costs nothing.
"""

import itertools
import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from kmpjax.data.dataset import Dataset
from kmpjax.data.rows import bucket
from kmpjax.paper.problem.options import Options
from kmpjax.paper.selection import subsets
from kmpjax.runtime.plans import Job, Plan, together
from kmpjax.runtime.trees import cast

Subset = tuple[int, ...]
_ENUMERABLE = 1500  # subsets: up to here, scoring all costs about what the chains would
_BATCH = 64  # subsets in one compiled call
_NEGLIGIBLE = 1e-4  # subsets that together have this probability are left out of predictions
_MOST_MODELS = 500  # that a prediction averages, since each costs an evaluation


class Settings(NamedTuple):
    """The prior on subsets: their largest size, and each covariate's inclusion probability."""

    max_active: int
    inclusion_prior: float | None


class SubsetPosterior(NamedTuple):
    """The inclusion probabilities, the most probable subset, and the models used for prediction."""

    inclusion: np.ndarray  # (chains, p); one row if the subsets were enumerated
    best: Subset
    models: dict[Subset, tuple[float, np.ndarray]]  # probability and coefficients


def model_set_for(size: int, n: int, options: Options) -> subsets.ModelSet:
    """Return the models that are averaged for a subset of `size` covariates and n observations."""
    return subsets.model_set(size, n, options.K, options.degree, options.kernel)


class Scorer:
    """The unnormalised log posterior of subsets of the covariates, cached as it is computed."""

    def __init__(self, data: Dataset, options: Options, settings: Settings) -> None:
        self.n, self.p, self.options = data.n, data.p, options
        self.most = min(settings.max_active, data.p)
        chance = settings.inclusion_prior or 1 / (2 * data.p)
        self.log_odds = math.log(chance / (1 - chance))
        rows, step = data.rows(), bucket(data.n, 64) // 4
        padded = lambda a: np.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, -data.n % step)])
        # The intercept's flat prior asks for y less its fully weighted mean.
        self.centre = rows.root @ rows.columns[:, 0] / (rows.root @ rows.root)
        y = rows.columns[:, 0] - self.centre * rows.root
        response = subsets.WeightedResponse(padded(rows.root), padded(y), float(data.n))
        self.x, self.response = cast((padded(rows.x.T), response), options.dtype)
        self.known: dict[Subset, float] = {(): 0.0}

    def job(self, program: Any, index: np.ndarray) -> Job:
        """Return the job that runs `program` on the subset or subsets of columns in `index`."""
        model_set = model_set_for(index.shape[-1], self.n, self.options)
        return Job(program, (model_set,), (self.x[index], self.response))

    def __call__(self, wanted: list[Subset]) -> Plan[np.ndarray]:
        """Return the unnormalised log posterior of each subset in `wanted`."""
        new = sorted({s for s in wanted if s not in self.known}, key=lambda s: (len(s), s))
        groups = [list(group) for _, group in itertools.groupby(new, len)]
        batches = [group[i : i + _BATCH] for group in groups for i in range(0, len(group), _BATCH)]
        step = max(2**24 // (_BATCH * self.most * self.x.shape[1]), 1)  # bounds the copies of x
        for i in range(0, len(batches), step):
            part = batches[i : i + step]
            outcomes = yield [
                self.job(subsets.score, np.resize(b, (_BATCH, len(b[0])))) for b in part
            ]
            for batch, outcome in zip(part, outcomes, strict=True):
                values = outcome.outputs[0][: len(batch)]
                if np.isnan(values).any():
                    raise FloatingPointError(
                        'A subset has no finite likelihood. Use dtype="float64".'
                    )
                values = values + len(batch[0]) * self.log_odds
                self.known |= zip(batch, values.tolist(), strict=True)
        return np.array([self.known[subset] for subset in wanted])


def enumerate_subsets(scorer: Scorer) -> Plan[list[dict[Subset, float]]]:
    """Return the exact posterior probability of every allowed subset, as a list of one chain."""
    every = [
        s for size in range(scorer.most + 1) for s in itertools.combinations(range(scorer.p), size)
    ]
    return [dict(zip(every, softmax((yield from scorer(every))), strict=True))]


def _chain(scorer: Scorer, chain: int) -> Plan[dict[Subset, float]]:
    options, empty = scorer.options, scorer.p
    rng = options.generator(chain)
    places = [int(rng.integers(scorer.p)), *[empty] * (scorer.most - 1)]
    laws: dict[Subset, tuple[list[Subset], np.ndarray]] = {}
    visits: Counter[Subset] = Counter()
    warmup, draws = 12 if options.warmup is None else options.warmup, options.draws or 60
    for step in range(warmup + draws):
        place = (step + 1) % scorer.most  # the random start has its turn last
        others = tuple(sorted(j for i, j in enumerate(places) if i != place and j != empty))
        if others not in laws:
            choices = [tuple(sorted({*others, j})) for j in range(scorer.p)] + [others]
            scores = yield from scorer(choices)
            # A larger subset can fill the places in more ways, and shares its mass among them.
            scores[:-1] -= math.log(scorer.most - len(others))
            scores[list(others)] = -np.inf
            laws[others] = choices, softmax(scores)
        places[place] = int(rng.choice(scorer.p + 1, p=laws[others][1]))
        visits[others] += step >= warmup

    # Averaging the conditional distributions, not the states, removes most Monte Carlo error.
    chances: dict[Subset, float] = {}
    for others, count in visits.items():
        for subset, chance in zip(*laws[others], strict=True):
            chances[subset] = chances.get(subset, 0) + chance * count / draws
    return chances


def sample_subsets(scorer: Scorer) -> Plan[list[dict[Subset, float]]]:
    """Return each Gibbs chain's estimate of the posterior probabilities of subsets."""
    chains = []
    for chain in range(scorer.options.chains):  # in turn, so that each reuses the cached scores
        chains.append((yield from _chain(scorer, chain)))
    return chains


def inclusion(chances: dict[Subset, float], p: int) -> np.ndarray:
    """Return each of p covariates' inclusion probability, from the probabilities of subsets."""
    total = np.zeros(p)
    for subset, chance in chances.items():
        total[list(subset)] += chance
    return total.clip(0, 1)


def select(data: Dataset, options: Options, settings: Settings) -> Plan[SubsetPosterior]:
    """Return the posterior over subsets of the columns of x, with fits of the probable ones."""
    scorer = Scorer(data, options, settings)
    few = sum(math.comb(data.p, size) for size in range(scorer.most + 1)) <= _ENUMERABLE
    chains = yield from (enumerate_subsets if few else sample_subsets)(scorer)

    pooled: dict[Subset, float] = {}
    for chances in chains:
        for subset, chance in chances.items():
            pooled[subset] = pooled.get(subset, 0) + float(chance) / len(chains)
    ranked = sorted(pooled, key=pooled.__getitem__, reverse=True)[:_MOST_MODELS]
    kept = ranked[: 1 + np.searchsorted(np.cumsum([pooled[s] for s in ranked]), 1 - _NEGLIGIBLE)]

    def fitted(subset: Subset) -> Plan[tuple[float, np.ndarray]]:
        if not subset:
            return pooled[subset], np.array([scorer.centre])
        (outcome,) = yield [scorer.job(subsets.coefficients, np.array(subset))]
        coefficients = outcome.outputs[0].copy()
        coefficients[0] += scorer.centre
        return pooled[subset], coefficients

    fits = yield from together([fitted(subset) for subset in kept])
    models = dict(zip(kept, fits, strict=True))
    best = max(scorer.known, key=scorer.known.__getitem__)
    return SubsetPosterior(
        np.array([inclusion(chances, data.p) for chances in chains]), best, models
    )
