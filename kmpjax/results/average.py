"""The posterior averaged over K."""

import functools

import numpy as np

from kmpjax._warnings import SelectionWarning, warn
from kmpjax.estimators.posterior import criteria
from kmpjax.estimators.posterior.search import LIKELY
from kmpjax.model.prior import log_K_prior
from kmpjax.problem.sample import Diagnostics, diagnose_sample
from kmpjax.results.ensemble import Ensemble
from kmpjax.results.posterior import Posterior
from kmpjax.results.text import Grid

_AT_AN_END = 0.25
_IMPRECISE = 0.1


class AveragedPosterior(Posterior, kind="average"):
    """Each draw comes from some K, in proportion to P(K | data). `K` is the likeliest."""

    def _mix(self) -> Ensemble:
        finished, chances = self._search.finished, self.K_probabilities
        Ks = [K for K in chances if K in finished]
        chains, draws = min(
            finished[K].sample.width.shape for K in Ks if chances[K] >= LIKELY or K == self.K
        )
        # Stratified, so that each K has its share of the draws to within one.
        places = (np.arange(chains * draws) + 0.5) / (chains * draws)
        source = np.searchsorted(np.cumsum([chances[K] for K in Ks])[:-1], places)
        source = np.random.default_rng(self._options.key).permutation(source)
        used, source = np.unique(source, return_inverse=True)
        samples = [finished[Ks[i]].sample for i in used]
        picks = [
            s.pick(np.flatnonzero(source == i) * s.width.size // source.size)
            for i, s in enumerate(samples)
        ]
        return Ensemble(self._data.coding, self._options, picks, source.reshape(chains, draws))

    @functools.cached_property
    def _parameters(self) -> dict[str, np.ndarray]:
        K = self._ensemble.gather(lambda sample: np.full(sample.width.shape, sample.K))
        return self._ensemble.parameters() | {"K": K.reshape(self._ensemble.shape)}

    @property
    def K_probabilities(self) -> dict[int, float]:
        """P(K | data) for each candidate."""
        return criteria.probabilities(self._search.scores)[0]

    @property
    def K_errors(self) -> dict[int, float]:
        """The Monte Carlo standard error of each probability."""
        return criteria.probabilities(self._search.scores)[1]

    @property
    def log_evidence(self) -> dict[int, float]:
        """The log marginal likelihood of y for each candidate."""
        prior, p = self._options.prior, self._data.p
        return {K: -score / 2 - log_K_prior(prior, K**p) for K, score in self.scores.items()}

    @functools.cached_property
    def diagnostics(self) -> Diagnostics:
        """The worst over the likely K. Mixing their draws would hide a stuck chain."""
        Ks = [K for K, chance in self.K_probabilities.items() if chance >= LIKELY or K == self.K]
        each = [diagnose_sample(self._search.finished[K].sample, self._options) for K in Ks]
        rhat, ess, divergences = zip(*each, strict=True)
        return Diagnostics(max(rhat), min(ess), max(divergences))

    def _warn(self) -> None:
        super()._warn()
        chances = self.K_probabilities
        for end, side in ((min(chances), "smaller"), (max(chances), "larger")):
            if chances[end] > _AT_AN_END and len(chances) > 1 and end > 1:
                warn(
                    f"K = {end} is at an end of the candidates, and has probability "
                    f"{chances[end]:.2f}. Add {side} values of K.",
                    SelectionWarning,
                )
        if (error := max(self.K_errors.values())) > _IMPRECISE:
            message = (
                f"The probabilities of K have Monte Carlo errors up to {error:.2f}. Raise draws."
            )
            warn(message, SelectionWarning)

    def _choice(self) -> str:
        return f"averaged over K, of which the likeliest is {self.K}"

    def _tables(self) -> list[Grid]:
        errors = self.K_errors
        rows = [
            (K, f"{chance:.3f}", f"{errors[K]:.3f}") for K, chance in self.K_probabilities.items()
        ]
        return [*super()._tables(), [("K", "probability", "MC error"), *rows]]
