"""An executor changes no result, even if a worker or the caller is killed and the run resumed."""

import functools
import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import numpy as np
import pytest

import kmpjax as kmp
from kmpjax.batch.checkpoint import Checkpoint
from kmpjax.results import storage
from tests.simulation.designs import (
    CONJUGATE,
    GRID,
    assert_same,
    fatal_once,
    line,
    run,
    simulate,
    truth,
)

# A worker compiles at the usual level, and these tests at a lower one, which rounds differently.
ROUNDING = 1e-12


def spawned(workers=1):
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


def saved(path):
    return sum(len(part["done"]) for part in storage.read(path)[1]["parts"].values())


def test_a_process_pool_gives_the_same_results():
    x, y = np.linspace(0, 1, 30), np.random.default_rng(0).normal(size=(3, 30))
    calls = [
        functools.partial(kmp.fit_many, x, y, grid=GRID, **CONJUGATE),
        functools.partial(kmp.study, simulate, truth, grid=GRID, replicates=3, **CONJUGATE),
    ]
    with spawned() as pool:
        assert_same(run(executor=pool), run(), ROUNDING)
        for call in calls:
            np.testing.assert_allclose(call(executor=pool).mean, call().mean, 0, ROUNDING)
        with pytest.raises(TypeError, match="cannot send the method 'mine' to a worker"):
            run(executor=pool, methods={"mine": lambda data, grid: grid})


@pytest.mark.slow
def test_a_run_resumes_after_a_worker_is_killed(tmp_path):
    methods = {"line": functools.partial(fatal_once, fuse=tmp_path / "fuse"), "ours": CONJUGATE}
    options = {"methods": methods, "checkpoint": tmp_path / "run", "chunk": 2}
    with spawned() as pool, pytest.raises(BrokenProcessPool):
        run(executor=pool, **options)
    assert 0 < saved(tmp_path / "run") < 24
    with spawned(2) as pool:
        assert_same(run(executor=pool, **options), run())


CALLER = """
import functools, sys
from tests.simulation.designs import *
method = functools.partial(fatal_once, fuse=sys.argv[1] + "/fuse")
run(methods={"line": method, "ours": CONJUGATE}, checkpoint=sys.argv[1] + "/run", chunk=2)
"""


@pytest.mark.slow
def test_a_run_resumes_after_its_caller_is_killed(tmp_path):
    assert subprocess.run([sys.executable, "-c", CALLER, tmp_path]).returncode == -9
    assert 0 < saved(tmp_path / "run") < 24
    assert_same(run(checkpoint=tmp_path / "run"), run())


def test_an_interrupted_run_writes_what_it_held_back(tmp_path, monkeypatch):
    monkeypatch.setattr("kmpjax.batch.checkpoint._TRIFLE", 0)
    monkeypatch.setattr("kmpjax.batch.checkpoint._REST", 1e9)
    calls, writes, write = [], [], Checkpoint.write
    monkeypatch.setattr(Checkpoint, "write", lambda self: writes.append(1) or write(self))

    def interrupted(data, grid):
        calls.append(1)
        if len(calls) == 9:
            raise KeyboardInterrupt
        return line(data, grid)

    with pytest.raises(KeyboardInterrupt):
        run(methods={"line": interrupted}, checkpoint=tmp_path / "run", chunk=1)
    assert (len(writes), saved(tmp_path / "run")) == (2, 8)


def counts(key, n):
    rng = kmp.numpy_rng(key)
    return {"x": (x := rng.normal(size=n)), "y": rng.poisson(np.exp(0.5 * x))}


def test_a_dask_cluster_takes_lambdas_and_survives_a_killed_worker(tmp_path):
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    local["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    methods = {"line": functools.partial(fatal_once, fuse=tmp_path / "fuse"), "ours": CONJUGATE}
    options = {"estimands": {"end": lambda curves: curves[..., -1]}}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        found = run(executor=client.get_executor(), methods=methods, **options)
    assert (tmp_path / "fuse").stat().st_size > 12
    assert_same(found, run(**options), ROUNDING)


def test_a_power_curve_is_the_same_on_a_pool():
    model = kmp.gam("y ~ x", counts(np.ones(2, np.uint32), 60), "poisson", algorithm="approximate")
    curve = functools.partial(kmp.power, model, "x", sizes=[10, 20], replicates=20)
    with spawned() as pool:
        assert curve(executor=pool).summary() == curve().summary()
