"""Speed and memory, as ratios to a peer in the same run: `make bench`, or `make bench ONLY=sieve`.

Times run from NumPy input to a prediction, after compilation unless the row says otherwise. A
figure is a median, with its quartiles.
"""

import functools
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from scipy.stats import gmean

import kmpjax as kmp
from experiments.data import GRID, PAPER, PROTOCOL, SUITE, franke, from_key, section_5_1, volterra
from experiments.host_time import host_seconds
from experiments.peers import mgcv

X, Y = section_5_1()
_SEEDS = 9


Samples = Sequence[float] | np.ndarray | float


class Row(NamedTuple):
    """Each side is a figure for each seed, or a single one."""

    work: str
    ours: Samples
    peer: Samples | None  # None where mgcv is missing
    target: str
    unit: str = "s"

    def __str__(self) -> str:
        def cell(values: Samples) -> str:
            low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
            return f"{median:.3g} {self.unit}" + f" ({low:.3g} to {high:.3g})" * bool(high > low)

        versus = "skipped | "
        if self.peer is not None:
            versus = f"{cell(self.peer)} | {np.median(self.ours) / np.median(self.peer):.3g}"
        return f"| {self.work} | {cell(self.ours)} | {versus} | {self.target} |"


def in_turn(works: list[Callable[[int], Any]], repeats: int) -> np.ndarray:
    """Times over several seeds, after a run that compiles: (works, repeats).

    The works take turns, so that a slow spell of the machine falls on them all.
    """
    times = np.empty((len(works), 1 + repeats))
    for run in range(1 + repeats):
        for i, work in enumerate(works):
            start = time.perf_counter()
            work(max(run - 1, 0))
            times[i, run] = time.perf_counter() - start
    return times[:, 1:]


def seconds(work: Callable[[int], Any], repeats: int = _SEEDS) -> list[float]:
    return in_turn([work], repeats)[0].tolist()


def peer(
    call: str, x: np.ndarray = X, y: np.ndarray = Y, repeats: int = _SEEDS
) -> list[float] | None:
    """mgcv's times, after a run that loads its code."""
    if not mgcv.available():
        return None
    return [fit.seconds for fit in mgcv.fit(call, [(x, y, GRID)] * (1 + repeats))[1:]]


def fitting(
    estimator: Callable[..., Any], x: np.ndarray = X, y: np.ndarray = Y, **options: Any
) -> Callable[[int], Any]:
    return lambda seed: estimator(x, y, seed=seed, progress=False, **options).predict(GRID)


def simulate(n: int, seed: Any = 0) -> tuple[np.ndarray, np.ndarray]:
    return SUITE["volterra"]._replace(n=n).simulate(np.random.default_rng(seed))


def in_new_process(call: str, **environment: str) -> tuple[Any, float]:
    """The value of a call to a function of this module, and the process's peak memory in GiB."""
    code = f"from experiments import bench; bench.answer(bench.{call})"
    output = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", code], env=os.environ | environment
    )
    value, peak = json.loads(output.splitlines()[-1])
    return value, peak


def answer(value: Any) -> None:
    unit = 2**30 if sys.platform == "darwin" else 2**20
    print(json.dumps([value, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit]))


def protocol() -> Iterator[Row]:
    yield Row(
        "the paper's protocol / mgcv adaptive",
        seconds(fitting(kmp.fit, **PROTOCOL)),
        peer(mgcv.ADAPTIVE),
        "<= 2",
    )


class WatchedFit:
    """`kmp.fit`, which remembers how well its chains have mixed."""

    def __init__(self) -> None:
        self.rhat, self.ess = 0.0, np.inf

    def __call__(self, *data: np.ndarray, **options: Any) -> kmp.Posterior:
        post = kmp.fit(*data, **options)
        self.rhat = max(self.rhat, post.diagnostics.rhat)
        self.ess = min(self.ess, post.diagnostics.ess)
        return post

    def __str__(self) -> str:
        return f"R-hat <= {self.rhat:.4f}, ESS >= {self.ess:.0f}"


def default() -> Iterator[Row]:
    ours = seconds(fitting(fit := WatchedFit()))
    yield Row(f"the default fit ({fit}) / mgcv adaptive", ours, peer(mgcv.ADAPTIVE), "<= 5")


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
    theirs, _ = in_new_process("nuts_rate()", JAX_NUM_CPU_DEVICES=str(min(os.cpu_count() or 1, 4)))
    yield Row(
        "the least ESS of f per second / NUTS",
        float(np.median(sizes)) / taken,
        theirs,
        ">= 100",
        "/s",
    )


def time_at(n: int) -> list[float]:
    return seconds(fitting(kmp.fit, *simulate(n), **PROTOCOL), 3)


def large() -> Iterator[Row]:
    (small, _), (million, peak), (more, higher) = (
        in_new_process(f"time_at(10**{k})") for k in (3, 6, 7)
    )
    yield Row("the protocol at n = 1e6 / at n = 1e3", million, small, "<= 3")
    yield Row("its peak memory at n = 1e6 / 2 GiB", peak, 2.0, "<= 1", "GiB")
    yield Row("the protocol at n = 1e7 / at n = 1e6", more, million, "<= 10")
    yield Row("its peak memory at n = 1e7 / at n = 1e6", higher, peak, "<= 10", "GiB")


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


def first() -> Iterator[Row]:
    def once(**environment: str) -> float:
        code = f"import numpy, kmpjax; x, y = numpy.load({data!r}); kmpjax.fit(x, y).predict(x)"
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | environment)
        return time.perf_counter() - start

    with tempfile.TemporaryDirectory() as folder:
        np.save(data := f"{folder}/data.npy", [X, Y])
        cache = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        cold = [once(JAX_ENABLE_COMPILATION_CACHE="false") for _ in range(3)]
        theirs = peer(mgcv.ADAPTIVE, repeats=3)
        yield Row(
            "the first default fit in a process / mgcv adaptive",
            cold,
            theirs,
            "<= 20",
        )
        warm = [once(**cache) for _ in range(4)][1:]
        yield Row(
            "the same with the persistent cache / mgcv adaptive",
            warm,
            theirs,
            "<= 8",
        )


def sieve() -> Iterator[Row]:
    yield Row(
        "the sieve, K = 6..15 / mgcv s(x, k=40)",
        seconds(fitting(kmp.sieve_mle, K=range(6, 16)), 15),
        peer(mgcv.PLAIN, repeats=15),
        "<= 1",
    )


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
    estimators: dict[Callable[..., Any], dict[str, int]] = {
        kmp.fit_conjugate: {},
        kmp.sieve_mle: {},
        kmp.fit: {"K": 3, "chains": 2, "draws": 200},  # with the defaults it takes many minutes
    }
    for estimator, options in estimators.items():
        for _ in range(1 if estimator is kmp.fit else 2):  # the posterior's time includes compiling
            start = time.perf_counter()
            result = estimator(x, y, domain=(0, 1), progress=False, **options)
            mean, taken = result.predict(grid), time.perf_counter() - start
        name = f"{estimator.__name__} on Franke's function (K = {result.K})"
        yield Row(f"{name} / mgcv te", taken, theirs and theirs.seconds, "")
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
    taken, peak = in_new_process(f"study_time({replicates})")
    yield Row(
        "the protocol in a study, for each replicate / mgcv adaptive",
        taken,
        peer(mgcv.ADAPTIVE),
        "<= 1",
    )
    yield Row(f"its peak memory over {replicates} replicates / 2 GiB", peak, 2.0, "<= 1", "GiB")


def host() -> Iterator[Row]:
    """A batch's fixed costs fall on few replicates here, so these are upper bounds for a study."""
    methods: dict[str, tuple[int, dict[str, Any]]] = {
        "the conjugate model": (16, {"method": "conjugate"}),
        "the sieve": (16, {"method": "sieve"}),
        "the protocol": (4, PROTOCOL),
        "the adaptive prior": (8, {"prior": "adaptive"}),
        "the default fit": (4, {}),
    }
    draw, theirs = from_key(SUITE["volterra"].simulate), peer(mgcv.ADAPTIVE)
    for name, (count, options) in methods.items():
        options = options | {"replicates": count, "grid": GRID, "parallel": "vmap"}
        work = functools.partial(kmp.study, draw, volterra, progress=False, **options)
        ours = np.array(host_seconds(work, _SEEDS)) / count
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
    yield Row(f"{work} / mgcv adaptive", gmean(ours), gmean(theirs) if theirs else None, "<= 5")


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
    step,
    first,
    sieve,
    conjugate,
    surface,
    study,
    host,
    adaptive,
    criteria,
    selection,
]


def main(names: list[str]) -> None:
    cases = {case.__name__: case for case in CASES}
    if unknown := [name for name in names if name not in cases]:
        sys.exit(f"There is no benchmark {unknown[0]!r}. They are {list(cases)}.")
    warnings.simplefilter("ignore", kmp.KMPWarning)  # single short chains do not converge
    device = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    print(f"{device}, {os.cpu_count()} cores, jax {jax.__version__}\n")
    print("| Work / peer | Ours | Peer | Ratio | Target |\n|---|---|---|---|---|")
    for name in names or cases:
        for row in cases[name]():
            print(row, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
