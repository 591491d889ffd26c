import json
import os
from collections import namedtuple
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest

from kmpjax.runtime.programs import Program

matplotlib.use("Agg")
REFERENCE = Path(__file__).parent / "reference"


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Share compiled programs between the workers and subprocesses of one run."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "programs"
    os.environ.setdefault("KMPJAX_CACHE", str(folder))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def reference():
    return lambda name: json.loads((REFERENCE / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def volterra():
    return np.loadtxt(REFERENCE / "volterra.csv", delimiter=",", skiprows=1, unpack=True)


@pytest.fixture
def traces():
    """The names of the functions that are lowered for compilation while the test runs."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


Call = namedtuple("Call", ["program", "arguments"])


@pytest.fixture
def calls(monkeypatch):
    """Gives the compiled calls that the test has made: all, or those of one program."""
    made, run = [], Program.__call__

    def record(program, *arguments):
        made.append(Call(program, arguments))
        return run(program, *arguments)

    monkeypatch.setattr(Program, "__call__", record)
    return lambda name=None: [call for call in made if name in (None, call.program.name)]
