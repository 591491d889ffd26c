"""mgcv, in one R process. Times are taken inside R, and leave out its start-up."""

import atexit
import functools
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import kmpjax as kmp

ADAPTIVE = 'gam(y ~ s(x, k=40, bs="ad"), data=data, method="REML")'
PLAIN = 'gam(y ~ s(x, k=40), data=data, method="REML")'
LARGE = "bam(y ~ s(x, k=40), data=data, discrete=TRUE)"
TENSOR = 'gam(y ~ te(x1, x2, k=10), data=data, method="REML")'
LINK = "predict(model, test, se.fit=TRUE)"
FOLDER = Path(__file__).parent


class Fit(NamedTuple):
    mean: np.ndarray
    sd: np.ndarray
    seconds: float

    @property
    def band(self) -> kmp.Band:
        return normal_band(self.mean, self.sd)


def normal_band(mean: np.ndarray, sd: np.ndarray) -> kmp.Band:
    return kmp.Band(mean, mean - 1.959964 * sd, mean + 1.959964 * sd)


@functools.cache
def available(package: str = "mgcv") -> bool:
    command = ["Rscript", "-e", f"library({package})"]
    found = shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode
    if not found:
        print(f"{package} is missing, so its rows are skipped. Debian calls it r-cran-{package}.")
    return bool(found)


@functools.cache
def _server() -> "subprocess.Popen[str]":
    command = ["Rscript", str(FOLDER / "serve.R")]
    server = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    atexit.register(server.communicate)
    return server


def _source(script: str, *arguments: str) -> None:
    server = _server()
    assert server.stdout is not None
    print(FOLDER / script, *arguments, sep="\t", file=server.stdin, flush=True)
    if (reply := server.stdout.readline().strip()) != "done":
        raise RuntimeError(f"R failed: {reply}")


def fit(call: str, problems: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> list[Fit]:
    """Fit each (x, y, new x) by an R call on `data`. Its columns are y, and x or x1, x2, ..."""
    x = problems[0][0]
    names = ["x"] if x.ndim == 1 else [f"x{j + 1}" for j in range(x.shape[1])]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for i, (x, y, new) in enumerate(problems):
            np.column_stack([x, y]).astype(float).T.tofile(folder / f"train{i}.bin")
            np.asarray(new, float).T.tofile(folder / f"test{i}.bin")
        _source("mgcv.R", name, call, *names)
        outputs = [np.fromfile(folder / f"out{i}.bin") for i in range(len(problems))]
    return [Fit(v[1 : len(v) // 2 + 1], v[len(v) // 2 + 1 :], v[0]) for v in outputs]


def fit_frames(call: str, problems: Sequence[tuple[Any, Any]], answer: str = LINK) -> list[Fit]:
    """Fit each pair of pandas frames, (training, new). `answer` is R code in `model` and `test`."""
    import pandas as pd

    with tempfile.TemporaryDirectory() as name:
        for i, (train, new) in enumerate(problems):
            train.to_csv(Path(name, f"train{i}.csv"), index=False)
            new.to_csv(Path(name, f"test{i}.csv"), index=False)
        _source("mgcv_frames.R", name, call, answer)
        found = [pd.read_csv(Path(name, f"out{i}.csv")) for i in range(len(problems))]
    return [Fit(f["mean"].to_numpy(), f["sd"].to_numpy(), f["seconds"][0]) for f in found]
