"""Draws from the posterior averaged over K."""

from typing import NamedTuple

import numpy as np

from kmpjax.paper.posterior import criteria
from kmpjax.paper.posterior.search import Search
from kmpjax.paper.problem.sample import Sample


class AveragedDraws(NamedTuple):
    """The draws of an average over K: a sample for each K, and the order of their mixing."""

    samples: list[Sample]
    source: np.ndarray  # (chains, draws): the sample from which each draw is taken


def mixture(search: Search, key: tuple[int, int]) -> AveragedDraws:
    """Return draws from each finished K, in proportion to P(K | data) and shuffled by `key`."""
    finished, chances = search.finished, criteria.probabilities(search.scores)[0]
    Ks = [K for K in chances if K in finished]
    chains, draws = min(finished[K].sample.width.shape for K in criteria.likely(search.scores))
    # Stratified, so that each K has its share of the draws to within one.
    places = (np.arange(chains * draws) + 0.5) / (chains * draws)
    source = np.searchsorted(np.cumsum([chances[K] for K in Ks])[:-1], places)
    used, source = np.unique(np.random.default_rng(key).permutation(source), return_inverse=True)
    samples = [finished[Ks[i]].sample for i in used]
    picks = [
        sample.pick(np.flatnonzero(source == i) * sample.size // source.size)
        for i, sample in enumerate(samples)
    ]
    return AveragedDraws(picks, source.reshape(chains, draws))
