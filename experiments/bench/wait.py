"""What a user waits for: a new process, a new option, and ordinary data that are awkward."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import kmpjax as kmp
from experiments.bench.timing import (
    UNCACHED,
    Row,
    WatchedFit,
    X,
    Y,
    fitting,
    in_new_process,
    peer,
    seconds,
)
from experiments.data import SUITE, Case
from experiments.peers import mgcv
from experiments.studies.accuracy import read

_SINE = Case(lambda x: np.sin(9 * x), 1, 1000)
_OPTIONS: dict[str, dict[str, Any]] = {
    "degree": {"degree": 3},
    "kernel": {"kernel": "triangle"},
    "q": {"z": np.random.default_rng(0).normal(size=(len(X), 3))},
    "sampler": {"sampler": "gibbs"},
    "dtype": {"dtype": "float32"},
}


def first() -> Iterator[Row]:
    def once(cache: str) -> float:
        code = f"import numpy, kmpjax; x, y = numpy.load({data!r}); kmpjax.fit(x, y).predict(x)"
        plain = {key: v for key, v in os.environ.items() if "COMPILATION_CACHE" not in key}
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-c", code], check=True, env=plain | {"KMPJAX_CACHE": cache}
        )
        return time.perf_counter() - start

    compileall.compile_dir(kmp.__path__[0], quiet=1)  # as pip does for an installed package
    with tempfile.TemporaryDirectory() as folder:
        np.save(data := f"{folder}/data.npy", [X, Y])
        cold, again = np.transpose([[once(f"{folder}/{i}") for _ in range(2)] for i in range(3)])
    theirs = peer(mgcv.ADAPTIVE, repeats=3)
    yield Row("a default fit in a new process / mgcv adaptive", cold, theirs, "<= 10")
    yield Row("the same script again / mgcv adaptive", again, theirs, "<= 4")


def first_call_excess() -> dict[str, float]:
    def once(**options: Any) -> float:
        start = time.perf_counter()
        kmp.fit(X, Y, K=10, chains=2, draws=50, progress=False, **options)
        return time.perf_counter() - start

    once()
    return {name: once(**options) - once(**options) for name, options in _OPTIONS.items()}


def options() -> Iterator[Row]:
    excess, _ = in_new_process(first_call_excess, **UNCACHED)
    theirs = peer(mgcv.ADAPTIVE, repeats=3)
    for name, taken in excess.items():
        yield Row(
            f"the first call with another {name}, less the second / mgcv adaptive",
            taken,
            theirs,
            "<= 6",
        )


def sine() -> Iterator[Row]:
    rng, theirs = np.random.default_rng(0), peer(mgcv.ADAPTIVE, repeats=3)
    ours = seconds(fitting(fit := WatchedFit(), *_SINE.simulate(rng), K=range(6, 16)), 3)
    yield Row(f"K = 6..15 on a noisy sine ({fit}) / mgcv adaptive", ours, theirs, "<= 3")
    ours = seconds(fitting(fit := WatchedFit(), *_SINE._replace(n=300_000).simulate(rng)), 3)
    yield Row(f"a default fit of it at n = 300,000 ({fit}) / mgcv adaptive", ours, theirs, "<= 6")


def awkward_data() -> dict[str, Any]:
    rng, even = np.random.default_rng(0), np.linspace(0, 1, 300)
    decades, tied = 10 ** rng.uniform(-3, 2, 400), rng.integers(8, size=2000) ** 2
    return {
        "diamonds": read("ggplot2", "diamonds", "carat", "price"),
        "an outbreak": (even, rng.poisson(150 * np.exp(-(((even - 0.7) / 0.12) ** 2)))),
        "Doppler at n = 10,000": SUITE["doppler"]._replace(n=10_000).simulate(rng),
        "a break": (even, even + 3 * (even > 0.55) + rng.normal(0, 0.3, 300)),
        "a constant": (even, np.full(300, 4.0)),
        "noise 1e-3": (even, np.sin(6 * even) + rng.normal(0, 1e-3, 300)),
        "five decades": (decades, np.log10(decades + decades**2 / 2) + rng.normal(0, 0.1, 400)),
        "eight distinct x": (tied, np.sqrt(tied) + rng.normal(size=2000)),
        "Cauchy noise": (even, np.sin(6 * even) + 0.1 * rng.standard_cauchy(300)),
    }


def awkward() -> Iterator[Row]:
    """One run each, with whatever it has to compile after a plain fit."""
    theirs = peer(mgcv.ADAPTIVE, repeats=3)
    fits: dict[str, Callable[..., Any]] = {
        "the default prior": kmp.fit,
        "the adaptive prior": lambda x, y, **options: kmp.fit(x, y, prior="adaptive", **options),
        "gam": lambda x, y, **options: kmp.gam("y ~ s(x)", {"x": x, "y": y}, **options),
    }
    for method, function in fits.items():
        function(X, Y, draws=4, progress=False)
        for name, data in awkward_data().items():
            start = time.perf_counter()
            (fit := WatchedFit(function))(*data, progress=False)
            yield Row(
                f"{method} on {name} ({fit}) / mgcv adaptive",
                time.perf_counter() - start,
                theirs,
                "<= 20",
            )


def diamonds() -> Iterator[Row]:
    x, y = read("ggplot2", "diamonds", "carat", "price")
    fit = WatchedFit(kmp.gam)
    ours = seconds(lambda seed: fit("y ~ s(x)", {"x": x, "y": y}, seed=seed, progress=False), 3)
    yield Row(
        f"gam on diamonds ({fit}) / mgcv adaptive", ours, peer(mgcv.ADAPTIVE, repeats=3), "<= 15"
    )


CASES = [first, options, sine, awkward, diamonds]
