"""What the check on an accelerator fits, in order of value."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from experiments.data import GRID, PROTOCOL, SUITE, volterra
from experiments.studies import power


class Case(NamedTuple):
    """An estimator, the data that it gets, and how closely its two routes must agree."""

    # A "study" is one call, and a "single" case is some fits of one data set each. A "cached" study
    # is repeated by a second process, and a "resumed" one is killed once on its way.
    kind: Literal["study", "single", "cached", "resumed"]
    simulate: Callable[[np.random.Generator], Any]
    truth: Callable[[Any], np.ndarray]
    grid: Any
    options: dict[str, Any]  # of `kmp.study`
    agreement: Literal["converged", "short chains", "exact", "minimum"] = "converged"
    dtype: str = "float64"  # on the vectorised route. Threads always have float64.


def _with_sites(rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    a, site = rng.uniform(size=n), rng.permutation(n) % 12
    eta = 1 + np.sin(np.pi * a) + 0.4 * rng.normal(size=12)[site]
    return {"a": a, "site": site, "y": rng.poisson(np.exp(eta))}


def _ridge(x: np.ndarray) -> np.ndarray:
    return np.sin(x[:, :3] @ [1.0, -1.5, 0.5])


def _single_index(rng: np.random.Generator, n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    x = rng.normal(size=(n, p))
    return x, _ridge(x) + 0.3 * rng.normal(size=n)


def cases(small: bool) -> dict[str, Case]:
    """Return the cases by name. The `small` ones have few rows and cells, for a CPU."""
    sine = SUITE["sine"]._replace(n=100)
    rough = SUITE["volterra"].simulate, volterra, GRID
    curve = (sine.simulate, sine.f, GRID) if small else rough
    cells = lambda K: {"K": K} if small else {}
    counts = (
        functools.partial(power.simulate, n=120 if small else 500),
        power.eta,
        power.GRID,
        power.MODEL | {"scale": "link"},
    )
    sites = (
        functools.partial(_with_sites, n=120 if small else 480),
        lambda grid: 1 + np.sin(np.pi * grid["a"]),
        {"a": GRID},
        {"formula": "y ~ s(a, K=21) + (1 | site)", "family": "poisson"}
        | {"scale": "link", "exclude": "random"},
    )
    n, p = (120, 4) if small else (1000, 10)
    ridge = (
        functools.partial(_single_index, n=n, p=p),
        _ridge,
        np.outer(GRID - 0.5, np.arange(p) % 2 + 1),
    )
    protocol, approximate = PROTOCOL | cells([3, 5]), {"algorithm": "approximate"}
    return {
        "protocol": Case("study", *curve, protocol, "short chains"),
        "power": Case("study", *counts),
        "approximate": Case("study", *counts[:3], counts[3] | approximate),
        "gam": Case("single", *sites),
        "float32": Case("study", *sites, dtype="float32"),
        "approximate32": Case("study", *sites[:3], sites[3] | approximate, dtype="float32"),
        "conjugate": Case("study", *curve, {"method": "conjugate"} | cells([2, 4]), "exact"),
        "cached": Case("cached", *sites),
        "fit": Case("single", *curve, cells(3)),
        "sieve": Case("study", *curve, {"method": "sieve"} | cells([2, 3]), "minimum"),
        "adaptive": Case("study", *curve, {"prior": "adaptive"} | cells(12)),
        "index": Case("study", *ridge, {"method": "index", "K": 9 if small else 21}),
        "resumed": Case("resumed", *curve, protocol, "short chains"),
    }
