"""Checks that report when residuals plainly contradict a model, and say what to use instead.

Each check needs a p-value under 0.005, divided among the covariates, and an effect large enough to
matter. So under a true model the checks together raise a remark in about 2% of data sets or fewer.
"""

from collections.abc import Callable, Collection, Mapping

import numpy as np
from scipy.special import chdtri, ndtri

MOST_ROWS = 20_000  # the most rows that the checks use
_LEVEL = 0.005  # the significance level of each check
_LEAST_ROWS, _GROUPS = 20, 5  # so that each group of a covariate has at least four rows
_Test = Callable[[np.ndarray, np.ndarray, float], float]


def rows_to_check(n: int) -> np.ndarray:
    """Return up to `MOST_ROWS` of n row indices, in a fixed random order that breaks ties."""
    return np.random.default_rng(0).choice(n, min(n, MOST_ROWS), replace=False)


def _spread_ratio(z: np.ndarray, along: np.ndarray, level: float) -> float:
    """Return the largest mean |z| over the smallest, among groups of the covariate `along`.

    Return 1 unless a rank test finds that the groups' spreads differ at the significance `level`.
    """
    distinct, group = np.unique(along, return_inverse=True)
    if len(distinct) > 2 * _GROUPS:
        fifths = np.searchsorted(np.quantile(along, np.arange(1, _GROUPS) / _GROUPS), along)
        group = np.unique(fifths, return_inverse=True)[1]
    counts, n = np.bincount(group), len(z)
    if (counts >= 4).sum() < 2:
        return 1.0
    scores = ndtri(0.5 + (abs(z).argsort().argsort() + 1) / (2 * n + 2))  # Fligner and Killeen's
    statistic = (np.bincount(group, scores - scores.mean()) ** 2 / counts).sum() / scores.var()
    sizes = (np.bincount(group, abs(z)) / counts)[counts >= 4]
    significant = statistic > chdtri(len(counts) - 1, level)
    return float(sizes.max() / max(sizes.min(), 1e-3 * sizes.max())) if significant else 1.0


def _heavy_tails(z: np.ndarray) -> float:
    """Return the kurtosis of z if it is clearly above a normal distribution's, and else 0."""
    n, centred = len(z), z - z.mean()
    kurtosis = float((centred**4).mean() / centred.var() ** 2)
    # The second term allows for the statistic's skewness in small samples.
    return kurtosis if kurtosis > 3 + max(2.6 * (24 / n) ** 0.5 + 45 / n, 0.7) else 0.0


def _autocorrelation(z: np.ndarray, along: np.ndarray, level: float) -> float:
    ordered = (z - z.mean())[np.argsort(along, kind="stable")].clip(-4 * z.std(), 4 * z.std())
    correlation = float(ordered[1:] @ ordered[:-1] / (ordered @ ordered))
    return correlation if correlation > max(-ndtri(level) / len(z) ** 0.5, 0.15) else 0.0


def _excess_zeros(seen: np.ndarray, chances: np.ndarray) -> bool:
    excess, sd = seen.sum() - chances.sum(), (chances @ (1 - chances)) ** 0.5
    # The 2 allows for the skewness of a small count.
    return bool(excess > max(2 - ndtri(_LEVEL) * sd, 0.1 * chances.sum()))


def remarks(
    z: np.ndarray,
    covariates: Mapping[str, np.ndarray],
    advice: Mapping[str, str],
    unordered: Collection[str] = (),
    zeros: tuple[np.ndarray, np.ndarray] | None = None,
    orders: Mapping[str, np.ndarray] | None = None,
) -> list[str]:
    """Return a summary's sentences on misfit, from residuals z that should be standard normal.

    `advice` says what to use for each fault that is to be looked for: "overdispersion", "zeros",
    "uneven", "tails" and "autocorrelation". In it, {} stands for a term of the covariate.
    `unordered` names the covariates that are factors. `zeros` holds whether each response is zero,
    and its probability of that. `orders` holds the rows' ranks in each series that `correlation=`
    could name.
    """
    if len(z) < _LEAST_ROWS or not z.std() > 0.1:  # a fit that interpolates leaves only rounding
        return []
    level, sentences = _LEVEL / max(len(covariates), 1), []

    def worst(test: _Test, skipped: Collection[str] = ()) -> tuple[float, str]:
        results = (
            (test(z, x, level), name) for name, x in covariates.items() if name not in skipped
        )
        return max(results, default=(0, ""))

    def say(fault: str, evidence: str, name: str = "") -> None:
        linear = not name or name in unordered or len(np.unique(covariates[name])) < 3
        term = name if linear else f"s({name})"
        sentences.append(f"The residuals show {evidence}. {advice[fault].format(term)}")

    variance = float(np.mean(z**2))
    if "overdispersion" in advice and variance > max(chdtri(len(z), _LEVEL) / len(z), 1.15):
        say("overdispersion", f"overdispersion: their variance is {variance:.2g} times the model's")
        if zeros and _excess_zeros(*zeros):
            sentences[-1] += (
                f" There are also more zeros than the model allows: {zeros[0].sum()}, where it "
                f"expects {zeros[1].sum():.0f}. If that lasts, a hurdle family takes them apart."
            )
    elif zeros and _excess_zeros(*zeros):
        say(
            "zeros", f"excess zeros: {zeros[0].sum()}, where the model expects {zeros[1].sum():.0f}"
        )
    elif "uneven" in advice and (uneven := worst(_spread_ratio))[0] > 1.4:
        ratio, name = uneven
        say("uneven", f"uneven noise: its size varies {ratio:.2g}-fold along {name}", name)
    # Uneven noise alone makes a kurtosis of up to about 10.
    if "tails" in advice and (kurtosis := _heavy_tails(z)) > 12 * len(sentences):
        say("tails", f"heavy tails or outliers: their kurtosis is {kurtosis:.1f}, not 3")
    found = ((_autocorrelation(z, ranks, level), name) for name, ranks in (orders or {}).items())
    if (serial := max(found, default=(0, "")))[0]:
        sentences.append(
            f"The residuals show autocorrelation of {serial[0]:.2f} along {serial[1]}. Use "
            f'correlation="ar1({serial[1]})", or add any season that is missing. Until then the '
            "bands are too narrow."
        )
    elif "autocorrelation" in advice and (serial := worst(_autocorrelation, unordered))[0]:
        say("autocorrelation", f"autocorrelation of {serial[0]:.2f} along {serial[1]}", serial[1])
    return sentences
