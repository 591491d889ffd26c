"""The posterior averaged over K."""

import functools

import numpy as np

from kmpjax._warnings import SelectionWarning, warn
from kmpjax.mcmc.stopping import Convergence
from kmpjax.model.prior import log_K_prior
from kmpjax.paper.posterior import criteria
from kmpjax.paper.posterior.average import mixture
from kmpjax.paper.results.ensemble import Ensemble
from kmpjax.paper.results.posterior import Posterior
from kmpjax.results.text import Grid

_AT_AN_END = 0.25  # a fit warns if the smallest or largest K has a higher probability
_IMPRECISE = 0.1  # a fit warns if any probability has a larger Monte Carlo error


class AveragedPosterior(Posterior, kind="average"):
    """A posterior whose draws come from each candidate K in proportion to P(K | data).

    The attribute `K` is the most probable candidate.
    """

    def _mix(self) -> Ensemble:
        samples, source = mixture(self._search, self._options.key)
        return Ensemble(self._data.coding, self._options, samples, source)

    @functools.cached_property
    def _parameters(self) -> dict[str, np.ndarray]:
        K = self._ensemble.gather(lambda sample: np.full(sample.width.shape, sample.K))
        return self._ensemble.parameters() | {"K": K.reshape(self._ensemble.shape)}

    @property
    def K_probabilities(self) -> dict[int, float]:
        """The posterior probability of each candidate K."""
        return criteria.probabilities(self._search.scores)[0]

    @property
    def K_errors(self) -> dict[int, float]:
        """The Monte Carlo standard error of each candidate K's posterior probability."""
        return criteria.probabilities(self._search.scores)[1]

    @property
    def log_evidence(self) -> dict[int, float]:
        """The log marginal likelihood of y for each candidate K."""
        prior, p = self._options.prior, self._data.p
        return {K: -score / 2 - log_K_prior(prior, K**p) for K, score in self.scores.items()}

    @functools.cached_property
    def _convergence(self) -> Convergence:
        """The worst diagnostics among the probable K. Pooling draws would hide a stuck chain."""
        return self._search.convergence(self._problem, criteria.likely(self._search.scores))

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
