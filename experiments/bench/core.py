"""The estimators of the paper, once compiled."""

import functools
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from scipy.stats import gmean

import kmpjax as kmp
from experiments.bench.host_time import curve_study, host_seconds
from experiments.bench.timing import (
    Row,
    WatchedFit,
    X,
    Y,
    beside,
    fitting,
    in_new_process,
    in_turn,
    peer,
    seconds,
    simulate,
)
from experiments.data import GRID, PAPER, PROTOCOL, SUITE, franke, from_key, volterra
from experiments.peers import mgcv


def protocol() -> Iterator[Row]:
    times = beside(mgcv.ADAPTIVE, fitting(kmp.fit, **PROTOCOL))
    yield Row("the paper's protocol / mgcv adaptive", *times, "<= 0.75")


def default() -> Iterator[Row]:
    times = beside(mgcv.ADAPTIVE, fitting(fit := WatchedFit()))
    yield Row(f"the default fit ({fit}) / mgcv adaptive", *times, "<= 2")


def nuts_rate() -> float:
    from experiments.peers import nuts

    jax.config.update("jax_enable_x64", jax.default_backend() != "tpu")
    f, taken = nuts.sample(X, Y, 10, GRID, 500)
    return float(effective_sample_size(f).min() / taken)


def efficiency() -> Iterator[Row]:
    sizes = []

    def work(seed: int) -> None:
        post = kmp.fit(X, Y, K=10, draws=1000, seed=seed, progress=False, **PAPER)
        sizes.append(effective_sample_size(post.curves(GRID)).min())

    taken = np.median(seconds(work, 5))
    theirs, _ = in_new_process(nuts_rate, JAX_NUM_CPU_DEVICES=str(min(os.cpu_count() or 1, 4)))
    yield Row(
        "the least ESS of f per second / NUTS",
        float(np.median(sizes)) / taken,
        theirs,
        ">= 100",
        "/s",
    )


def time_at(n: int, curve: str = "volterra") -> list[float]:
    x, y = SUITE[curve]._replace(n=n).simulate(np.random.default_rng(0))
    return seconds(fitting(kmp.fit, x, y, **PROTOCOL), 3 if curve == "volterra" else 1)


def large() -> Iterator[Row]:
    (small, _), (million, peak), (more, higher) = (
        in_new_process(time_at, 10**k) for k in (3, 6, 7)
    )
    yield Row("the protocol at n = 1e6 / at n = 1e3", million, small, "<= 3")
    yield Row("its peak memory at n = 1e6 / 2 GiB", peak, 2.0, "<= 1", "GiB")
    yield Row("the protocol at n = 1e7 / at n = 1e6", more, million, "<= 10")
    yield Row("its peak memory at n = 1e7 / at n = 1e6", higher, peak, "<= 10", "GiB")


def large_curves() -> Iterator[Row]:
    for curve in ("volterra", "sine", "damped", "spike", "kink"):
        yield Row(
            f"the protocol on {curve} at n = 1e6 / at n = 1e3",
            time_at(10**6, curve),
            time_at(10**3, curve),
            "<= 3",
        )


def step() -> Iterator[Row]:
    x, y = simulate(20_000)
    for sampler, steps in (("gibbs", 2000), ("collapsed", 200)):
        # Steps in the warm-up are not kept, so a difference holds no work on the draws.
        options = PAPER | {"sampler": sampler, "chains": 1, "draws": 50}
        extra = {160: steps, 16: 5 * steps}
        works = [
            fitting(kmp.fit, x, y, K=K, warmup=150 + more, **options)
            for K in extra
            for more in (0, extra[K])
        ]
        short, long = in_turn(works, 5).reshape(2, 2, -1).swapaxes(0, 1)
        big, small = 1e3 * np.median(long - short, axis=1) / list(extra.values())
        yield Row(f"a {sampler} step at K = 160 / at K = 16", big, small, "<= 12", "ms")


def sieve() -> Iterator[Row]:
    times = beside(mgcv.PLAIN, fitting(kmp.sieve_mle, K=range(6, 16)))
    yield Row("the sieve, K = 6..15 / mgcv s(x, k=40)", *times, "<= 1")


def conjugate() -> Iterator[Row]:
    x, y = simulate(10**6)
    yield Row(
        "the conjugate model at n = 1e6 / mgcv bam",
        seconds(fitting(kmp.fit_conjugate, x, y, K=15), 3),
        peer(mgcv.LARGE, x, y, 3),
        "< 1",
    )


def surface() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    x, grid = rng.uniform(size=(2000, 2)), rng.uniform(size=(2000, 2))
    y = franke(x) + 0.1 * rng.normal(size=2000)
    error = lambda f: float(np.mean((f - franke(grid)) ** 2))
    theirs = mgcv.fit(mgcv.TENSOR, [(x, y, grid)] * 2)[1] if mgcv.available() else None
    estimators: dict[str, Callable[..., Any]] = {
        "fit_conjugate": functools.partial(kmp.fit_conjugate, K=range(1, 6)),
        "sieve_mle": kmp.sieve_mle,
        "the adaptive prior": functools.partial(kmp.fit, prior="adaptive"),
        "a default fit, with compilation,": kmp.fit,
    }
    for name, estimator in estimators.items():
        for _ in range(1 if estimator is kmp.fit else 2):
            start = time.perf_counter()
            result = estimator(x, y, domain=(0, 1), progress=False)
            mean, taken = result.predict(grid), time.perf_counter() - start
        work = f"{name} on Franke's function (K = {result.K}) / mgcv te"
        yield Row(work, taken, theirs and theirs.seconds, "<= 50")
        yield Row("its MSE / mgcv te", error(mean), theirs and error(theirs.mean), "", "")


def study_time(replicates: int) -> float:
    draw = from_key(SUITE["volterra"].simulate)
    run = lambda count: kmp.study(
        draw, volterra, replicates=count, grid=GRID, progress=False, **PROTOCOL
    )
    run(2)
    start = time.perf_counter()
    run(replicates)
    return (time.perf_counter() - start) / replicates


def study() -> Iterator[Row]:
    replicates = int(os.environ.get("REPLICATES", 32))
    taken, peak = in_new_process(study_time, replicates)
    yield Row(
        "the protocol in a study, for each replicate / mgcv adaptive",
        taken,
        peer(mgcv.ADAPTIVE),
        "<= 0.75",
    )
    yield Row(f"its peak memory over {replicates} replicates / 2 GiB", peak, 2.0, "<= 1", "GiB")


def host() -> Iterator[Row]:
    methods: dict[str, dict[str, Any]] = {
        "the conjugate model": {"method": "conjugate", "K": [1, 2, 3, 4, 6, 8, 10, 12, 16]},
        "the sieve": {"method": "sieve"},
        "the sieve at one K": {"method": "sieve", "K": 10},
        "the protocol": PROTOCOL,
        "the adaptive prior": {"prior": "adaptive"},
        "the default fit": {},
    }
    theirs = peer(mgcv.ADAPTIVE, repeats=5)
    for name, options in methods.items():
        ours = host_seconds(functools.partial(curve_study, options), 5)
        yield Row(f"host time for a replicate of {name} / mgcv adaptive", ours, theirs, "<= 0.01")


def adaptive() -> Iterator[Row]:
    fit = WatchedFit()
    ours: list[float] = []
    theirs: list[float] = []
    for case in SUITE.values():
        x, y = case.simulate(np.random.default_rng(0))
        ours += seconds(fitting(fit, x, y, prior="adaptive", domain=(0, 1)), 1)
        theirs += peer(mgcv.ADAPTIVE, x, y, 1) or []
    work = f"the adaptive prior ({fit}), as a geometric mean over {len(SUITE)} curves"
    yield Row(f"{work} / mgcv adaptive", gmean(ours), gmean(theirs) if theirs else None, "<= 2")


def criteria() -> Iterator[Row]:
    taken = lambda select: seconds(fitting(kmp.fit, K=range(4, 13), draws=300, select=select), 1)
    dic = taken("dic")
    for select in ("average", "waic", "loo"):
        yield Row(f'select="{select}" / DIC, with all draws', taken(select), dic, "<= 3")


def selection() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(250, 4000))
    y = np.cos(6 * x[:, 0]) + 2 * x[:, 1] + np.sin(5 * x[:, 2]) + 0.5 * rng.normal(size=250)
    work = lambda p: lambda seed: kmp.select_variables(x[:, :p], y, seed=seed, progress=False)
    wide, narrow = np.median(in_turn([work(4000), work(500)], 3), axis=1)
    yield Row("variable selection at p = 4000 / at p = 500", wide, narrow, "<= 8")


CASES = [
    protocol,
    default,
    efficiency,
    large,
    large_curves,
    step,
    sieve,
    conjugate,
    surface,
    study,
    host,
    adaptive,
    criteria,
    selection,
]
