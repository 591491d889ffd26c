"""The functions `fit_many` and `study`, which fit many data sets in one call."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

from kmpjax._warnings import ConvergenceWarning, warn, warn_for_batch
from kmpjax.additive.inputs.response import SIDES
from kmpjax.batch.batch import Batch
from kmpjax.batch.checkpoint import Checkpoint
from kmpjax.batch.design import (
    StudyDesign,
    check_beta_names,
    method_of,
    true_curve,
    warn_if_key_is_ignored,
)
from kmpjax.batch.estimands import Estimands
from kmpjax.batch.executors import check_sendable
from kmpjax.batch.replicates import Runner
from kmpjax.batch.sources import Frames, Simulated, Stacked
from kmpjax.batch.study import Study
from kmpjax.batch.table import SummaryTable
from kmpjax.batch.work import Work
from kmpjax.data.arguments import check_level, integer, one_of
from kmpjax.data.dataset import Data
from kmpjax.results.bands import KINDS, BandRequest
from kmpjax.results.storage import PathLike


def _run(work: Work, count: int, runner: Runner, checkpoint: Checkpoint | None) -> SummaryTable:
    """Return the summaries of a work's first replicates, and warn of their faults."""
    works, tasks = {"": work}, [("", replicate) for replicate in range(count)]
    done = runner.resumed(works, count, checkpoint)
    table = SummaryTable.of(runner.run(works, tasks, done, checkpoint)[""])
    if len(errors := table.errors) == count:
        raise ValueError(f"Every replicate failed. The first: {errors[0]}")
    warn_for_batch([notes.warnings for notes in table.notes])
    if errors:
        first = min(errors)
        warn(
            f"{len(errors)} of {count} replicates failed, and have `ok` false. The first is "
            f"replicate {first}: {errors[first]}",
            ConvergenceWarning,
        )
    return table


def fit_many(
    x: Any,
    y: Any = None,
    z: Any = None,
    *,
    grid: Any,
    method: str = "posterior",
    weights: Any = None,
    level: float = 0.95,
    kind: str = "pointwise",
    checkpoint: PathLike | None = None,
    executor: Executor | None = None,
    chunk: int | None = None,
    progress: bool | str = "auto",
    **options: Any,
) -> Batch:
    """Fit many data sets, and return each one's mean and band on a grid.

    Args:
        x: (replicates, n) or (replicates, n, p); or (n,) or (n, p) if it is shared. With a
            `formula`, it is all the data: a list of frames, or a dictionary whose columns are
            (replicates, n) or shared.
        y: (replicates, n).
        z: The linear covariates, with shapes as for x.
        grid: The points at which f or eta is evaluated, (m,) or (m, p). With a `formula`, it is a
            frame or a dictionary.
        method: "posterior", "conjugate", "sieve", "index" or "sieve_index".
        weights: (replicates, n), or (n,) if they are shared.
        level: The probability of the band.
        kind: The kind of band, as in `Posterior.band`.
        checkpoint: A file that is written as replicates finish, and from which the call resumes.
        executor: A `concurrent.futures.Executor`, whose workers then fit the replicates.
        chunk: The number of replicates fitted at a time. None suits the cores, or the devices'
            memory.
        progress: Whether to show a progress bar, as in `fit`.
        **options: The options of that method's function, such as `fit`. A `formula` selects `gam`,
            with its options, and `scale`, `term`, `exclude` and `over` as in `band`. A term is
            centred on the grid.

    >>> x = np.linspace(0, 1, 50)
    >>> fit_many(x, [x, 2 * x], grid=[0.5], method="conjugate").mean.round(2).tolist()
    [[0.5], [1.0]]
    """
    bands = BandRequest(check_level(level), (one_of("kind", kind, KINDS),))
    source: Stacked | Frames
    if "formula" in options:
        if y is not None or z is not None:
            raise TypeError("With a formula, the first argument is all the data. Drop y and z.")
        options["weights"] = weights
        source = Frames(x, {side: options.get(side) for side in SIDES})
    else:
        source = Stacked(Data(x, y, z, weights))
    estimator, measure = method_of(options | {"method": method}, grid, bands, Estimands({}))
    if not measure.points:
        raise ValueError("grid is required, but is None.")
    work, saved = (
        Work(estimator, measure, source, estimator.size(source(0)), checkpoint is not None),
        None,
    )
    if executor is not None:
        check_sendable(executor, {"the method's options": estimator})
    if checkpoint is not None:
        own = {"method": estimator.method, "level": bands.level, "kind": kind, "truth": "none"}
        readable = (
            data for data in map(source, range(source.count)) if estimator.fingerprint(data)[1:]
        )
        own |= measure.settings() | estimator.settings(next(readable, source(0)))
        saved = Checkpoint(checkpoint, {"": own})
    table = _run(work, source.count, Runner(chunk, progress, executor), saved)
    columns, names = measure.assemble(table.columns)
    return Batch(estimator.method, bands.level, columns, table.errors, names, table.unconverged)


def study(
    simulate: Callable[[Any], Any],
    truth: Callable[[Any], Any] | None = None,
    *,
    replicates: int = 1000,
    grid: Any = None,
    checkpoint: PathLike | None = None,
    method: str = "posterior",
    beta: Any = None,
    estimands: Mapping[str, Callable[[Any], Any]] | None = None,
    level: float = 0.95,
    executor: Executor | None = None,
    chunk: int | None = None,
    progress: bool | str = "auto",
    **options: Any,
) -> Study:
    """Simulate and fit many data sets, and return their error, coverage and width.

    Args:
        simulate: A function from a JAX key to (x, y) or (x, y, z), or with a `formula` to a frame
            or a dictionary. It must take all its randomness from the key, and is called once for
            each replicate.
        truth: A function from the grid to the true f or eta, (m,). It and `grid` may be left out if
            only the coefficients matter.
        replicates: The number of data sets.
        grid: The points at which the estimate is judged, as in `fit_many`.
        checkpoint: A file that is written as replicates finish, and from which the study resumes.
            It serves for any number of replicates.
        method: "posterior", "conjugate", "sieve", "index" or "sieve_index".
        beta: The true beta, for its bias and coverage. Where the coefficients have names, it can
            be a dictionary or a Series of some of them.
        estimands: Functions of curves on the grid, (..., m), by name. Each returns a number for a
            curve, and is applied to the draws, or to a point estimate, and to the truth.
        level: The probability of the bands and intervals.
        executor: A `concurrent.futures.Executor`, whose workers then simulate and fit the
            replicates.
        chunk: The number of replicates fitted at a time, as in `fit_many`.
        progress: Whether to show a progress bar, as in `fit`.
        **options: The estimator's options, as in `fit_many`. `seed` also sets the data.

    >>> def simulate(key):
    ...     x = np.linspace(0, 1, 100)
    ...     return x, x + 0.1 * jax.random.normal(key, (100,))
    >>> result = study(simulate, lambda x: x, replicates=8, grid=[0.2, 0.8], method="conjugate")
    >>> bool(result.mse.mean() < 0.002)
    True
    """
    bands, replicates = BandRequest(check_level(level), KINDS), integer("replicates", replicates, 1)
    chosen = method_of(options | {"method": method}, grid, bands, Estimands.of(estimands))
    run_options = chosen[0].options
    true, simulated = (
        true_curve(truth, grid, options.get("over") is not None, run_options.dtype),
        Simulated(simulate, run_options),
    )
    design = StudyDesign.of(chosen, simulated, true, beta, bands.level, checkpoint is not None)
    warn_if_key_is_ignored(design.work, replicates)
    if beta is not None and (names := design.coefficients(replicates)) is not None:
        check_beta_names(design.beta, names)
    if executor is not None:
        sent = {"simulate": simulate, "estimands": estimands, "the method's options": chosen[0]}
        check_sendable(executor, sent)
    saved = None if checkpoint is None else Checkpoint(checkpoint, {"": design.settings()})
    return design.study(_run(design.work, replicates, Runner(chunk, progress, executor), saved))
