"""Groups, time and responses, once compiled, beside their peers and at scale."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import kmpjax as kmp
from experiments import contests
from experiments.bench.timing import Row, WatchedFit, in_new_process, seconds
from experiments.peers import mgcv

_SIMULATORS = {
    "slopes": functools.partial(contests.grouped, "slopes", "gaussian"),
    "random curves": functools.partial(contests.grouped, "curves", "gaussian"),
    "one series, with gaps": lambda n, _: contests.serial(1, 0.8, n),
}


def _frame(name: str, n: int, levels: int) -> pd.DataFrame:
    simulator: Any = _SIMULATORS[name]
    return simulator(n, levels)(np.random.default_rng(0))


def time_of(name: str, n: int, levels: int) -> tuple[list[float], str]:
    data, fit, arguments = (
        _frame(name, n, levels),
        WatchedFit(kmp.gam),
        contests.GROUPS[name].arguments,
    )
    return seconds(lambda _: fit(data=data, progress=False, **arguments), 1), str(fit)


def many_levels() -> Iterator[Row]:
    """mgcv takes many minutes over 300 levels, so it gets fewer, with as many rows to each."""
    for name, n, theirs in (("slopes", 3000, 150), ("random curves", 4500, 60)):
        (ours, mixed), peer, taken = time_of(name, n, 300), contests.GROUPS[name].peer, None
        if peer and mgcv.available():
            frame = _frame(name, n * theirs // 300, theirs)
            taken = mgcv.fit_frames(peer.call, [(frame, frame[:2])])[0].seconds
        yield Row(f"{name}, 300 levels ({mixed}) / mgcv with {theirs}", ours, taken, "< 1")


def group_scaling() -> Iterator[Row]:
    for name, n, levels in (("slopes", 5000, 500), ("one series, with gaps", 10_000, 0)):
        ((few, _), small), ((many, mixed), large) = (
            in_new_process(time_of, name, size * n, size * levels) for size in (1, 10)
        )
        what = f"{10 * levels} levels" if levels else f"n = {10 * n}"
        yield Row(f"{name}, {what} ({mixed}) / a tenth of that", many, few, "<= 12")
        yield Row("its peak memory / the same", large, small, "<= 12", "GiB")


def terms_and_families() -> Iterator[Row]:
    """The first design of each kind, on three data sets."""
    designs = contests.GROUPS | contests.RESPONSES | contests.QUANTILES
    firsts = {contest.kind: name for name, contest in reversed(designs.items())}
    for name in reversed(firsts.values()):
        _, simulate, arguments, peer, _ = designs[name]
        frames, fit = [simulate(np.random.default_rng(i)) for i in range(3)], WatchedFit(kmp.gam)
        ours = seconds(lambda i: fit(data=frames[i], progress=False, **arguments), 3)  # noqa: B023
        theirs = None
        if peer and mgcv.available(peer.package):
            fits = mgcv.fit_frames(peer.call, [(frame, frame) for frame in frames], peer.answer)
            theirs = [each.seconds for each in fits]
        yield Row(f"{name} ({fit}) / its peer", ours, theirs, "<= 8")


CASES = [terms_and_families, many_levels, group_scaling]
