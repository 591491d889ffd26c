"""The driver, on toy programs: pooling, memory, threads and devices."""

import os
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kmpjax as kmp
from kmpjax.model import linalg
from kmpjax.runtime import devices, driver, threads
from kmpjax.runtime.lanes import Lane, Stack, fetch, gather
from kmpjax.runtime.plans import Job, portable
from kmpjax.runtime.programs import Program
from kmpjax.runtime.progress import Progress
from tests import dense, engine

VMAP = driver.Route(True, "float32")
MEGABYTE = 2**18  # float32 values


def fill(size, value, _):
    return jnp.full(size, value), None


def double(values, _):
    return 2 * values, None


def total(values, _):
    return None, jnp.sort(values).sum()


def plan(number, size=8, slow=False):
    """`number * size`, doubled if the plan is slow. The values never leave the device."""
    (outcome,) = yield [Job(fill, (size,), np.float32(number), resident=True)]
    if slow:
        (outcome,) = yield [Job(double, (), outcome.carry, resident=True)]
    (outcome,) = yield [Job(total, (), outcome.carry, resident=True)]
    return fetch(outcome.outputs[0])


def results(plans, chunk=None):
    return list(driver.run_many(enumerate(plans), VMAP, chunk, 1, Progress()))


def widths(calls, name):
    return [len(jax.tree.leaves(call.arguments)[call.program.statics]) for call in calls(name)]


def factorise(matrix, _):
    return linalg.apply("cholesky", matrix), None


@pytest.mark.parametrize(
    "route", [("threads", "float64"), ("vmap", "float32"), ("vmap", "float64")]
)
def test_portable_jobs_are_compiled_only_for_a_vectorised_batch(route, calls):
    def mixed(number):
        jobs = [Job(double, (), np.float32(number)), portable(factorise, (), np.eye(1) * number**2)]
        twice, root = yield jobs
        return twice.carry + root.carry.item()

    chosen = driver.Route(route[0] == "vmap", route[1])
    assert driver.run(mixed(2), chosen, Progress()) == 6
    assert not calls("factorise")
    assert list(driver.run_many(enumerate(map(mixed, (1, 2))), chosen, 2, 1, Progress())) == [
        {0: 3, 1: 6}
    ]
    assert len(calls("factorise")) == (route[0] == "vmap")


def test_a_plan_can_catch_the_failure_of_its_portable_job():
    def careful():
        try:
            yield [portable(factorise, (), -np.eye(1))]
        except np.linalg.LinAlgError:
            return "caught"

    assert engine.run(careful()) == "caught"


def test_slow_plans_are_pooled_across_chunks(calls):
    parts = results([plan(i, slow=i % 16 == 3) for i in range(64)], chunk=16)
    found = {i: value for part in parts for i, value in part.items()}
    assert found == {i: 8 * i * (1 + (i % 16 == 3)) for i in range(64)}
    assert len(parts) >= 4
    assert widths(calls, "double") == [6]  # four plans, on three devices


@pytest.mark.parametrize(("memory", "narrow"), [(2**15, 60), (2**32, 960)])
def test_stragglers_of_any_count_share_one_program(memory, narrow, calls, monkeypatch):
    """It is the first call's own, where the idle lanes are a trifle for the devices."""
    monkeypatch.setattr(devices, "memory", lambda: memory)

    def dwindling(number):
        for remaining in (960, 36, 21, 3):
            if number < remaining:
                yield [Job(double, (), np.float32(number))]

    results(map(dwindling, range(960)))
    assert widths(calls, "double") == [960, narrow, narrow, narrow]


def test_plans_that_part_for_quick_jobs_share_the_costly_one(calls):
    def winding(number):
        for size in range(1, 2 + number % 3):
            yield [Job(fill, (size,), np.float32(0), quick=True)]
        return (yield from plan(number))

    assert results([winding(i) for i in range(12)]) == [{i: 8 * i for i in range(12)}]
    assert widths(calls, "total") == [12]


def test_chunks_and_calls_fit_the_memory_that_the_compiler_reports(calls, monkeypatch):
    assert len(results([plan(i, MEGABYTE) for i in range(24)])) == 1
    assert widths(calls, "total") == [24]

    monkeypatch.setattr(devices, "memory", lambda: 3 * 10 * 2**20)
    parts = results([plan(i, MEGABYTE) for i in range(24)])
    assert {i: v for part in parts for i, v in part.items()} == {i: MEGABYTE * i for i in range(24)}
    assert 4 <= max(map(len, parts)) <= 10
    assert max(widths(calls, "total")[1:]) <= 5  # its argument and its workspace


def test_threads_keep_within_the_users_cap(monkeypatch):
    monkeypatch.setenv("KMPJAX_THREADS", "1")
    assert len(set(threads.in_threads(lambda _: threading.get_ident(), range(50), 2))) == 1
    monkeypatch.setenv("KMPJAX_THREADS", "many")
    with pytest.raises(ValueError, match="KMPJAX_THREADS must be an integer"):
        threads.thread_count()


@pytest.mark.parametrize("vectorised", [False, True])
def test_a_default_device_may_be_a_name(vectorised):
    with jax.default_device("cpu"):
        assert devices.in_use() == (jax.devices("cpu")[0],)
        assert driver.run(plan(3), VMAP._replace(vectorised=vectorised), Progress()) == 24


def test_a_forked_process_is_told_to_spawn(monkeypatch):
    kmp.fit_conjugate(*(data := dense.curve(60)), K=2)
    monkeypatch.setattr(os, "getpid", lambda: -1)
    with pytest.raises(RuntimeError, match="spawn"):
        kmp.fit_conjugate(*data, K=2)


def test_lanes_from_many_stacks_are_gathered_one_exchange_at_a_time(monkeypatch):
    """With some dozens of them queued, XLA's CPU devices wait for each other until it aborts."""
    values = np.arange(48 * 6.0).reshape(48, 6, 1)
    stacks = [Stack(*gather([lanes], 6), 6) for lanes in values]
    run, taken = Program.__call__, []

    def watched(program, *arguments):
        assert all(part.is_ready() for part in taken[-1:])
        result = run(program, *arguments)
        taken.extend([] if program.vectorised else [result])
        return result

    monkeypatch.setattr(Program, "__call__", watched)
    (gathered,) = gather([[Lane(stack, i % 6) for i, stack in enumerate(stacks)]], 48)
    np.testing.assert_array_equal(gathered, values[np.arange(48), np.arange(48) % 6])
    assert len(taken) == 48
