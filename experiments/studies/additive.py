"""`gam` beside mgcv and pyGAM: on simulated designs, and by cross-validation on public data."""

import functools
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import special
from scipy.stats import gmean

import kmpjax as kmp
from experiments import additive, scoring
from experiments.additive import Design, Model, Real, Simulated
from experiments.peers import mgcv, pygam
from experiments.peers.mgcv import Fit
from experiments.report import Report, geometric_mean, paired_ratio, with_error


@dataclass(frozen=True)
class Config:
    seed: int
    parts: list[Literal["designs", "null", "real", "families", "real_families", "real_surfaces"]]
    most: int  # designs, families or data sets, from each part
    replicates: int
    null_replicates: int
    folds: int


class _Score(NamedTuple):
    mse: float
    coverage: float
    seconds: float
    term_coverage: float = 0  # of the plain curves and surfaces that have an effect
    prediction_coverage: float = 0
    converged: float = 0


def _covers(band: kmp.Band, truth: np.ndarray) -> float:
    return float(np.mean((band.lower <= truth) & (truth <= band.upper)))


def _ours(model: Model, drawn: Simulated) -> _Score:
    start = time.perf_counter()
    post = kmp.gam(data=drawn.data, progress=False, **model.arguments)
    seconds, band, terms = time.perf_counter() - start, post.band(scale="link"), []
    for term, truth in drawn.terms.items():
        if term.kind in ("curve", "cyclic", "surface") and truth.any():
            own = post.band(term=f"s({', '.join(term.columns)})")
            terms.append(_covers(own, truth - truth.mean()))
        elif term.kind == "by":
            for name in (name for name in post.terms().names if ":" in name):
                rows = (own := post.band(term=name)).mean != 0
                centre = truth[rows].mean() * name.endswith("]")
                terms.append(_covers(kmp.Band(*(a[rows] for a in own)), truth[rows] - centre))
    new = post.predict_interval(drawn.data[:100])
    converged = post.diagnostics.error <= 400**-0.5 and (post.diagnostics.rhat or 1) <= 1.02
    mse, covered = np.mean((band.mean - drawn.eta) ** 2), _covers(band, drawn.eta)
    return _Score(
        mse, covered, seconds, float(np.mean(terms)), _covers(new, drawn.again[:100]), converged
    )


def _peers(model: Model) -> dict[str, Callable[[Any], Fit]]:
    """Return the peers that can fit a model. Each takes the pair (training, new)."""
    found: dict[str, Callable[[Any], Fit]] = {}
    if mgcv.available():
        found["mgcv"] = lambda pair: mgcv.fit_frames(model.mgcv(), [pair])[0]
    plain = model.family == "gaussian" and not model.sigma
    if plain and all(term.kind != "plate" for term in model.terms) and pygam.available():
        found["pyGAM"] = lambda pair: pygam.fit(model, *pair)
    return found


def _score(peer: str, case: tuple[Model, Simulated]) -> _Score:
    model, drawn = case
    if peer == "kmpjax":
        return _ours(model, drawn)
    fit = _peers(model)[peer]((drawn.data, drawn.data))
    return _Score(np.mean((fit.mean - drawn.eta) ** 2), _covers(fit.band, drawn.eta), fit.seconds)


def _simulated(config: Config, report: Report, part: str, designs: dict[str, Design]) -> None:
    peers = set.intersection(*(set(_peers(design.model)) for design in designs.values()))
    found = scoring.simulated(
        lambda rng, name: (designs[name].model, designs[name].simulate(rng)),
        designs,
        {name: functools.partial(_score, name) for name in ("kmpjax", *sorted(peers))},
        config.replicates,
        config.seed,
    )
    rows: list[list[Any]] = []
    ratios: dict[str, list[tuple[float, float]]] = {}
    for name, scores in found.items():
        ours = _Score(*scores.pop("kmpjax"))
        rows.append([name, *map(np.mean, (ours.coverage, *ours[3:]))])
        for peer, theirs in scores.items():
            mse, coverage, seconds = theirs[:3]
            ratios.setdefault(peer, []).append(ratio := paired_ratio(ours.mse, mse))
            time_ratio = np.median(ours.seconds) / np.median(seconds)
            rows[-1] += [with_error(*ratio), np.mean(coverage), time_ratio]
    means = lambda *span: np.mean([row[slice(*span)] for row in rows], axis=0)
    overall, header = ["all", *means(1, 5)], ["", "coverage", "of terms", "of new y", "converged"]
    for peer, each in ratios.items():
        times = gmean([row[len(header) + 2] for row in rows])
        overall += [geometric_mean(each), *means(len(header) + 1, len(header) + 2), times]
        header += [f"MSE over {peer}'s", f"{peer}'s coverage", f"time over {peer}'s"]
    report.table(part, header, [*rows, overall])


def _brief_fit(model: Model, data: Any) -> kmp.AdditivePosterior:
    """Enough draws for a posterior mean."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kmp.ConvergenceWarning)
        return kmp.gam(data=data, chains=2, draws=120, progress=False, **model.arguments)


def _null(config: Config, report: Report) -> None:
    """Two terms of each fit have no effect, and are correlated with the two that have one."""
    design = additive.DESIGNS["four correlated"]
    *terms, idle = design.model.terms
    design = design._replace(model=Model((idle._replace(columns=("a",)), *terms[1:], idle)))

    def verdicts(data: Any) -> tuple[Any, bool]:
        post = _brief_fit(design.model, data)
        return np.mean(post.terms().not_flat[[0, 3]] > 0.95), "residuals show" in post.summary()

    simulate, count = (lambda rng, _: design.simulate(rng).data), config.null_replicates
    found = scoring.simulated(simulate, ["null"], {"kmpjax": verdicts}, count, config.seed)
    header = ["data sets", "null terms said to matter", "summaries that allege a misfit"]
    report.table("null", header, [[count, *found["null"]["kmpjax"].mean(1)]])


def _loss(family: str, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The unit deviance, or for a law on the whole line the squared error."""
    if family == "binomial":
        return -2 * np.log(np.where(y > 0, mean, 1 - mean))
    if family in ("poisson", "negative_binomial"):
        return 2 * special.kl_div(y, mean)
    return 2 * (y / mean - np.log(y / mean) - 1) if family == "gamma" else (y - mean) ** 2


def _held_out_loss(model: Model, peer: str, pair: Any) -> np.ndarray:
    if peer == "kmpjax":
        mean = _brief_fit(model, pair[0]).predict(pair[1])
    else:
        inverse = {"binomial": special.expit, "gaussian": np.positive, "student": np.positive}
        mean = inverse.get(model.family, np.exp)(_peers(model)[peer](pair).mean)
    return _loss(model.family, pair[1]["y"].to_numpy(), mean)


def _real(config: Config, report: Report, part: str, sources: list[Real]) -> None:
    rows: list[list[Any]] = []
    ratios: dict[str, list[tuple[float, float]]] = {}
    for source in sources[: config.most]:
        data, model = source.read(), source.model
        names = "kmpjax", *_peers(model)
        methods = {name: functools.partial(_held_out_loss, model, name) for name in names}
        losses = scoring.cross_validated(data, methods, config.folds, config.seed)
        ours, family = losses.pop("kmpjax"), "gaulss" if model.sigma else model.family
        rows.append([source.name, family, len(data), ours.mean()])
        for peer, theirs in losses.items():
            ratios.setdefault(peer, []).append(ratio := paired_ratio(ours, theirs))
            rows[-1].append(with_error(*ratio))
        print(*rows[-1], flush=True)
    ratios = {peer: each for peer, each in ratios.items() if len(each) == len(rows)}
    header = ["data", "family", "n", "cross-validated error", *(f"over {p}'s" for p in ratios)]
    overall = ["all", "", "", "", *map(geometric_mean, ratios.values())]
    report.table(part, header, [row[: len(header)] for row in (*rows, overall)])


def run(config: Config, report: Report) -> None:
    families = {
        f"{family}, {name}": design.under(family)
        for family in additive.FAMILIES[: config.most]
        for name, design in list(additive.FAMILY_DESIGNS.items())[: config.most]
    }
    parts = {
        "designs": lambda: _simulated(
            config, report, "designs", dict(list(additive.DESIGNS.items())[: config.most])
        ),
        "null": lambda: _null(config, report),
        "real": lambda: _real(config, report, "real", additive.REAL),
        "families": lambda: _simulated(config, report, "families", families),
        "real_families": lambda: _real(config, report, "real_families", additive.REAL_FAMILIES),
        "real_surfaces": lambda: _real(config, report, "real_surfaces", additive.REAL_SURFACES),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kmp.ExtrapolationWarning)  # some rows that are held out
        for part in config.parts:
            parts[part]()
