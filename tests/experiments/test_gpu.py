"""The check for accelerators, on simulated devices, and the count of a GPU's launches."""

import json
import os

import numpy as np
import pytest

from experiments.gpu import check
from experiments.gpu.agreement import gaps
from experiments.gpu.cases import cases
from experiments.gpu.hlo import Module

# Every process of the check imports this first. Its vectorised bands are 10% too narrow.
PLANTED = """
import sys
if "vmap" in sys.orig_argv[-1]:
    from kmpjax.results import bands
    right = bands.pointwise
    bands.pointwise = lambda f, level: right(0.9 * f + 0.1 * f.mean(-1, keepdims=True), level)
"""


def run(tmp_path, *arguments):
    """The report, and what the check said as it failed."""
    path, message = tmp_path / "report.json", None
    try:
        check.main([*arguments, "--cpu", "--small", "--output", str(path)])
    except SystemExit as end:
        message = end.code
    return json.loads(path.read_text())["cases"], message


def test_an_unknown_case_and_a_lone_cpu_are_refused(capsys, monkeypatch):
    with pytest.raises(SystemExit):
        check.main(["protocl", "--cpu"])
    assert "no case 'protocl'" in capsys.readouterr().err
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    with pytest.raises(SystemExit, match="no accelerator"):
        check.main(["conjugate"])


def test_a_check_that_runs_out_of_time_does_not_pass(tmp_path):
    report, message = run(tmp_path, "--budget", "2")
    assert "nothing was checked" in message
    assert {case["verdict"] for case in report.values()} == {"not finished"}


def posteriors(seed, pairs=4):
    """Fits of 400 independent draws, whose band has five independent stretches."""
    draws = np.random.default_rng(seed).normal(size=(400, pairs, 5))
    width = np.ptp(np.quantile(draws, [0.025, 0.975], axis=0), axis=0)
    table = {"mean": draws.mean(0), "width/pointwise": width, "width/simultaneous": width}
    return table | {"K": np.full(pairs, 3), "converged": np.ones(pairs, bool)}


@pytest.mark.parametrize(
    ("fault", "least", "most"),
    [
        (lambda t: {}, 0, 1),
        (lambda t: {"width/pointwise": 0.9 * t["width/pointwise"]}, 95, 100),
        (lambda t: {"mean": t["mean"] + 0.25}, 95, 100),
        (lambda t: {"mean": t["mean"] + [[0.7], [0], [0], [0]]}, 95, 100),
        (lambda t: {"mean": t["mean"] * [[np.nan], [1], [1], [1]]}, 100, 100),
        (lambda t: {"converged": np.arange(4) < 2}, 100, 100),
        (lambda t: {"K": t["K"] + 1}, 100, 100),
    ],
    ids=["none", "narrow", "biased", "one wrong", "failed", "unconverged", "another K"],
)
def test_faults_fail_and_monte_carlo_error_does_not(fault, least, most):
    def fails(seed):
        ours, theirs = posteriors([seed, 0]), posteriors([seed, 1])
        return not all(gap.holds for gap in gaps(ours | fault(ours), theirs, "converged"))

    assert least <= sum(map(fails, range(100))) <= most


def test_a_solver_that_loops_counts_for_each_matrix():
    call = '  %{0} = {1} custom-call(%a), custom_call_target="cusolver_{0}_ffi"'.format
    lines = [
        "ENTRY %main (a: f32[64,144,24]) -> f32[64,144,24] {",
        "  %a = f32[64,144,24]{1,2,0} parameter(0)",
        call("geqrf", "(f32[64,144,24]{1,2,0}, f32[64,24]{1,0})"),
        call("orgqr", "f32[64,144,24]{1,2,0}"),
    ]
    cost = Module("\n".join(lines)).cost()
    assert (cost["launches"], cost["serial calls"]) == (65, 64)


@pytest.mark.slow
@pytest.mark.parametrize("case", cases(small=True))
def test_each_case_passes(case, tmp_path):
    report, message = run(tmp_path, case, "--budget", "1800")
    assert message is None
    assert min(report[case]["vmap"]["seconds"].values()) >= 0


@pytest.mark.slow
def test_bands_that_are_a_tenth_too_narrow_under_vmap_fail(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(PLANTED)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), os.getcwd()]))
    report, message = run(tmp_path, "adaptive")
    assert "FAILED: adaptive" in message
    over = [name for name, gap in report["adaptive"]["gaps"].items() if gap["value"] > gap["limit"]]
    assert over == ["log ratio of pointwise widths, on average"]


@pytest.mark.slow
def test_a_trace_is_written(tmp_path):
    """The case is a light one. On a CPU, the trace of a sampler takes about 10 GiB."""
    _, message = run(tmp_path, "conjugate", "--trace", str(tmp_path / "trace"))
    assert message is None
    assert list((tmp_path / "trace").rglob("*.xplane.pb"))
