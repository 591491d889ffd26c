"""Progress, interruption, extras and packaging."""

import _thread
import io
import itertools
import os
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import jax
import numpy as np
import numpyro
import pytest

import kmpjax as kmp
from kmpjax.runtime import progress
from tests import dense

ROOT = Path(__file__).parents[1]


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_progress_shows_in_a_terminal_or_notebook_and_not_in_a_log(monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    assert not progress._watched()
    kmp.fit_conjugate(*dense.curve(50))
    assert log.getvalue() == ""
    kmp.fit_conjugate(*dense.curve(50), progress=True)
    assert "kmpjax" in log.getvalue()
    with monkeypatch.context() as notebook:
        shell = type("Shell", (), {"kernel": None})
        notebook.setitem(sys.modules, "IPython", type("Module", (), {"get_ipython": shell}))
        assert progress._watched()
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert progress._watched()


def test_ctrl_c_stops_every_thread_after_its_chunk(monkeypatch, request):
    # A shell starts its background jobs with this signal ignored, and the fit would then run on.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    chunks, numbers, done = [], itertools.count(1), progress.Progress.done

    def interrupt(self, count=1):
        chunks.append(self.stop.is_set())
        if next(numbers) == 10:  # which, unlike a length, no two threads can both see
            _thread.interrupt_main()
        done(self, count)

    monkeypatch.setattr(progress.Progress, "done", interrupt)
    with pytest.raises(KeyboardInterrupt):
        kmp.fit(*dense.curve(100), K=4, draws=10**6)
    workers = [thread for thread in threading.enumerate() if thread.name.startswith("kmpjax")]
    for thread in workers:
        thread.join(60)
    assert not any(thread.is_alive() for thread in workers)
    assert sum(chunks) <= 4


@pytest.mark.parametrize(
    ("module", "method", "extra"),
    [("matplotlib.pyplot", "plot", "plot"), ("arviz", "to_arviz", "arviz")],
)
def test_a_missing_extra_is_named(module, method, extra, monkeypatch):
    post = kmp.fit_conjugate(*dense.curve(50), K=2)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, module, None)
        with pytest.raises(ImportError, match=rf"kmpjax\[{extra}\].*pip install"):
            getattr(post, method)()


def test_a_fit_leaves_the_precision_alone():
    assert kmp.fit_conjugate(*dense.curve(50), K=2).predict([0.5]).dtype == np.float64
    assert not jax.config.jax_enable_x64


def test_the_numpyro_prior_has_the_papers_support():
    x, prior = np.linspace(0, 1, 9), kmp.Prior.paper(coef_bound=2)
    draws = numpyro.infer.Predictive(
        lambda: kmp.numpyro.kmp_prior("f", x, 4, prior=prior), num_samples=300
    )(jax.random.key(0))
    assert 0.12 < np.abs(draws["f_mu"] - dense.centres(4)[:, 0]).max() <= 0.125
    assert 0.3 <= draws["f_h"].min() < draws["f_h"].max() <= 0.5
    assert 1.9 < np.abs(draws["f_xi"]).max() <= 2
    mu, h, xi = (np.asarray(draws[name][0], float) for name in ("f_mu", "f_h", "f_xi"))
    np.testing.assert_allclose(draws["f"][0], dense.design(x, mu, h) @ xi.ravel(), atol=1e-5)
    with pytest.raises(ValueError, match="unit cube"):
        kmp.numpyro.kmp_prior("f", 2 * x, 4)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_readme_example(source, tmp_path):
    run = lambda *command, **options: subprocess.run(
        [sys.executable, *map(str, command)], check=True, **options
    )
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run("-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
        (package,) = tmp_path.glob("*.whl")
    run(
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--target",
        site := tmp_path / "site",
        package,
    )
    example = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)[1]
    run(
        "-c",
        f"{example}\nassert kmp.__file__.startswith({str(site)!r})",
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
    )
    assert (site / "kmpjax" / "py.typed").exists()
