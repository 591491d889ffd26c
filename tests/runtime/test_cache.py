"""Compiled programs on disk. Every fault costs at most a compilation."""

import errno
import functools
import io
import os
import subprocess
import sys
import weakref

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.experimental.compilation_cache import compilation_cache

import kmpjax as kmp
from kmpjax.families.base import FAMILIES
from kmpjax.model.splines import Cells, blend
from kmpjax.runtime import cache, programs, store
from kmpjax.runtime.programs import Program
from kmpjax.runtime.progress import Progress

ARGUMENTS = Cells.equal(4).mixture, np.zeros(2, np.int32), np.zeros(2, np.float32)
SCRIPT = """
import jax, numpy as np, kmpjax as kmp
events, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
x = np.linspace(0, 1, 50)
value = kmp.fit_conjugate(x, np.sin(40 * x), K=2).predict([0.3])[0]
print(value, sum("/compile/" in e for e in events))
assert before.items() <= jax.config.values.items()
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Ours, with JAX's own cache out of the way."""
    monkeypatch.setenv("KMPJAX_CACHE", str(tmp_path / "programs"))
    theirs = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    yield tmp_path / "programs"
    jax.config.update("jax_compilation_cache_dir", theirs)
    compilation_cache.reset_cache()


@pytest.fixture
def compiles(traces):
    """Whether a new process would compile `blend`. Either way, its result is right."""

    def run(order=0):
        traces.clear()
        np.testing.assert_allclose(
            np.sum(Program(blend, 1, ())(order, *ARGUMENTS), 1), order == 0, atol=1e-5
        )
        return "jit(blend)" in traces

    return run


@pytest.mark.slow
def test_two_processes_at_once_and_then_one_that_traces_nothing(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_COMP", "KMPJAX"))}
    environment |= {"HOME": str(tmp_path), "XDG_CACHE_HOME": "", "LOCALAPPDATA": str(tmp_path)}
    start = lambda: subprocess.Popen(
        [sys.executable, "-c", SCRIPT], env=environment, stdout=subprocess.PIPE
    )
    first = [each.communicate()[0].split() for each in [start(), start()]]
    value, events = (last := start()).communicate()[0].split()
    assert last.returncode == 0
    assert [each[0] for each in first] == [value] * 2
    assert int(events) == 0 < max(int(each[1]) for each in first)
    for path in [*tmp_path.rglob("kmpjax"), *tmp_path.rglob("*.program")]:
        assert not path.stat().st_mode & 0o077


def test_an_entry_serves_only_its_own_program_source_and_processor(folder, compiles, monkeypatch):
    assert [compiles(), compiles(), compiles(1)] == [True, False, True]
    monkeypatch.setattr(cache, "_installation", cache._installation.__wrapped__)
    for name, other in [("_SOURCE", "edited"), ("_processor", lambda: ["another"])]:
        monkeypatch.setattr(cache, name, other)
        assert compiles()


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-50], lambda b: b[:99] + b"?!" + b[101:]]
)
def test_a_damaged_entry_is_replaced(folder, compiles, damage):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_an_entry_that_loads_but_cannot_run_is_replaced(folder, compiles, monkeypatch):
    def hollow(*arguments):
        raise jax.errors.JaxRuntimeError("NOT_FOUND: Function not found")

    compiles()
    with monkeypatch.context() as patch:
        patch.setattr(cache, "load", lambda *entry: (hollow, (1, 1)))
        assert compiles()
    assert not compiles()


@pytest.mark.parametrize(("call", "code"), [("mkdir", errno.EROFS), ("replace", errno.ENOSPC)])
def test_a_read_only_home_or_a_full_disk(folder, compiles, monkeypatch, call, code):
    def refuse(*arguments, **options):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, call, refuse)
    assert [compiles(), compiles()] == [True, True]
    assert not list(folder.glob("*"))


def test_a_folder_that_others_can_write_to_is_not_trusted(folder, compiles):
    compiles()
    folder.chmod(0o777)
    assert compiles()


def test_the_folder_is_bounded_and_keeps_what_was_used_last(folder, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    for age, name in enumerate("abc"):
        store.write(folder, name, bytes(1000))
        os.utime(folder / f"{name}.program", (age, age))
    assert store.read(folder, "a")
    store.write(folder, "d", bytes(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c", "d"]


def test_off_and_the_users_own_settings_win(folder, monkeypatch):
    assert cache.folder() == folder
    jax.config.update("jax_compilation_cache_dir", str(folder / "theirs"))
    assert cache.folder() is None
    jax.config.update("jax_compilation_cache_dir", None)
    monkeypatch.setenv("KMPJAX_CACHE", "off")
    assert cache.folder() is None


def test_every_built_in_family_has_a_key_of_its_own_and_the_users_has_none():
    key = lambda family: cache.name_of((family,), "", ())
    assert len(set(map(key, FAMILIES.values())) - {None}) == len(FAMILIES)
    assert key(kmp.Family(lambda eta: dist.Laplace(eta))) is None


@pytest.mark.brief
def test_one_family_of_the_users_never_gets_the_programs_of_another(folder):
    data = {"y": np.random.default_rng(0).normal(size=100)}
    for shift in (0, 3):
        family = kmp.Family(lambda eta, shift=shift: dist.Normal(eta + shift))
        model = kmp.gam("y ~ 1", data, family, algorithm="approximate")
        assert abs(model.draws["intercept"].mean() + shift - data["y"].mean()) < 0.05


def test_the_users_own_code_is_never_kept(folder):
    x = np.linspace(0, 1, 50)
    kernel = lambda u: 1 - u**4
    kernel.__module__ = None  # as for one that `exec` has made
    kmp.fit_conjugate(x, np.sin(40 * x), K=2, kernel=kernel)
    assert not list(folder.glob("*"))


def test_the_bar_says_that_it_is_compiling(folder, compiles, monkeypatch):
    monkeypatch.setattr(sys, "stderr", shown := io.StringIO())
    with Progress(True):
        compiles()
    assert "compiling" in shown.getvalue()
    monkeypatch.setattr(sys, "stderr", shown := io.StringIO())
    with Progress(True):
        compiles()
    assert "compiling" not in shown.getvalue()


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_programs_are_freed_before_the_memory_mappings_run_out(monkeypatch):
    def double(x):
        return 2 * x

    def halve(x):
        return x / 2

    fresh = functools.cache(programs.compiled.__wrapped__)  # so that other tests keep theirs
    monkeypatch.setattr(programs, "compiled", fresh)
    assert 0 < programs._share_of_mappings() < 1
    first = weakref.ref(fresh(double, 0))
    first()(np.ones(2))
    fresh(halve, 0)(np.ones(2))
    assert first() is not None
    monkeypatch.setattr(programs, "_share_of_mappings", lambda: 0.8)
    monkeypatch.setattr(programs, "_LOADS", iter([0]))
    assert fresh(halve, 0)(np.ones(3)).sum() == 1.5
    assert first() is None


def test_a_program_knows_its_memory_though_the_back_end_does_not_say(folder, monkeypatch):
    footprint = lambda order: Program(blend, 1, ()).footprint(order, *ARGUMENTS)
    compiled = footprint(0)
    monkeypatch.setattr(jax.stages.Compiled, "memory_analysis", lambda _: None)
    assert footprint(0) == compiled
    estimated = footprint(1)
    assert estimated.working > estimated.output == compiled.output == 2 * 6 * 4
