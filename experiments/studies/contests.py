"""Groups, time, responses and shapes beside their peers: error and coverage, by short fits."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

import kmpjax as kmp
from experiments import contests
from experiments.contests import Contest
from experiments.peers import mgcv, pygam
from experiments.report import Report, geometric_mean, paired_ratio, with_error


@dataclass(frozen=True)
class Config:
    seed: int
    parts: list[Literal["groups", "absent", "responses", "quantiles", "shapes", "public"]]
    most: int  # designs or data sets, from each part
    replicates: int
    null_replicates: int
    folds: int


def _fit(arguments: Mapping[str, Any], data: pd.DataFrame) -> kmp.AdditivePosterior:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kmp.ConvergenceWarning)
        return kmp.gam(data=data, chains=2, draws=160, progress=False, **arguments)


def _inside(band: kmp.Band, truth: pd.Series) -> np.ndarray:
    return np.asarray((band.lower <= truth) & (truth <= band.upper))


def _scores(contest: Contest, data: pd.DataFrame) -> dict[str, float]:
    post = _fit(contest.arguments, data)
    band = post.band(scale=contest.scale)
    scores = {"coverage": _inside(band, data.truth).mean()}
    if "population" in data:
        population = post.band(scale="link", exclude="random")
        scores["of the population's curve"] = _inside(population, data.population).mean()
    if "flat" in data and data.flat.any():
        scores["on flat stretches"] = _inside(band, data.truth)[data.flat].mean()
    if "again" in data:
        scores["new rows below"] = np.mean(data.again < band.mean)
    return scores | {"mse": np.mean((band.mean - data.truth) ** 2)}


def _peers(contest: Contest, frames: list[pd.DataFrame]) -> dict[str, list[mgcv.Fit]]:
    if contest.peer:
        call, answer, package = contest.peer
        problems = [(frame, frame) for frame in frames]
        return (
            {"the peer": mgcv.fit_frames(call, problems, answer)} if mgcv.available(package) else {}
        )
    free = (_fit({"formula": "y ~ s(a)"}, frame).predict() for frame in frames)
    found = {"no shape": [mgcv.Fit(mean, np.nan * mean, np.nan) for mean in free]}
    return found | ({"pyGAM": list(map(pygam.increasing, frames))} if pygam.available() else {})


def _simulated(config: Config, report: Report, part: str, designs: dict[str, Contest]) -> None:
    rows: dict[str, dict[str, Any]] = {}
    ratios: dict[str, list[tuple[float, float]]] = {}
    for number, (name, contest) in enumerate(list(designs.items())[: config.most]):
        rng = np.random.default_rng([config.seed, number])
        frames = [contest.simulate(rng) for _ in range(config.replicates)]
        ours = pd.DataFrame([_scores(contest, frame) for frame in frames])
        rows[name] = row = ours.drop(columns="mse").mean().to_dict()
        for peer, fits in _peers(contest, frames).items():
            misses = [fit.mean - frame.truth for fit, frame in zip(fits, frames, strict=True)]
            ratio = paired_ratio(ours.mse, np.mean(np.square(misses), axis=1))
            ratios.setdefault(f"MSE over {peer}", []).append(ratio)
            row[f"MSE over {peer}"] = with_error(*ratio)
        print(name, row, flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index")
    means = table.filter(regex="^(coverage|of|on)").mean().to_dict()
    table.loc["all"] = means | {key: geometric_mean(each) for key, each in ratios.items()}
    report.table(part, ["", *table], list(table.astype(object).fillna("").itertuples()))


def _absent(config: Config, report: Report) -> None:
    rng, arguments = np.random.default_rng(config.seed), contests.GROUPS["no interaction"].arguments
    frames = (contests.interacting(0, 400)(rng) for _ in range(config.null_replicates))
    matters = [_fit(arguments, frame).terms().not_flat[-1] > 0.95 for frame in frames]
    header = ["data sets", "in which an absent interaction is said to matter"]
    report.table("absent", header, [[len(matters), sum(matters)]])


def _public(config: Config, report: Report) -> None:
    rows = []
    for name, public in list(contests.PUBLIC.items())[: config.most]:
        data, (call, answer, package) = public.read(), public.peer
        fold = np.random.default_rng(config.seed).permutation(len(data)) % config.folds
        problems = [(data[fold != k], data[fold == k]) for k in range(config.folds)]
        y = np.concatenate([new.y for _, new in problems])
        fits = [public.ours(_fit(public.arguments, train), new) for train, new in problems]
        ours, ratio = public.loss(y, np.concatenate(fits)), ""
        if mgcv.available(package):
            theirs = np.concatenate([fit.mean for fit in mgcv.fit_frames(call, problems, answer)])
            ratio = with_error(*paired_ratio(ours, public.loss(y, theirs)))
        rows.append([name, public.source, len(y), ours.mean(), ratio])
        print(*rows[-1], flush=True)
    report.table("public", ["", "data", "n", "cross-validated loss", "over the peer's"], rows)


def run(config: Config, report: Report) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", kmp.ExtrapolationWarning)  # some rows that are held out
        for part in config.parts:
            if part in ("absent", "public"):
                (_absent if part == "absent" else _public)(config, report)
            else:
                _simulated(config, report, part, getattr(contests, part.upper()))
