"""Groups, time, responses and shapes beside their peers: error and coverage, by short fits."""

import functools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

import kmpjax as kmp
from experiments import contests, scoring
from experiments.contests import Contest, Public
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


def _measures(data: pd.DataFrame) -> list[str]:
    """Return the names of the shares that `_ours` gives for a frame, after its MSE."""
    applies = {
        "coverage": True,
        "of the population's curve": "population" in data,
        "on flat stretches": "flat" in data and data.flat.any(),
        "new rows below": "again" in data,
    }
    return [name for name, it_does in applies.items() if it_does]


def _ours(contest: Contest, data: pd.DataFrame) -> list[float]:
    post = _fit(contest.arguments, data)
    band = post.band(scale=contest.scale)
    inside = _inside(band, data.truth)
    events = {
        "coverage": lambda: inside,
        "of the population's curve": lambda: _inside(
            post.band(scale="link", exclude="random"), data.population
        ),
        "on flat stretches": lambda: inside[data.flat],
        "new rows below": lambda: data.again < band.mean,
    }
    shares = (np.mean(events[name]()) for name in _measures(data))
    return [np.mean((band.mean - data.truth) ** 2), *shares]


def _methods(contest: Contest) -> scoring.Methods:
    estimates: dict[str, Any] = {}
    if contest.peer is None:
        estimates["no shape"] = lambda data: _fit({"formula": "y ~ s(a)"}, data).predict()
        if pygam.available():
            estimates["pyGAM"] = lambda data: pygam.increasing(data).mean
    elif mgcv.available(contest.peer.package):
        call, answer, _ = contest.peer
        estimates["the peer"] = lambda data: mgcv.fit_frames(call, [(data, data)], answer)[0].mean
    mse = lambda estimate, data: [np.mean((estimate(data) - data.truth) ** 2)]
    peers = {name: functools.partial(mse, estimate) for name, estimate in estimates.items()}
    return {"kmpjax": functools.partial(_ours, contest), **peers}


def _simulated(config: Config, report: Report, part: str, designs: dict[str, Contest]) -> None:
    rows: dict[str, dict[str, Any]] = {}
    ratios: dict[str, list[tuple[float, float]]] = {}
    simulate = lambda rng, name: designs[name].simulate(rng)
    for number, (name, contest) in enumerate(list(designs.items())[: config.most]):
        seed = config.seed * len(designs) + number  # each design has peers of its own
        scores = scoring.simulated(simulate, [name], _methods(contest), config.replicates, seed)[
            name
        ]
        mse, *shares = scores.pop("kmpjax")
        names = _measures(contest.simulate(np.random.default_rng(seed)))
        rows[name] = row = dict(zip(names, np.mean(shares, axis=1), strict=True))
        for peer, (theirs,) in scores.items():
            ratios.setdefault(f"MSE over {peer}", []).append(ratio := paired_ratio(mse, theirs))
            row[f"MSE over {peer}"] = with_error(*ratio)
        print(name, row, flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index")
    means = table.filter(regex="^(coverage|of|on)").mean().to_dict()
    table.loc["all"] = means | {key: geometric_mean(each) for key, each in ratios.items()}
    report.table(part, ["", *table], list(table.astype(object).fillna("").itertuples()))


def _absent(config: Config, report: Report) -> None:
    arguments, count = contests.GROUPS["no interaction"].arguments, config.null_replicates
    matters = {"kmpjax": lambda data: _fit(arguments, data).terms().not_flat[-1:] > 0.95}
    simulate = lambda rng, _: contests.interacting(0, 400)(rng)
    found = scoring.simulated(simulate, ["absent"], matters, count, config.seed)
    header = ["data sets", "in which an absent interaction is said to matter"]
    report.table("absent", header, [[count, found["absent"]["kmpjax"].sum()]])


def _losses(config: Config, public: Public) -> dict[str, np.ndarray]:
    call, answer, package = public.peer
    answers = {"kmpjax": lambda pair: public.ours(_fit(public.arguments, pair[0]), pair[1])}
    if mgcv.available(package):
        answers["the peer"] = lambda pair: mgcv.fit_frames(call, [pair], answer)[0].mean
    loss = lambda predict, pair: public.loss(pair[1].y.to_numpy(), predict(pair))
    methods = {name: functools.partial(loss, predict) for name, predict in answers.items()}
    return scoring.cross_validated(public.read(), methods, config.folds, config.seed)


def _public(config: Config, report: Report) -> None:
    rows = []
    for name, public in list(contests.PUBLIC.items())[: config.most]:
        ours, *theirs = _losses(config, public).values()
        ratio = with_error(*paired_ratio(ours, theirs[0])) if theirs else ""
        rows.append([name, public.source, len(ours), ours.mean(), ratio])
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
