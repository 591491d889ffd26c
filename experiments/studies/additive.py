"""`gam` beside mgcv and pyGAM: on simulated designs, and by cross-validation on public data."""

import time
import warnings
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import special
from scipy.stats import gmean

import kmpjax as kmp
from experiments import additive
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
    term_coverage: float = np.nan  # of the plain curves and surfaces that have an effect
    prediction_coverage: float = np.nan
    converged: float = np.nan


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


def _theirs(fit: Fit, drawn: Simulated) -> _Score:
    miss = fit.mean - drawn.eta
    return _Score(np.mean(miss**2), np.mean(abs(miss) <= 1.96 * fit.sd), fit.seconds)


def _peers(model: Model, problems: list[tuple[Any, Any]]) -> dict[str, list[Fit]]:
    found = {"mgcv": mgcv.fit_frames(model.mgcv(), problems)} if mgcv.available() else {}
    plain = model.family == "gaussian" and not model.sigma
    if plain and all(term.kind != "plate" for term in model.terms) and pygam.available():
        found["pyGAM"] = [pygam.fit(model, *each) for each in problems]
    return found


def _simulated(config: Config, report: Report, part: str, designs: dict[str, Design]) -> None:
    rows: list[list[Any]] = []
    ratios: dict[str, list[tuple[float, float]]] = {}
    for number, (name, design) in enumerate(designs.items()):
        rng = np.random.default_rng([config.seed, number])
        drawn = [design.simulate(rng) for _ in range(config.replicates)]
        ours = _Score(*np.transpose([_ours(design.model, each) for each in drawn]))
        rows.append([name, *map(np.mean, (ours.coverage, *ours[3:]))])
        for peer, fits in _peers(design.model, [(each.data, each.data) for each in drawn]).items():
            theirs = _Score(*np.transpose(list(map(_theirs, fits, drawn))))
            ratios.setdefault(peer, []).append(ratio := paired_ratio(ours.mse, theirs.mse))
            time_ratio = np.median(ours.seconds) / np.median(theirs.seconds)
            rows[-1] += [with_error(*ratio), np.mean(theirs.coverage), time_ratio]
        print(*rows[-1], flush=True)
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
    design, rng = additive.DESIGNS["four correlated"], np.random.default_rng(config.seed)
    *terms, idle = design.model.terms
    design = design._replace(model=Model((idle._replace(columns=("a",)), *terms[1:], idle)))
    matters, remarks = [], []
    for _ in range(config.null_replicates):
        data = design.simulate(rng).data
        post = _brief_fit(design.model, data)
        matters += list(post.terms().not_flat[[0, 3]] > 0.95)
        remarks.append("residuals show" in post.summary())
    header = ["data sets", "null terms said to matter", "summaries that allege a misfit"]
    report.table("null", header, [[len(remarks), np.mean(matters), np.mean(remarks)]])


def _loss(family: str, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The unit deviance, or for a law on the whole line the squared error."""
    if family == "binomial":
        return -2 * np.log(np.where(y > 0, mean, 1 - mean))
    if family in ("poisson", "negative_binomial"):
        return 2 * special.kl_div(y, mean)
    return 2 * (y / mean - np.log(y / mean) - 1) if family == "gamma" else (y - mean) ** 2


def _real(config: Config, report: Report, part: str, sources: list[Real]) -> None:
    rows: list[list[Any]] = []
    ratios: dict[str, list[tuple[float, float]]] = {}
    for source in sources[: config.most]:
        data, model = source.read(), source.model
        fold = np.random.default_rng(config.seed).permutation(len(data)) % config.folds
        problems = [(data[fold != k], data[fold == k]) for k in range(config.folds)]
        y = np.concatenate([new["y"] for _, new in problems])
        fits = [_brief_fit(model, train).predict(new) for train, new in problems]
        ours = _loss(model.family, y, np.concatenate(fits))
        inverse = {"binomial": special.expit, "gaussian": np.positive, "student": np.positive}
        rows.append([source.name, "gaulss" if model.sigma else model.family, len(y), ours.mean()])
        for peer, theirs in _peers(model, problems).items():
            mean = inverse.get(model.family, np.exp)(np.concatenate([fit.mean for fit in theirs]))
            ratios.setdefault(peer, []).append(
                ratio := paired_ratio(ours, _loss(model.family, y, mean))
            )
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
