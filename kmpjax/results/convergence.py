"""The text in which summaries and warnings report the convergence of a fit's chains."""

from collections.abc import Iterable

from kmpjax.mcmc.diagnostics import Diagnostics
from kmpjax.mcmc.stopping import Convergence


def describe_chains(
    shape: tuple[int, ...], diagnostics: Diagnostics, subchain_draws: int | None = None
) -> str:
    """Return a summary's line on the diagnostics of chains whose `shape` is (chains, draws)."""
    (chains, draws), (rhat, ess, divergences) = shape, diagnostics
    length = subchain_draws or draws
    nested = f" in subchains of {length}: nested" if length < draws else ":"
    figures = f"R-hat {rhat:.3f}, ESS {ess:.0f}, {divergences} divergences"
    return f"{chains} x {draws} draws{nested} {figures}"


def unconverged(
    convergence: Convergence, draws: int, dtype: str, detail: str, remedies: Iterable[str]
) -> str:
    """Return the text of a warning that the chains have not converged.

    The text gives the diagnostics, the sentences in `detail`, the usual remedies, and then
    `remedies`.
    """
    usual = [f"raise warmup and draws (now {draws} draws for each chain)"]
    usual += ['use dtype="float64"'] * (dtype == "float32")
    rhat, ess, divergences = convergence.diagnostics
    return (
        f"The chains have not converged: R-hat is {rhat:.3f}, the least ESS is {ess:.0f}, and "
        f"there are {divergences} divergences.{detail} To mend it, "
        f"{'; or '.join([*usual, *remedies])}."
    )
