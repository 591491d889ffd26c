"""Estimate the largest error of a posterior mean, in posterior sds, and say where it lies."""

from typing import NamedTuple

import numpy as np

from kmpjax.additive.approximate.ensemble import PARTICLES
from kmpjax.additive.approximate.mixture import NormalMixture
from kmpjax.additive.approximate.normal import NormalFit
from kmpjax.additive.draws.report import AlgorithmReport
from kmpjax.mcmc.diagnostics import ErrorEstimate

POOR = 0.5  # the error above which a fit warns
# These factors were fitted to the errors against MCMC, on other models than those that
# `configs/approximate.toml` has.
_FOR_NOISE = 1.7  # standard errors, in the largest of a term's errors
_FOR_STEP = 1.5  # steps to the fixed point, in the way that is left
_FOR_STRAIN = 0.7  # on a coefficient's squared strain
_FOR_CONVEXITY = 1.3
_FOR_LEVELS = 1.6  # on the sum of those over a random term, over the root of its size


class Errors(NamedTuple):
    """The estimated errors of each term, by the name that the user sees."""

    noise: dict[str, float]  # from the few roots and steps, which more of them would lower
    bias: dict[str, float]  # from the likelihood's departure from a normal one

    @classmethod
    def of(
        cls, fit: NormalFit, found: NormalMixture, strains: np.ndarray, unsettled: float
    ) -> "Errors":
        """Return the errors of a mixture, given its fit's strains and its last step's length."""
        means, weights, matrix = found.means / found.sd, found.weights, fit.joint.matrix
        by_particle = means.reshape(-1, PARTICLES, means.shape[1]).mean(0).var(0, ddof=1)
        variance = by_particle / PARTICLES + means.var(0) * (weights @ weights - 1 / len(weights))
        errors = np.hypot(_FOR_NOISE * np.sqrt(variance.clip(0)), _FOR_STEP * unsettled)
        squares = ((strains / found.sd) ** 2).mean(0)
        by_term = lambda a: {"the linear terms": a[: matrix.layout.linear]} | matrix.by_part(a)
        bias = {name: _FOR_STRAIN * each.max() for name, each in by_term(squares).items()}
        for name, each in matrix.by_part(squares).items():
            if matrix.parts[name].prior.smooth_root:  # small errors in many levels add up in its sd
                bias[name] = max(bias[name], _FOR_LEVELS * each.sum() / len(each) ** 0.5)
        worst = max(bias, key=bias.__getitem__)
        bias[worst] = np.hypot(bias[worst], _FOR_CONVEXITY * fit.convexity)
        return cls({name: each.max() for name, each in by_term(errors).items()}, bias)

    def report(self, count: int, dtype: str) -> AlgorithmReport:
        """Return the report on `count` draws with these errors."""
        errors = {name: float(np.hypot(self.noise[name], self.bias[name])) for name in self.noise}
        error = max(errors[worst := max(errors, key=errors.__getitem__)], count**-0.5)
        headline = (
            f"{count} approximate draws: a mean may be off by about {error:.2f} posterior sds"
        )
        warning = (
            f"The approximation may be poor: a mean in {worst} may be off by {error:.2f} posterior "
            'sds, and its interval too narrow. Use algorithm="mcmc".'
        )
        poor = not errors[worst] <= POOR
        return AlgorithmReport(
            "approximate", dtype, ErrorEstimate(error), headline, warning if poor else None, worst
        )
