"""`gam` beside the other fully Bayesian libraries, each at its defaults and in a new process.

`LIESEL_PYTHON` names an interpreter that has liesel-gam, if this one does not.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.additive import TEN_MODELS, Real
from experiments.bench.timing import UNCACHED, Row
from experiments.peers import mgcv
from kmpjax.mcmc.diagnostics import rhat_and_ess

_PEERS = Path(mgcv.__file__).parent
_CHAINS, _POINTS = 4, 20
_OURS = """
import sys, kmpjax, pandas
folder, family, *columns = sys.argv[1:]
data, grid = (pandas.read_csv(f"{folder}/{name}.csv") for name in ("data", "grid"))
model = kmpjax.gam("y ~ " + " + ".join(f"s({name})" for name in columns), data, family)
model.curves(grid, scale="link").tofile(f"{folder}/draws.bin")
"""


def _commands() -> dict[str, list[str] | None]:
    python = os.environ.get("LIESEL_PYTHON", sys.executable)
    lacks = subprocess.run([python, "-c", "import liesel_gam"], capture_output=True).returncode
    return {
        "brms": ["Rscript", str(_PEERS / "brms.R")] if mgcv.available("brms") else None,
        "liesel-gam": None if lacks else [python, str(_PEERS / "with_liesel.py")],
    }


def _run(command: list[str], real: Real) -> tuple[float, float]:
    """The seconds to a first answer, and the least ESS of the centred curves for each of them."""
    data, columns = real.read(), [term.columns[0] for term in real.model.terms]
    along = data[columns].quantile((np.arange(_POINTS) + 0.5) / _POINTS)
    grid = pd.concat(along[[name]].reindex(columns=columns) for name in columns)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(f"{folder}/data.csv", index=False)
        grid.fillna(data.median()).to_csv(f"{folder}/grid.csv", index=False)
        start, uncached = time.perf_counter(), os.environ | UNCACHED
        call = [*command, folder, real.model.family, *columns]
        subprocess.run(call, check=True, capture_output=True, env=uncached)
        taken = time.perf_counter() - start
        draws = np.fromfile(f"{folder}/draws.bin").reshape(_CHAINS, -1, len(columns), _POINTS)
    curves = (draws - draws.mean(3, keepdims=True)).reshape(_CHAINS, 1, -1, len(grid))
    return taken, rhat_and_ess(np.moveaxis(curves, 3, 0))[1].min() / taken


def bayesian_peers() -> Iterator[Row]:
    commands = _commands()
    for real in (TEN_MODELS[i] for i in (1, 5, 7)):
        wait, rate = np.transpose([_run([sys.executable, "-c", _OURS], real) for _ in range(3)])
        for name, command in commands.items():
            theirs = _run(command, real) if command else (None, None)
            yield Row(f"a first answer on {real.name} / {name}", wait, theirs[0], "< 1")
            yield Row(f"its least ESS per second / {name}", rate, theirs[1], "> 1", "/s")


CASES = [bayesian_peers]
