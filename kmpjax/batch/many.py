"""`fit_many` and `study`: many data sets in one call."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from kmpjax._warnings import ConvergenceWarning, warn
from kmpjax.api.estimators import Estimator
from kmpjax.batch import resident as _resident
from kmpjax.batch.batch import Batch
from kmpjax.batch.checkpoint import Checkpoint
from kmpjax.batch.replicates import estimator_for, fit_each, with_defaults
from kmpjax.batch.sources import Simulated, Source, Stacked
from kmpjax.batch.study import Study, judge
from kmpjax.batch.summary import ReplicateSummary, Request, stack
from kmpjax.data.coding import Variable, check_numeric, encode
from kmpjax.data.columns import check_complete, read
from kmpjax.problem.options import check_level, integer, one_of
from kmpjax.results import schema
from kmpjax.results.bands import KINDS
from kmpjax.results.storage import PathLike
from kmpjax.runtime.driver import cores, precision
from kmpjax.runtime.progress import Progress

Digests = list[ReplicateSummary | str]


def _numbers(value: Any, role: str) -> np.ndarray:
    """A grid or a domain as numbers, with dates in seconds: (m, p)."""
    table = read(value, role)
    check_numeric(table._replace(role="x"))
    check_complete([table])
    if not table.rows:
        raise ValueError(f"{role} must not be empty.")
    return encode(tuple(Variable(c.name, c.kind, c.zone) for c in table.columns), table)


def _chunk_size(estimator: Estimator[Any], source: Source, request: Request) -> int:
    """Replicates at a time: a few for each core, or what half of the devices' memory holds."""
    options = estimator.options
    if not options.vectorised:
        return 8 * cores()
    Ks, n = options.K or range(1, 17), len(source(0)[1])
    draws = options.chains * _resident.draws_for(options)
    values = (
        12 * draws * len(Ks) * (max(Ks) + 8) + 20 * draws * (len(request.grid) + 512) + 2000 * n
    )
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 2**31)
    fitting = max(limit // (2 * values * np.dtype(options.dtype).itemsize), 1)
    return jax.local_device_count() * min(1 << (int(fitting).bit_length() - 1), 1024)


def _fit_chunk(
    estimator: Estimator[Any],
    method: str,
    source: Source,
    replicates: Sequence[int],
    request: Request,
    progress: Progress,
) -> Digests:
    found: dict[int, ReplicateSummary | str] = {}
    resident = replicates and _resident.suits(estimator, method, request)
    data = source.stacked(replicates) if resident else None
    if data is not None and 8 <= data[1].shape[1] <= _resident.MOST_ROWS:
        digests = _resident.fit_resident(estimator, data, replicates, request, progress)
        found = {r: each for r, each in zip(replicates, digests, strict=True) if each is not None}
        progress.done(len(found))
    rest = [r for r in replicates if r not in found]
    found |= zip(rest, fit_each(estimator, source, rest, request, progress), strict=True)
    return [found[r] for r in replicates]


def _from_all_processes(value: Any) -> list[Any]:
    """Each process's value, in the order of the processes."""
    if jax.process_count() == 1:
        return [value]
    from jax.experimental.multihost_utils import process_allgather

    data = np.frombuffer(pickle.dumps(value), np.uint8)
    sizes = process_allgather(np.int32(len(data))).ravel()
    gathered = process_allgather(np.pad(data, (0, sizes.max() - len(data))))
    return [pickle.loads(row[:size].tobytes()) for row, size in zip(gathered, sizes, strict=True)]


def _rounds(
    estimator: Estimator[Any],
    method: str,
    source: Source,
    replicates: range,
    request: Request,
    pace: tuple[Any, Any],
) -> Iterator[Digests]:
    """The digests of consecutive replicates. In each round every process fits one chunk."""
    chunk, show = pace
    chunk = _chunk_size(estimator, source, request) if chunk is None else integer("chunk", chunk, 1)
    chunk, processes = min(_from_all_processes(chunk)), jax.process_count()
    with Progress(show if jax.process_index() == 0 else False, "replicate") as progress:
        progress.expect(len(replicates))
        for i in range(0, len(replicates), chunk * processes):
            now = replicates[i : i + chunk * processes]
            own = np.array_split(now, processes)[jax.process_index()].tolist()
            digests = _fit_chunk(estimator, method, source, own, request, progress)
            progress.done(len(now) - len(own))
            yield [each for part in _from_all_processes(digests) for each in part]


def _table(digests: Digests) -> tuple[ReplicateSummary, dict[int, str]]:
    table, errors = stack(digests)
    if len(errors) == len(digests):
        raise ValueError(f"Every replicate failed. The first: {errors[0]}")
    if errors:
        first = min(errors)
        warn(
            f"{len(errors)} of {len(digests)} replicates failed, and have `ok` false. The first is "
            f"replicate {first}: {errors[first]}",
            ConvergenceWarning,
        )
    return table, errors


def fit_many(
    x: Any,
    y: Any,
    z: Any = None,
    *,
    grid: Any,
    method: str = "posterior",
    weights: Any = None,
    level: float = 0.95,
    kind: str = "pointwise",
    chunk: int | None = None,
    progress: bool | str = "auto",
    **options: Any,
) -> Batch:
    """Fit many data sets, and keep each one's mean and band on a grid.

    Args:
        x: (replicates, n) or (replicates, n, p); or (n,) or (n, p) if it is shared.
        y: (replicates, n).
        z: Like x.
        grid: The points at which f or eta is kept, (m,) or (m, p).
        method: "posterior", "conjugate" or "sieve".
        weights: (replicates, n), or (n,) if they are shared.
        level: The probability of the band.
        kind: The kind of band, as in `Posterior.band`.
        chunk: Replicates fitted at a time. None suits the cores, or the devices' memory.
        progress: As in `fit`.
        **options: Those of `fit`, `fit_conjugate` or `sieve_mle`.

    >>> x = np.linspace(0, 1, 50)
    >>> fit_many(x, [x, 2 * x], grid=[0.5], method="conjugate").mean.round(2).tolist()
    [[0.5], [1.0]]
    """
    estimator, source = estimator_for(method, options), Stacked((x, y, z, weights))
    _numbers(grid, "grid")
    request = Request(grid, check_level(level), (one_of("kind", kind, KINDS),))
    rounds = _rounds(estimator, method, source, range(source.count), request, (chunk, progress))
    return Batch(method, request.level, *_table([each for part in rounds for each in part]))


def _settings(
    estimator: Estimator[Any], source: Source, arguments: dict[str, Any]
) -> dict[str, Any]:
    """All that a study's result depends on. A function is known by what it returns."""
    settings = schema.pack_options(estimator.options)
    settings["seed"] = settings.pop("key")
    for name, value in arguments.items():
        if name == "optimizer":
            value = value and value.update.__qualname__
        elif name == "domain":
            value = None if value is None else str(np.asarray(value).tolist())
        elif isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if name not in settings and name != "parallel":
            settings[name] = value
    first = read(source(0)[1], "y")
    check_numeric(first)
    return settings | {"simulate": first.columns[0].values[:1000].tolist(), "n": first.rows}


def study(
    simulate: Callable[[Any], Any],
    truth: Callable[[Any], Any],
    *,
    replicates: int = 1000,
    grid: Any,
    checkpoint: PathLike | None = None,
    method: str = "posterior",
    beta: Any = None,
    level: float = 0.95,
    chunk: int | None = None,
    progress: bool | str = "auto",
    **options: Any,
) -> Study:
    """Simulate and fit many data sets, and measure error, coverage and width.

    Args:
        simulate: From a JAX key to (x, y) or (x, y, z). It must take all its randomness from the
            key. Written in JAX, it runs on the accelerator.
        truth: From the grid to the true f or eta, (m,).
        replicates: The number of data sets.
        grid: The points at which the estimate is judged, (m,) or (m, p).
        checkpoint: A file that is written after each chunk, and from which the study resumes.
        method: "posterior", "conjugate" or "sieve".
        beta: The true beta, for its bias and coverage.
        level: The probability of the bands and intervals.
        chunk: As in `fit_many`.
        progress: As in `fit`.
        **options: Those of `fit`, `fit_conjugate` or `sieve_mle`. `seed` also sets the data.

    >>> def simulate(key):
    ...     x = np.linspace(0, 1, 100)
    ...     return x, x + 0.1 * jax.random.normal(key, (100,))
    >>> result = study(simulate, lambda x: x, replicates=8, grid=[0.2, 0.8], method="conjugate")
    >>> bool(result.mse.mean() < 0.002)
    True
    """
    estimator, replicates = estimator_for(method, options), integer("replicates", replicates, 1)
    source, points = Simulated(simulate, estimator.options), _numbers(grid, "grid")
    grid = np.asarray(grid) if isinstance(grid, list | tuple) else grid
    request = Request(grid, check_level(level), KINDS)
    with precision(estimator.options.dtype):
        known = {"truth": np.asarray(truth(grid), float)}
    if known["truth"].shape != (len(points),) or not np.isfinite(known["truth"]).all():
        raise ValueError(
            f"truth must return {len(points)} finite values, one for each grid point, but gave "
            f"shape {known['truth'].shape}."
        )
    if beta is not None:
        known["true_beta"] = _numbers(beta, "beta").ravel()
    if points.shape[1] == 1:
        known["grid"] = points[:, 0]

    done: Digests = []
    saved = None
    if checkpoint is not None:
        arguments = {"method": method, "replicates": replicates, "level": request.level}
        arguments |= {"grid": points.ravel(), "truth": known["truth"]}
        arguments |= with_defaults(method, options)
        saved = Checkpoint(checkpoint, _settings(estimator, source, arguments))
        done = _from_all_processes(saved.read())[0]
        if not done and jax.process_index() == 0:
            saved.write(done)  # a path that cannot be written fails now, before any work

    remaining = range(len(done), replicates)
    for part in _rounds(estimator, method, source, remaining, request, (chunk, progress)):
        done += [each if isinstance(each, str) else judge(each, known["truth"]) for each in part]
        if saved is not None and jax.process_index() == 0:
            saved.write(done)
        fitted = next((each["beta"] for each in done if not isinstance(each, str)), None)
        if beta is not None and fitted is not None and len(fitted) != len(known["true_beta"]):
            raise ValueError(
                f"beta has {len(known['true_beta'])} values, but z codes to {len(fitted)} columns."
            )
    table, errors = _table(done)
    return Study(method, request.level, table | known, errors)
