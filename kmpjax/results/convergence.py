"""What a fit says about its chains."""

from collections.abc import Iterable

from kmpjax.mcmc.diagnostics import Diagnostics
from kmpjax.mcmc.stopping import Convergence


def describe_chains(
    shape: tuple[int, ...], diagnostics: Diagnostics, subchain_draws: int | None = None
) -> str:
    """A summary's line for (chains, draws)."""
    (chains, draws), (rhat, ess, divergences) = shape, diagnostics
    length = subchain_draws or draws
    nested = f" in subchains of {length}: nested" if length < draws else ":"
    figures = f"R-hat {rhat:.3f}, ESS {ess:.0f}, {divergences} divergences"
    return f"{chains} x {draws} draws{nested} {figures}"


def unconverged(
    convergence: Convergence, draws: int, dtype: str, detail: str, remedies: Iterable[str]
) -> str:
    """Return a warning's text: the figures, some sentences of `detail`, and the usual remedies before the others."""
    usual = [f"raise warmup and draws (now {draws} draws for each chain)"]
    usual += ['use dtype="float64"'] * (dtype == "float32")
    rhat, ess, divergences = convergence.diagnostics
    return (
        f"The chains have not converged: R-hat is {rhat:.3f}, the least ESS is {ess:.0f}, and "
        f"there are {divergences} divergences.{detail} To mend it, "
        f"{'; or '.join([*usual, *remedies])}."
    )
