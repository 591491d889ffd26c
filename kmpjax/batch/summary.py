"""What is kept of one fit among many: a few numbers, and bands on a grid."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kmpjax.results import fit_warnings
from kmpjax.results.posterior import Posterior
from kmpjax.results.sieve import SieveEstimate

ReplicateSummary = dict[str, np.ndarray]


class Request(NamedTuple):
    grid: Any
    level: float
    kinds: tuple[str, ...]


def digest(fit: Posterior | SieveEstimate, request: Request) -> ReplicateSummary:
    grid, ensemble = fit._data.coding.new_x(request.grid), fit._ensemble
    values: dict[str, Any] = {"K": fit.K, "sigma": ensemble.sigma.mean()}
    if isinstance(fit, SieveEstimate):
        mean = ensemble.predict(grid, np.zeros((len(grid), len(fit.beta))))
        values |= {"mean": mean, "beta": fit.beta, "converged": fit.converged}
    else:
        for kind, band in fit._bands(grid, request.level, request.kinds).items():
            values |= {"mean": band.mean, f"band/{kind}": band[1:]}
        _, beta, sd, *interval = fit.coefficients(request.level)
        converged = not fit_warnings.unconverged(fit.diagnostics, ensemble.size)
        values |= {"beta": beta, "beta_sd": sd, "beta_interval": interval, "converged": converged}
    return {name: np.asarray(value) for name, value in values.items()}


def stack(digests: Sequence[ReplicateSummary | str]) -> tuple[ReplicateSummary, dict[int, str]]:
    """Arrays led by the replicate, and the message of each failure. A failure's floats are NaN."""
    first = next((each for each in digests if not isinstance(each, str)), {})
    blank = {
        name: np.full_like(a, np.nan if a.dtype.kind == "f" else 0) for name, a in first.items()
    }
    errors = {}
    for i, each in enumerate(digests):
        if isinstance(each, str):
            errors[i] = each
        elif any(each[name].shape != blank[name].shape for name in blank):
            errors[i] = "Its z codes to another number of columns than the first replicate's."
    rows = [
        blank if i in errors or isinstance(each, str) else each for i, each in enumerate(digests)
    ]
    return {name: np.stack([row[name] for row in rows]) for name in blank}, errors


def unstack(
    table: ReplicateSummary, errors: dict[int, str], count: int
) -> list[ReplicateSummary | str]:
    return [errors.get(i) or {name: a[i] for name, a in table.items()} for i in range(count)]
