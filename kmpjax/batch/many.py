"""`fit_many` and `study`: many data sets in one call."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from kmpjax._warnings import ConvergenceWarning, warn
from kmpjax.api.methods import estimator_for, with_defaults
from kmpjax.batch import fingerprint
from kmpjax.batch.batch import Batch
from kmpjax.batch.checkpoint import Checkpoint
from kmpjax.batch.replicates import Work, from_all_processes
from kmpjax.batch.sources import Simulated, Stacked
from kmpjax.batch.study import Study, judge
from kmpjax.batch.summary import Request
from kmpjax.batch.table import ReplicateSummary, SummaryTable
from kmpjax.data.arguments import check_level, integer, one_of
from kmpjax.data.coding import Variable, check_numeric, encode
from kmpjax.data.columns import check_complete
from kmpjax.data.containers import read
from kmpjax.data.dataset import Data
from kmpjax.results.bands import KINDS, BandRequest
from kmpjax.results.storage import PathLike
from kmpjax.runtime import devices


def _numbers(value: Any, role: str) -> np.ndarray:
    """A grid or a domain as numbers, with dates in seconds: (m, p)."""
    table = read(value, role)
    check_numeric(table._replace(role="x"))
    check_complete([table])
    if not table.rows:
        raise ValueError(f"{role} must not be empty.")
    return encode(tuple(Variable(c.name, c.kind, c.zone) for c in table.columns), table)


def _table(done: dict[int, ReplicateSummary]) -> SummaryTable:
    table = SummaryTable.of([done[replicate] for replicate in range(len(done))])
    errors = table.errors
    if len(errors) == len(done):
        raise ValueError(f"Every replicate failed. The first: {errors[0]}")
    if errors:
        first = min(errors)
        warn(
            f"{len(errors)} of {len(done)} replicates failed, and have `ok` false. The first is "
            f"replicate {first}: {errors[first]}",
            ConvergenceWarning,
        )
    return table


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
    estimator, source = estimator_for(method, options), Stacked(Data(x, y, z, weights))
    _numbers(grid, "grid")
    bands = BandRequest(check_level(level), (one_of("kind", kind, KINDS),))
    work = Work(estimator, source, Request(read(grid, "x"), bands))
    parts = work.run(range(source.count), chunk, progress)
    return Batch(method, bands.level, *_table({r: s for part in parts for r, s in part.items()}))


def _known(truth: Callable[[Any], Any], grid: Any, beta: Any, dtype: str) -> dict[str, np.ndarray]:
    """The true values that a study is judged by, and the axis of its plot."""
    points = _numbers(grid, "grid")
    with devices.settings(dtype):
        values = truth(np.asarray(grid) if isinstance(grid, list | tuple) else grid)
        known = {"truth": np.asarray(values, float)}
    if known["truth"].shape != (len(points),) or not np.isfinite(known["truth"]).all():
        raise ValueError(
            f"truth must return {len(points)} finite values, one for each grid point, but gave "
            f"shape {known['truth'].shape}."
        )
    if beta is not None:
        known["true_beta"] = _numbers(beta, "beta").ravel()
    return known | ({"grid": points[:, 0]} if points.shape[1] == 1 else {})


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
            key, and is called once for each replicate.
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
    source, bands = Simulated(simulate, estimator.options), BandRequest(check_level(level), KINDS)
    known = _known(truth, grid, beta, estimator.options.dtype)

    done: dict[int, ReplicateSummary] = {}
    saved = None
    if checkpoint is not None:
        arguments = {"method": method, "replicates": replicates, "level": bands.level}
        arguments |= {"grid": _numbers(grid, "grid").ravel(), "truth": known["truth"]}
        arguments |= with_defaults(method, options)
        settings = fingerprint.of_options(estimator.options, arguments)
        saved = Checkpoint(checkpoint, settings | fingerprint.of_data(source(0)))
        done = from_all_processes(saved.read())[0]
        if not done and jax.process_index() == 0:
            saved.write(done)  # a path that cannot be written fails now, before any work

    work = Work(estimator, source, Request(read(grid, "x"), bands))
    for part in work.run([r for r in range(replicates) if r not in done], chunk, progress):
        done |= {replicate: judge(summary, known["truth"]) for replicate, summary in part.items()}
        if saved is not None and jax.process_index() == 0:
            saved.write(done)
        fitted = next(
            (summary.columns["beta"] for summary in done.values() if summary.columns), None
        )
        if beta is not None and fitted is not None and len(fitted) != len(known["true_beta"]):
            raise ValueError(
                f"beta has {len(known['true_beta'])} values, but z codes to {len(fitted)} columns."
            )
    table = _table(done)
    return Study(method, bands.level, table.columns | known, table.errors)
