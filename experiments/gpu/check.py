"""Check the vectorised route against threads on the CPU, and time both.

Each case fits the same data sets by both routes, and fails if they differ by more than their Monte
Carlo error. Every run has a process of its own, so a crash or a slow case costs no other result.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments.gpu.agreement import Gap, Table, gaps
from experiments.gpu.cases import Case, cases
from experiments.gpu.worker import Order
from kmpjax.results import storage
from kmpjax.runtime.threads import thread_count

_ROOT = Path(__file__).parents[2]
_SINGLE_FITS = 4  # the fewest in which bands that are 10% too narrow stand out
_MOST_REPEATED = 64  # replicates of the study that a second process repeats
_PROBE = """
import json, sys, jax, numpyro
devices = jax.local_devices()
print(json.dumps({
    "platform": devices[0].platform, "device": devices[0].device_kind, "devices": len(devices),
    "python": sys.version.split()[0], "jax": jax.__version__, "numpyro": numpyro.__version__,
}))
"""


class _OutOfTime(Exception):
    """The budget ended before a run did."""


class _Crashed(Exception):
    """A run's process ended with an error."""


class _Check:
    """Runs the cases, and writes the report anew after every run."""

    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options, self.scratch = options, scratch
        self.deadline = time.monotonic() + options.budget
        self.environment = os.environ | {
            "KMPJAX_CACHE": str(scratch / "programs"),  # empty, so that compilation is timed
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        }
        if options.cpu:
            self.environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "3"}
        self.report: dict[str, Any] = {"small": options.small, "cases": {}}

    def write(self) -> None:
        path = self.options.output
        path.parent.mkdir(parents=True, exist_ok=True)
        (partial := path.with_suffix(".partial")).write_text(json.dumps(self.report, indent=1))
        partial.replace(path)

    def machine(self) -> dict[str, Any]:
        """Return the devices and the versions that a run will find."""
        probe = [sys.executable, "-c", _PROBE]
        found = subprocess.run(probe, env=self.environment, stdout=subprocess.PIPE, check=False)
        if found.returncode:
            sys.exit("JAX could not start. Its error is above.")
        return json.loads(found.stdout.splitlines()[-1]) | {"threads": thread_count()}

    def _wait(self, order: Order, kill_when: Callable[[], bool] = lambda: False) -> bool:
        """Carry out an order, and return whether it ran to its end."""
        on_cpu = {"JAX_PLATFORMS": "cpu"} if order.parallel == "threads" else {}
        command = [sys.executable, "-m", "experiments.gpu.worker", json.dumps(order._asdict())]
        with subprocess.Popen(command, cwd=_ROOT, env=self.environment | on_cpu) as process:
            try:
                while process.poll() is None:
                    if time.monotonic() > self.deadline:
                        raise _OutOfTime
                    if kill_when():
                        return False
                    time.sleep(0.05)
            finally:
                process.kill()
        if process.returncode:
            raise _Crashed(f"its run with {order.parallel} ended with status {process.returncode}")
        return True

    def _run(self, label: str, order: Order) -> Table:
        """Carry out an order, report its figures under a label, and return its replicates."""
        self._wait(order)
        figures = json.loads(Path(f"{order.output}.json").read_text())
        self.report["cases"][order.case][label] = figures
        self.write()
        times = ", ".join(f"{name} {value:.1f} s" for name, value in figures["seconds"].items())
        print(f"  {label}, {order.replicates} data sets: {times}", flush=True)
        with np.load(f"{order.output}.npz") as arrays:
            return dict(arrays)

    def _killed(self, order: Order) -> Gap:
        """Kill a study once its checkpoint holds some replicates, but not all."""
        path = Path(order.checkpoint or "")
        saved = lambda: len(storage.read(path)[1]["done"]) if path.exists() else 0
        self._wait(order, lambda: saved() > 0)
        print(f"  killed with {saved()} of {order.replicates} replicates saved", flush=True)
        self.report["cases"][order.case]["saved when killed"] = saved()
        return Gap("replicates saved when killed", saved(), order.replicates - 1)

    def _repeated(self, order: Order, first: Table) -> list[Gap]:
        again = self._run("second process", order)
        compilations = self.report["cases"][order.case]["second process"]["compilations"]
        unequal = (again["mean"] != first["mean"]).any(1).sum()
        return [
            Gap("programs that a second process compiled", compilations, 0),
            Gap("replicates that it did not repeat exactly", unequal, 0),
        ]

    def _gaps(self, name: str, case: Case) -> list[Gap]:
        options, count = self.options, self.options.replicates
        count = {"single": _SINGLE_FITS, "cached": min(count, _MOST_REPEATED)}.get(case.kind, count)
        order = Order(name, options.small, "vmap", count, str(self.scratch / name))
        reference = order._replace(
            parallel="threads", replicates=min(count, max(2 * thread_count(), options.pairs))
        )
        order, found = order._replace(trace=options.trace and str(options.trace / name)), []
        if case.kind == "cached":  # the time that a chunk takes must not choose its programs
            order = order._replace(chunk=count)
        if case.kind == "resumed":  # a fast device would finish in one chunk
            checkpoint = str(self.scratch / "checkpoint")
            order = order._replace(chunk=-(-count // 4), checkpoint=checkpoint)
            found.append(self._killed(order))
        ours = self._run("vmap", order)
        if case.kind == "cached":
            found += self._repeated(order, ours)
        return found + gaps(ours, self._run("threads", reference), case.agreement)

    def verdict(self, name: str, case: Case) -> str:
        """Run a case, and return "passed", "failed" or "not finished"."""
        entry = self.report["cases"][name]
        print(f"{name}:", flush=True)
        try:
            found = self._gaps(name, case)
        except _OutOfTime:
            return "not finished"
        except _Crashed as error:
            entry["error"] = str(error)
            print(f"  FAILED: {error}", flush=True)
            return "failed"
        entry["gaps"] = {g.name: {"value": float(g.value), "limit": g.limit} for g in found}
        for gap in found:
            mark = "ok" if gap.holds else "FAILED"
            print(f"  {mark}: {gap.name} is {gap.value:.3g}, with a limit of {gap.limit:.3g}")
        return "passed" if all(gap.holds for gap in found) else "failed"


def _options(arguments: list[str]) -> argparse.Namespace:
    names = list(cases(small=True))
    parser = argparse.ArgumentParser(prog="python -m experiments.gpu.check", description=__doc__)
    add, absolute = parser.add_argument, lambda path: Path(path).absolute()
    add("cases", nargs="*", help=f"by default all, in this order: {' '.join(names)}")
    add("--cpu", action="store_true", help="use three simulated devices, and no accelerator")
    add("--small", action="store_true", help="use few rows and cells")
    add("--replicates", type=int, help="in a study: 1000, or 48 with --cpu, or 6 with --small")
    add("--pairs", type=int, default=16, help="the fewest replicates that threads fit too")
    add("--budget", type=float, default=540, help="seconds for the whole check (540)")
    add("--output", type=absolute, default="output/gpu-check.json", help="the report's file")
    add("--trace", type=absolute, help="a folder for a profiler trace of each vectorised run")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.cases if name not in names]:
        parser.error(f"There is no case {unknown[0]!r}. The cases are {names}.")
    if options.replicates is None:
        options.replicates = 6 if options.small else 48 if options.cpu else 1000
    if min(options.replicates, options.pairs) < _SINGLE_FITS:
        parser.error(f"A comparison needs at least {_SINGLE_FITS} replicates.")
    options.cases = list(dict.fromkeys(options.cases or names))
    return options


def main(arguments: list[str]) -> None:
    options = _options(arguments)
    with tempfile.TemporaryDirectory() as scratch:
        check = _Check(options, Path(scratch))
        check.report["machine"] = machine = check.machine()
        if machine["platform"] == "cpu" and not options.cpu:
            sys.exit(
                "JAX finds no accelerator, so there is nothing to check. If there is one, see why "
                "its plugin did not load. To use simulated devices on the CPU, pass --cpu."
            )
        print(", ".join(f"{name} {value}" for name, value in machine.items()), flush=True)
        entries = check.report["cases"] = {n: {"verdict": "not finished"} for n in options.cases}
        for name, entry in entries.items():
            check.write()
            if time.monotonic() < check.deadline:
                entry["verdict"] = check.verdict(name, cases(options.small)[name])
        check.write()
    having = lambda verdict: " ".join(n for n, e in entries.items() if e["verdict"] == verdict)
    print(f"The report is in {options.output}.")
    if left := having("not finished"):
        print(f"The time ran out before these cases ended: {left}")
    if failed := having("failed"):
        sys.exit(f"These cases FAILED: {failed}")
    if not having("passed"):
        sys.exit("No case ended, so nothing was checked. Raise --budget.")
    print(f"The routes agree in these cases: {having('passed')}")


if __name__ == "__main__":
    main(sys.argv[1:])
