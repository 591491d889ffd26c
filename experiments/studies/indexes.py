"""`fit_index` beside R's `ppr` and mgcv with a profiled direction."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

import kmpjax as kmp
from experiments import indexes, scoring
from experiments.indexes import Ridged
from experiments.report import Report, estimate, geometric_mean, paired_ratio, with_error

_FOUND = 0.95  # the correlation with the true index at which a direction counts as found


@dataclass(frozen=True)
class Config:
    seed: int
    parts: list[Literal["designs", "hidden", "public"]]
    most: int  # designs or data sets, from each part
    replicates: int
    folds: int


def _ours(drawn: Ridged) -> list[float]:
    """Return the MSE and the coverage, the sieve's MSE, and whether the chains converged.

    The last figure is the coverage of the first direction's entries.
    """
    count = len(drawn.directions)
    post = kmp.fit_index(drawn.x, drawn.y, ridges=count)
    point = kmp.sieve_index(drawn.x, drawn.y, ridges=count)
    (mean, lower, upper), truth = post.band(drawn.new), drawn.truth
    true = drawn.directions[0] * np.sign(drawn.directions[0] @ post.directions[0])
    low, high = np.quantile(post.draws["directions"][:, :, 0], [0.025, 0.975], axis=(0, 1))
    converged = post.diagnostics.rhat <= 1.03 and post.diagnostics.ess >= 100
    errors = (mean - truth) ** 2, (point.predict(drawn.new) - truth) ** 2
    shares = (lower <= truth) & (truth <= upper), converged, (low <= true) & (true <= high)
    return list(map(np.mean, (*errors, *shares)))


def _designs(config: Config, report: Report) -> None:
    mse = lambda peer, drawn: [np.mean((peer(drawn.x, drawn.y, drawn.new) - drawn.truth) ** 2)]
    rows, ratios = [], []
    for number, (name, design) in enumerate(list(indexes.DESIGNS.items())[: config.most]):
        peers = {
            name: functools.partial(mse, f) for name, f in indexes.peers(design.ridges).items()
        }
        simulate, seed = (lambda rng, own: own.simulate(rng)), 100 * config.seed + number
        scores = scoring.simulated(
            simulate, [design], {"kmpjax": _ours, **peers}, config.replicates, seed
        )[design]
        ours, sieve, covered, converged, entries = scores.pop("kmpjax")
        rows.append(
            [name, estimate(covered), estimate(entries) * (design.ridges == 1), converged.mean()]
        )
        if scores:
            best = min(scores, key=lambda peer: scores[peer].mean())
            ratios.append([paired_ratio(own, scores[best][0]) for own in (ours, sieve)])
            rows[-1] += [best, *(with_error(*ratio) for ratio in ratios[-1])]
        print(*rows[-1], flush=True)
    header = ["", "coverage", "of the direction", "converged"]
    if ratios:
        header += ["best peer", "MSE over its", "the sieve's"]
        rows.append(["all", *[""] * 4, *map(geometric_mean, zip(*ratios, strict=True))])
    report.table("designs", header, rows)


def _finds(fit: Any, drawn: Ridged) -> list[bool]:
    pair = fit(drawn.x, drawn.y).index(drawn.x)[:, 0], drawn.x @ drawn.directions[0]
    return [abs(np.corrcoef(pair)[0, 1]) > _FOUND]


def _hidden(config: Config, report: Report) -> None:
    methods = {f.__name__: functools.partial(_finds, f) for f in (kmp.fit_index, kmp.sieve_index)}
    simulate, names = (lambda rng, name: indexes.HIDDEN[name].simulate(rng)), list(indexes.HIDDEN)
    found = scoring.simulated(
        simulate, names[: config.most], methods, config.replicates, config.seed
    )
    rows = [[name, config.replicates, *map(np.sum, each.values())] for name, each in found.items()]
    report.table("hidden", ["", "data sets", *(f"found by {name}" for name in methods)], rows)


def _public(config: Config, report: Report) -> None:
    def loss(predict: Any, pair: Any) -> np.ndarray:
        train, test = pair
        return (predict(train[:, 1:], train[:, 0], test[:, 1:]) - test[:, 0]) ** 2

    rows, ratios = [], []
    for source in list(indexes.PUBLIC)[: config.most]:
        for count in (1, 3):
            ours = lambda x, y, new, count=count: kmp.fit_index(
                x, y, ridges=count, draws=200
            ).predict(new)
            predicts = {"kmpjax": ours, **indexes.peers(count)}
            methods = {name: functools.partial(loss, f) for name, f in predicts.items()}
            losses = scoring.cross_validated(
                indexes.read(source), methods, config.folds, config.seed
            )
            rows.append([source, count, (own := losses.pop("kmpjax")).mean(), "", ""])
            if losses:
                best = min(losses, key=lambda peer: losses[peer].mean())
                ratios.append(paired_ratio(own, losses[best]))
                rows[-1][3:] = best, with_error(*ratios[-1])
            print(*rows[-1], flush=True)
    rows += [["all", "", "", "", geometric_mean(ratios)]] if ratios else []
    report.table("public", ["data", "ridges", "cross-validated MSE", "best peer", "over its"], rows)


def run(config: Config, report: Report) -> None:
    parts = {part.__name__[1:]: part for part in (_designs, _hidden, _public)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kmp.KMPWarning)  # the table counts what did not converge
        for part in config.parts:
            parts[part](config, report)
