"""The summaries of many fits that `fit_many` returns."""

from collections import Counter
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from kmpjax.batch.measure import Names
from kmpjax.batch.table import DIAGNOSTICS, Columns
from kmpjax.results import frames
from kmpjax.results.result import Result
from kmpjax.results.storage import Arrays, Fields
from kmpjax.results.text import Grid, Summary


class Replicates(Result, kind=None):
    """The results of many fits, with a row for each replicate.

    A replicate that failed has `ok` false, K = 0, and NaN elsewhere.

    Attributes:
        K: The chosen K, or for `gam` the largest among its terms.
        sigma: The posterior mean, or the estimate, of sigma. NaN where `gam` has no one sigma.
        beta: The posterior mean, or the estimate, of beta, (replicates, q). NaN where a replicate
            lacks a level.
        names: The names of `gam`'s coefficients.
        terms: The names of `gam`'s smooth terms.
        not_flat: The probability that each smooth term has any effect, (replicates, terms).
        not_straight: The probability that each smooth term is more than a line.
        ridges: An index model's chosen number of ridges.
        directions: Its directions, (replicates, ridges, p). NaN for a ridge that was not chosen.
        ok: Whether the fit succeeded.
        errors: The message of each failure, by replicate.
        converged: Whether a single fit would have given no convergence warning.
        unconverged: The parameter or the term that mixes worst, by replicate that did not converge.
    """

    # A pickle of format 1 has none of these.
    names: Sequence[str] = ()
    terms: Sequence[str] = ()
    _axis = "x"
    unconverged: Mapping[int, str] = MappingProxyType({})

    def __init__(
        self,
        method: str,
        level: float,
        table: Columns,
        errors: dict[int, str],
        names: Names,
        unconverged: Mapping[int, str],
    ) -> None:
        self.unconverged = dict(unconverged)
        self.method, self.level, self._table, self.errors = method, level, table, errors
        self.names, self.terms, self._axis = list(names.coefficients), list(names.terms), names.axis
        self.converged = table["converged"]
        count = len(self.converged)
        self.K = table.get("K", np.zeros(count, int))
        self.sigma = table.get("sigma", np.full(count, np.nan))
        self.beta, self.not_flat, self.not_straight = (
            table.get(name, np.empty((count, 0))) for name in ("beta", "not_flat", "not_straight")
        )
        self.ok = ~np.isin(np.arange(count), list(errors))

    @property
    def ridges(self) -> np.ndarray:
        return self._table.get("ridges", np.zeros(len(self.ok), int))

    @property
    def directions(self) -> np.ndarray:
        return self._table.get("directions", np.empty((len(self.ok), 0, 0)))

    def _faults(self) -> str:
        """Return words for how many fits failed or did not converge, and where those are worst."""
        unconverged, worst = (self.ok & ~self.converged).sum(), Counter(self.unconverged.values())
        where = ", ".join(f"{count} on {name}" for name, count in worst.most_common(4))
        return f"{len(self.errors)} failed, {unconverged} did not converge" + f" ({where})" * bool(
            where
        )

    def _headline(self, title: str) -> list[str]:
        return [f"{title} of {len(self.ok)} replicates, method {self.method}: {self._faults()}"]

    def _K_table(self) -> list[Grid]:
        """Return a table of how often each K was chosen, or no table if the fits have no K."""
        Ks, counts = np.unique(self.K[self.ok], return_counts=True)
        shares = counts / counts.sum()
        errors = np.sqrt(shares * (1 - shares) / counts.sum())
        table: Grid = [("K", "share", "MC error"), *zip(Ks, shares, errors, strict=True)]
        return [table] if Ks.any() else []

    def _by_replicate(self) -> dict[str, np.ndarray]:
        named = {"ok": self.ok, "converged": self.converged, "K": self.K, "sigma": self.sigma}
        named |= {"ridges": self.ridges} if self.ridges.any() else {}
        labels = self.names or range(self.beta.shape[1])
        figures = {"beta": self.beta, "beta_sd": self._table.get("beta_sd")}
        if "beta_interval" in self._table:
            figures["beta_lower"], figures["beta_upper"] = self._table["beta_interval"].swapaxes(
                0, 1
            )
        beta = {
            f"{figure}[{label}]": column
            for figure, values in figures.items()
            if values is not None
            for label, column in zip(labels, values.T, strict=True)
        }
        beta |= {name: self._table[name] for name in DIAGNOSTICS if name in self._table}
        named |= {f"not_flat[{term}]": self.not_flat[:, j] for j, term in enumerate(self.terms)}
        return {"replicate": np.arange(len(self.ok))} | named | beta

    def _pack(self) -> tuple[Fields, Arrays]:
        fields = {"method": self.method, "level": self.level, "errors": list(self.errors.items())}
        fields["unconverged"] = list(self.unconverged.items())
        return fields | {"names": self.names, "terms": self.terms, "axis": self._axis}, self._table

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, code: Any) -> Self:
        names = Names(fields["names"], fields["terms"], fields["axis"])
        errors, unconverged = dict(fields["errors"]), dict(fields["unconverged"])
        return cls(fields["method"], fields["level"], dict(arrays), errors, names, unconverged)


class Batch(Replicates, kind="batch"):
    """The fits of many data sets, on one grid.

    Attributes:
        mean: The estimate of f or eta, (replicates, m). Unordered classes add a last axis.
        lower: The band's lower end, (replicates, m). The sieve has no band, and gives None.
        upper: The band's upper end, (replicates, m), or None for the sieve.
    """

    def __init__(
        self,
        method: str,
        level: float,
        table: Columns,
        errors: dict[int, str],
        names: Names,
        unconverged: Mapping[int, str],
    ) -> None:
        super().__init__(method, level, table, errors, names, unconverged)
        band = next((a for name, a in table.items() if name.startswith("band/")), None)
        self.mean = table["mean"]
        self.lower = None if band is None else band[:, 0]
        self.upper = None if band is None else band[:, 1]

    def to_frame(self) -> Any:
        """Return a pandas frame with a row for each replicate and point of the grid."""
        count, m = len(self.mean), self.mean[0].size
        places = np.indices(self.mean.shape[1:]).reshape(-1, m)
        curves = {"mean": self.mean, "lower": self.lower, "upper": self.upper}
        return frames.frame(
            {name: values.repeat(m) for name, values in self._by_replicate().items()}
            | {name: np.tile(a, count) for name, a in zip(("point", "level"), places, strict=False)}
            | {name: values.ravel() for name, values in curves.items() if values is not None}
        )

    def summary(self) -> Summary:
        """Return the counts of failures and the share of each chosen K, as a string."""
        return Summary.of(self._headline("Batch"), *self._K_table())
