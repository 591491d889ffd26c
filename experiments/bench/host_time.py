"""The host's share of a vectorised batch: what is left when the device's work takes no time."""

import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any
from unittest import mock

from kmpjax.runtime.programs import Program


def host_seconds(work: Callable[[], Any], repeats: int) -> list[float]:
    """Run `work` once, and then time it while its compiled calls return those same results."""
    results: dict[Program, list[Any]] = defaultdict(list)
    run = Program.__call__

    def record(program: Program, *arguments: Any) -> Any:
        results[program].append(result := run(program, *arguments))
        return result

    def replay(program: Program, *arguments: Any) -> Any:
        return next(tapes[program])

    with mock.patch.object(Program, "__call__", record):
        work()
    times = []
    for _ in range(repeats):
        tapes = {program: iter(each) for program, each in results.items()}
        with mock.patch.object(Program, "__call__", replay):
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)
    return times
