"""`gam`, once compiled, beside mgcv with k = 20 and REML. A time is that of the fit alone."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import kmpjax as kmp
from experiments import additive
from experiments.additive import Design
from experiments.bench.timing import UNCACHED, Row, WatchedFit, in_new_process, seconds
from experiments.peers import mgcv

_LARGE = {
    "four curves at n = 1e6": (additive.DESIGNS["four curves"]._replace(n=10**6), "<= 4"),
    "a binary y at n = 100,000": (
        additive.FAMILY_DESIGNS["three curves"].under("binomial")._replace(n=10**5),
        "<= 10",
    ),
}


def _frames(design: Design, count: int) -> list[Any]:
    return [design.simulate(np.random.default_rng(seed)).data for seed in range(count)]


def _ours(design: Design, count: int) -> tuple[list[float], str]:
    """Each time is on a new data set."""
    frames, fit = _frames(design, count), WatchedFit(kmp.gam)
    return seconds(
        lambda i: fit(data=frames[i], progress=False, **design.model.arguments), count
    ), str(fit)


def _theirs(design: Design, count: int, large: bool = False) -> list[float] | None:
    if not mgcv.available():
        return None
    problems = [(frame, frame[:200]) for frame in _frames(design, count)]
    return [
        fit.seconds
        for fit in mgcv.fit_frames(design.model.mgcv(large), problems[:1] + problems)[1:]
    ]


def gam() -> Iterator[Row]:
    ours, mixed = _ours(design := additive.DESIGNS["four curves"], 9)
    yield Row(f"four curves at n = 400 ({mixed}) / mgcv", ours, _theirs(design, 9), "<= 8")


def gam_families() -> Iterator[Row]:
    for family in additive.FAMILIES:
        ours, mixed = _ours(design := additive.FAMILY_DESIGNS["three curves"].under(family), 5)
        yield Row(
            f"three curves at n = 500, {family} ({mixed}) / mgcv", ours, _theirs(design, 5), "<= 10"
        )


def large_time(name: str) -> tuple[list[float], str]:
    return _ours(_LARGE[name][0], 1)


def gam_large() -> Iterator[Row]:
    for name, (design, target) in _LARGE.items():
        (ours, mixed), peak = in_new_process(large_time, name)
        yield Row(f"{name} ({mixed}) / mgcv bam", ours, _theirs(design, 1, large=True), target)
        yield Row("its peak memory / 2 GiB", peak, 2.0, "<= 1", "GiB")


def gam_scaling() -> Iterator[Row]:
    (many, mixed), (few, _) = (_ours(additive.many_curves(count, 1000), 3) for count in (16, 4))
    yield Row(f"16 curves ({mixed}) / 4, at n = 1000", many, few, "<= 8")
    (many, mixed), (few, _) = (_ours(additive.many_levels(count), 3) for count in (2000, 200))
    yield Row(f"2000 random levels ({mixed}) / 200", many, few, "<= 12")


def ten_times(seed: int) -> tuple[list[float], str]:
    """The ten models with their summaries, and then again."""
    pairs, fit = [(real.read(), real.model) for real in additive.TEN_MODELS], WatchedFit(kmp.gam)

    def ten(seed: int) -> float:
        start = time.perf_counter()
        for data, model in pairs:
            fit(data=data, seed=seed, progress=False, **model.arguments).summary()
        return time.perf_counter() - start

    return [ten(2 * seed), ten(2 * seed + 1)], str(fit)


def ten_models() -> Iterator[Row]:
    """Three new processes, in turn with mgcv."""
    problems = [(real.model.mgcv(), [(real.read(),) * 2] * 2) for real in additive.TEN_MODELS]
    runs, theirs = [], []
    for seed in range(3):
        runs.append(in_new_process(ten_times, seed, **UNCACHED)[0])
        if mgcv.available():
            theirs.append(sum(mgcv.fit_frames(*problem)[1].seconds for problem in problems))
    (first, later), mixed = np.transpose([times for times, _ in runs]), [run[1] for run in runs]
    yield Row("ten models from an empty cache / mgcv", first, theirs or None, "<= 8")
    yield Row(f"the same once compiled ({'; '.join(mixed)}) / mgcv", later, theirs or None, "<= 4")


def gam_draws() -> Iterator[Row]:
    fit = WatchedFit(kmp.gam)
    posts = (
        fit(data=real.read(), progress=False, **real.model.arguments) for real in additive.HELD_OUT
    )
    draws = [post.draws["intercept"].size for post in posts]
    name = f"draws of a default fit, on twelve public models ({fit})"
    yield Row(f"mean {name} / 1100", float(np.mean(draws)), 1100, "<= 1", "draws")
    yield Row("the most / 2500", max(draws), 2500, "<= 1", "draws")


CASES = [gam, gam_families, gam_large, gam_scaling, ten_models, gam_draws]
