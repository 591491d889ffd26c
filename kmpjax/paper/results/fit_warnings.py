"""Warnings about how a fit was computed. Each says what to change."""

import numpy as np

from kmpjax._warnings import CompressionWarning, ConvergenceWarning, SelectionWarning, warn
from kmpjax.mcmc.stopping import POOR_NUISANCE_RHAT, POOR_RHAT, Convergence
from kmpjax.paper.posterior.priors import family_of
from kmpjax.paper.problem.problem import TOLERANCE
from kmpjax.paper.results.ensemble import Ensemble
from kmpjax.results.convergence import unconverged
from kmpjax.results.loo import RELIABLE_K


def on_convergence(convergence: Convergence, ensemble: Ensemble) -> None:
    """Warn if the chains have converged poorly, and suggest remedies."""
    if not convergence.poor:
        return
    options, detail, remedies = ensemble.options, "", []
    if family_of(options).learns_kernels:
        if options.sampler.remedy:
            remedies.append(options.sampler.remedy)
        if ensemble.largest_coefficient > 0.9 * options.prior.coef_bound:
            remedies.append("raise the prior's coef_bound and coef_scale, since the bound binds")
        if len(ensemble.coding.x) == 1:
            remedies.append(
                'with little noise or sharp features, use a larger K or prior="adaptive"'
            )
    if convergence.nuisance_rhat > POOR_NUISANCE_RHAT:
        detail += f" R-hat is {convergence.nuisance_rhat:.3f} for the bandwidth h."
    if options.chains > 1 and options.draws is None and convergence.rhat > POOR_RHAT:
        detail += (
            " They may sit in separate modes, whose curves differ by at most "
            f"{100 * convergence.gap:.2g}% of their range."
        )
        if convergence.same_curve:
            detail += " So the mean is sound, and only the band is in doubt."
    warn(
        unconverged(convergence, ensemble.shape[1], options.dtype, detail, remedies),
        ConvergenceWarning,
    )


def on_compression(error: float) -> None:
    """Warn if the error that compression leaves in the log likelihood exceeds the tolerance."""
    if error > TOLERANCE:
        warn(
            f"Even at its finest, compression changes the log likelihood by {error:.2g} nats "
            "across the posterior. Use exact=True, or a smooth kernel such as the bump.",
            CompressionWarning,
        )


def on_pareto(k: float, size: int) -> None:
    """Warn if the highest Pareto k is too large for LOO from `size` draws to be reliable."""
    if k > min(1 - 1 / np.log10(size), RELIABLE_K):
        warn(
            f"The highest Pareto k is {k:.2f}, so LOO is unreliable for some rows. Look for "
            "outliers and isolated x, raise draws, or use a smaller K.",
            SelectionWarning,
        )
