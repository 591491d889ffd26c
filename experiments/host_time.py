"""The host's share of a vectorised batch: what is left when the device's work takes no time."""

import time
from collections.abc import Callable
from typing import Any
from unittest import mock

from kmpjax.runtime.programs import Program


def host_seconds(work: Callable[[], Any], repeats: int) -> list[float]:
    """Run `work` once, and then time it while its compiled calls return those same results."""
    results, run = [], Program.__call__

    def record(program: Program, *arguments: Any) -> Any:
        results.append((program, run(program, *arguments)))
        return results[-1][1]

    def replay(program: Program, *arguments: Any) -> Any:
        recorded, result = next(tape)
        assert recorded is program, "The work does not repeat its calls."
        return result

    work_once = lambda stand_in: mock.patch.object(Program, "__call__", stand_in)(work)()
    work_once(record)
    times = []
    for _ in range(repeats):
        tape, start = iter(results), time.perf_counter()
        work_once(replay)
        times.append(time.perf_counter() - start)
    return times
