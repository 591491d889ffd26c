import re
from pathlib import Path

import numpy as np
import pytest
from statsmodels.nonparametric.kernel_regression import KernelReg

from experiments import config, data
from experiments.__main__ import main
from experiments.peers import smoothers
from experiments.studies import accuracy
from tests import dense

CONFIGS = sorted(Path(__file__).parents[2].glob("configs/*.toml"))
QUICK = {"curves"}  # the others compile programs of their own
TEXT = (CONFIGS[0].parent / "wage.toml").read_text()


@pytest.mark.filterwarnings("ignore::kmpjax.KMPWarning")
@pytest.mark.parametrize(
    "path",
    [pytest.param(p, id=p.stem, marks=[pytest.mark.slow] * (p.stem not in QUICK)) for p in CONFIGS],
)
def test_every_config_runs(path, tmp_path):
    main([str(path), "--quick", "--output", str(tmp_path)])
    tables = "".join(table.read_text() for table in tmp_path.glob("*.md"))
    assert re.search(r"\| -?\d", tables)
    assert not re.search(r"\bnan\b", tables)


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_every_config_is_valid_and_has_a_quick_form(path):
    assert config.load(path, True)[1] != config.load(path, False)[1]


def test_a_config_in_another_encoding_is_refused_by_name(tmp_path):
    (path := tmp_path / "copy.toml").write_text(TEXT, "utf-16")
    with pytest.raises(config.ConfigError, match="Save it as UTF-8"):
        config.load(path, False)


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\n"), ("utf-8", "\r\n")])
def test_a_config_saved_on_windows_is_the_same(encoding, newline, tmp_path):
    (path := tmp_path / "copy.toml").write_text(TEXT, encoding, newline=newline)
    assert config.load(path, False) == config.load(CONFIGS[0].parent / "wage.toml", False)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("splits = 2", "split = 2", "unknown key 'split'"),
        ("seed = 0", "", "'seed' is missing"),
        ("draws = 1000", 'draws = "many"', "'draws' must be an integer"),
        ('"gibbs"', '"nuts"', "'sampler' must be one of"),
        ('"wage"', '"wages"', "'experiment' must be one of"),
        ("seed = 0", "seed 0", "line 3"),
    ],
)
def test_a_config_error_names_the_file_and_the_key(old, new, message, tmp_path):
    (path := tmp_path / "mine.toml").write_text(TEXT.replace(old, new))
    with pytest.raises(SystemExit, match=rf"mine\.toml: .*{message}"):
        main([str(path)])


def test_volterra_equals_its_series():
    x, s = np.linspace(0, 1, 37), np.arange(1, 10_001)
    series = np.sqrt(2) * np.cos((s - 0.5) * np.pi * x[:, None]) @ (s**-1.5 * np.sin(s))
    np.testing.assert_allclose(data.volterra(x), series, atol=1e-6)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_local_linear_smoother_is_that_of_statsmodels():
    (x, y), new = dense.curve(80), np.linspace(0, 1, 9)
    expected = KernelReg(y, x, "c", "ll", bw=[0.07]).fit(new)[0]
    np.testing.assert_allclose(smoothers.smoother_matrix(x, new, 0.07) @ y, expected, atol=1e-8)


@pytest.mark.parametrize("source", accuracy.REAL, ids=lambda source: source[1])
def test_each_real_data_set_suits_a_basis_of_forty(source):
    x, y = accuracy.read(*source)
    assert np.isfinite(y).all()
    assert len(np.unique(x)) > 1.5 * 40
