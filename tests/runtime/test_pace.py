"""A vectorised study can be watched and killed. Toy plans run against a made-up device's clock."""

import io
import os
import subprocess
import sys
import time

import numpy as np
import pytest

import kmpjax as kmp
from experiments.data import GRID, PROTOCOL, SUITE, from_key, volterra
from kmpjax.results import storage
from kmpjax.runtime import clock, driver, pace
from kmpjax.runtime.plans import Job
from kmpjax.runtime.programs import Program
from kmpjax.runtime.progress import Progress
from tests import engine

ROUNDS = 40


def count_up(step, total):
    return total + step, None


def plan(number, stages):
    total = np.float32(0)
    for _ in range(stages):
        ((total, _),) = yield [Job(count_up, (), np.float32(number), total, ROUNDS // stages)]
    return total


class Device:
    """Each call takes a fixed time, and so much more for each lane."""

    def __init__(self, monkeypatch, fixed, for_each, first=0.0):
        self.time, self.widths, run = 0.0, [], Program.__call__

        def call(program, *arguments):
            self.time += fixed + for_each * len(arguments[0]) + first * (not self.widths)
            self.widths.append(len(arguments[0]))
            return run(program, *arguments)

        monkeypatch.setattr(Program, "__call__", call)
        monkeypatch.setattr(clock, "now", lambda: self.time)

    def handovers(self, count, stages=1, chunk=None, making=0.0, progress=None):
        """The times at which results came."""

        def plans():
            for number in range(count):
                self.time += making
                yield number, plan(number, stages)

        route, times, found = driver.Route(True, "float32"), [0.0], {}
        for part in driver.run_many(plans(), route, chunk, 1, progress or Progress()):
            times.append(self.time)
            found |= part
        assert found == {number: ROUNDS * number for number in range(count)}
        return np.array(times)


@pytest.mark.parametrize("stages", [1, 10, 40])
def test_a_slow_chunk_narrows_until_results_come_every_minute_or_so(stages, monkeypatch):
    times = Device(monkeypatch, 0, 1 / ROUNDS).handovers(400, stages)
    assert times[1] < (1.2 if stages == 1 else 2.5) * pace.LONGEST
    assert np.diff(times[1:]).max() < 1.2 * pace.LONGEST
    assert times[-1] < 1.15 * 400  # little work is given up or padded


def test_a_given_chunk_stays_as_it_is(monkeypatch):
    device = Device(monkeypatch, 0, 1 / ROUNDS)
    assert len(device.handovers(384, chunk=384)) == 2
    assert set(device.widths) == {384}


def test_a_fast_device_keeps_one_wide_chunk_though_its_first_call_is_slow(monkeypatch):
    device = Device(monkeypatch, 0.02, 1e-4, first=3)
    assert len(device.handovers(384)) == 2
    assert device.widths == [384] * ROUNDS


def test_a_chunk_widens_again_where_narrow_calls_are_no_quicker(monkeypatch):
    assert Device(monkeypatch, 10, 1e-4).handovers(384)[-1] < 2.5 * 10 * ROUNDS


def test_data_that_are_slow_to_make_narrow_the_chunk(monkeypatch):
    times = Device(monkeypatch, 0, 1e-5).handovers(200, making=1)
    assert np.diff(times).max() < pace.LONGEST


def test_finished_plans_do_not_wait_for_the_rest_of_their_chunk(monkeypatch):
    Device(monkeypatch, 0, 1 / ROUNDS)

    def uneven(number):
        for _ in range(1 if number < 24 else 3):
            yield from plan(number, 1)

    plans = enumerate(map(uneven, range(48)))
    parts = driver.run_many(plans, driver.Route(True, "float32"), 48, 1, Progress())
    assert [sorted(part) for part in parts] == [[*range(24)], [*range(24, 48)]]


@pytest.mark.parametrize("stages", [1, 10])
def test_the_bar_moves_before_any_plan_ends_and_then_is_full(stages, monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    device, counts = Device(monkeypatch, 0, 0), []
    with Progress(True) as progress:
        progress.expect(12)
        update = progress._bar.update
        progress._bar.update = lambda n: (update(n), counts.append(progress._bar.n))
        device.handovers(12, stages, progress=progress)
    assert len(set(counts[: ROUNDS - 1])) == ROUNDS - 1
    assert (np.diff(counts) >= 0).all()
    assert counts[-1] == 12


def test_the_clock_stops_for_the_compiler(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(clock, "time", type("Time", (), {"perf_counter": lambda: now[0]}))
    monkeypatch.setattr(clock, "_thread", type("Thread", (), {}))

    def slow_to_trace(x):
        now[0] += 100
        return x

    Program(slow_to_trace, 0, ())(np.ones(1))
    assert (now[0], clock.now()) == (100, 0)


def section_5_1(checkpoint=None, **options):
    simulate, options = from_key(SUITE["volterra"].simulate), PROTOCOL | options
    return kmp.study(simulate, volterra, replicates=48, grid=GRID, checkpoint=checkpoint, **options)


@pytest.mark.slow
def test_the_papers_study_is_killed_and_resumed_at_default_settings(tmp_path):
    """The minute is cut to ten seconds, so that a fast machine too needs several chunks."""
    path = tmp_path / "run"
    code = (
        "from kmpjax.runtime import pace; pace.LONGEST = 10\n"
        f"from {__name__} import section_5_1; section_5_1({str(path)!r}, parallel='vmap')"
    )
    saved = lambda: len(storage.read(path)[1]["done"]) if path.exists() else 0
    simulated = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "3"}
    with subprocess.Popen([sys.executable, "-c", code], env=os.environ | simulated) as study:
        while study.poll() is None and not saved():
            time.sleep(0.1)
        study.kill()
    assert 0 < saved() < 48
    resumed, unbroken = section_5_1(path, parallel="vmap"), engine.on_threads(section_5_1)
    np.testing.assert_array_equal(resumed.K, unbroken.K)
    np.testing.assert_allclose(resumed.mse, unbroken.mse, 1e-6)
