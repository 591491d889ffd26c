"""Warnings about a finished fit. Each says what to change."""

import numpy as np

from kmpjax._warnings import CompressionWarning, ConvergenceWarning, SelectionWarning, warn
from kmpjax.problem.problem import TOLERANCE
from kmpjax.problem.sample import Diagnostics
from kmpjax.results.ensemble import Ensemble

_RHAT, _ESS, _DIVERGENT = 1.03, 100, 0.02


def unconverged(diagnostics: Diagnostics, size: int) -> bool:
    rhat, ess, divergences = diagnostics
    return rhat > _RHAT or ess < _ESS or divergences > _DIVERGENT * size


def bound_binds(ensemble: Ensemble) -> bool:
    """Whether some coefficient spends most of its time close to the bound."""
    orders = ensemble.options.basis(len(ensemble.coding.x)).orders
    sizes = ensemble.gather(lambda s: np.abs(s.xi) * float(s.K) ** orders)
    return bool(np.median(sizes, axis=0).max() > 0.9 * ensemble.options.prior.coef_bound)


def on_convergence(diagnostics: Diagnostics, ensemble: Ensemble) -> None:
    if not unconverged(diagnostics, ensemble.size):
        return
    options, (rhat, ess, divergences) = ensemble.options, diagnostics
    remedies = [f"raise warmup and draws (now {ensemble.shape[1]} draws for each chain)"]
    if options.sampler == "gibbs":
        remedies.append('use sampler="collapsed", which mixes far better')
    if options.dtype == "float32":
        remedies.append('use dtype="float64"')
    if not options.adaptive:
        if options.sampler == "collapsed":
            remedies.append('use sampler="tempered", which crosses between modes')
        if bound_binds(ensemble):
            remedies.append("raise the prior's coef_bound and coef_scale, since the bound binds")
        if len(ensemble.coding.x) == 1:
            remedies.append(
                'with little noise or sharp features, use a larger K or prior="adaptive"'
            )
    warn(
        f"The chains have not converged: R-hat is {rhat:.3f}, the least ESS is {ess:.0f}, and "
        f"there are {divergences} divergences. To mend it, {'; or '.join(remedies)}.",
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
