"""Warnings about how a fit was computed. Each says what to change."""

import numpy as np

from kmpjax._warnings import CompressionWarning, ConvergenceWarning, SelectionWarning, warn
from kmpjax.paper.posterior.priors import family_of
from kmpjax.paper.problem.convergence import POOR_BANDWIDTH_RHAT, POOR_RHAT, Convergence
from kmpjax.paper.problem.problem import TOLERANCE
from kmpjax.paper.results.ensemble import Ensemble


def on_convergence(found: Convergence, ensemble: Ensemble) -> None:
    if not found.poor:
        return
    options = ensemble.options
    remedies = [f"raise warmup and draws (now {ensemble.shape[1]} draws for each chain)"]
    if options.dtype == "float32":
        remedies.append('use dtype="float64"')
    if family_of(options).learns_kernels:
        if options.sampler.remedy:
            remedies.append(options.sampler.remedy)
        if ensemble.largest_coefficient > 0.9 * options.prior.coef_bound:
            remedies.append("raise the prior's coef_bound and coef_scale, since the bound binds")
        if len(ensemble.coding.x) == 1:
            remedies.append(
                'with little noise or sharp features, use a larger K or prior="adaptive"'
            )
    bandwidth = f" ({found.bandwidth_rhat:.3f} for the bandwidth h)"
    bandwidth *= bool(found.bandwidth_rhat > POOR_BANDWIDTH_RHAT)
    modes = ""
    if options.chains > 1 and options.draws is None and found.rhat > POOR_RHAT:
        modes = (
            " They may sit in separate modes, whose curves differ by at most "
            f"{100 * found.gap:.2g}% of their range."
        )
        modes += " So the mean is sound, and only the band is in doubt." * bool(found.same_curve)
    warn(
        f"The chains have not converged: R-hat is {found.rhat:.3f}{bandwidth}, the least ESS is "
        f"{found.ess:.0f}, and there are {found.divergences:.0f} divergences.{modes} To mend it, "
        f"{'; or '.join(remedies)}.",
        ConvergenceWarning,
    )


def on_compression(error: float) -> None:
    if error > TOLERANCE:
        warn(
            f"Even at its finest, compression changes the log likelihood by {error:.2g} nats "
            "across the posterior. Use exact=True, or a smooth kernel such as the bump.",
            CompressionWarning,
        )


def on_pareto(k: float, size: int) -> None:
    if k > min(1 - 1 / np.log10(size), 0.7):
        warn(
            f"The highest Pareto k is {k:.2f}, so LOO is unreliable for some rows. Look for "
            "outliers and isolated x, raise draws, or use a smaller K.",
            SelectionWarning,
        )
