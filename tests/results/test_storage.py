import io
import json
import pickle
import shutil
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

import kmpjax as kmp
from tests import dense
from tests.fixtures.make import FRAME, MAKERS, WIDE, answers, run_experiment, run_study

pytestmark = pytest.mark.filterwarnings("ignore::kmpjax.KMPWarning")
VERSIONS = sorted(Path(__file__).parents[1].glob("fixtures/v*"))
COSTLY = {
    *("survival", "classes", "lags", "index", "sieve_index", "power"),
    "areas",
    "average",
    "additive",
    "series",
    "ordinal",
    "fixed",
}  # which compile programs of their own
SAVED = VERSIONS[0] / "conjugate.kmp"


@pytest.mark.parametrize(
    "kind",
    [pytest.param(k, marks=[pytest.mark.slow] * (k in COSTLY)) for k in MAKERS],
)
def test_round_trip_is_identical(kind, tmp_path):
    result = MAKERS[kind]()
    result.save(tmp_path / "result")
    loaded = kmp.load(tmp_path / "result")
    assert type(loaded) is type(result)
    assert repr(loaded) == repr(result)
    np.testing.assert_array_equal(answers(loaded), answers(result))
    np.testing.assert_array_equal(answers(pickle.loads(pickle.dumps(result))), answers(result))


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_every_released_format_still_opens(folder, tmp_path):
    expected = json.loads((folder / "expected.json").read_text())
    for kind, values in expected.items():
        np.testing.assert_allclose(answers(kmp.load(folder / f"{kind}.kmp")), values, 1e-9, 1e-9)
    resumed = run_study(shutil.copy(folder / "checkpoint.kmp", tmp_path))
    np.testing.assert_allclose(answers(resumed), expected["study"], 1e-12)
    if "experiment" in expected:
        resumed = run_experiment(shutil.copy(folder / "experiment_checkpoint.kmp", tmp_path))
        np.testing.assert_allclose(answers(resumed), expected["experiment"], 1e-12)


def test_a_study_that_version_1_left_half_done_resumes(tmp_path):
    resumed = run_study(shutil.copy(VERSIONS[0] / "interrupted.kmp", tmp_path))
    expected = json.loads((VERSIONS[0] / "expected.json").read_text())["study"]
    np.testing.assert_allclose(answers(resumed), expected, 1e-7)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickles_from_the_time_of_version_1_still_open(tmp_path):
    results = pickle.loads((VERSIONS[0] / "results.pickle").read_bytes())
    regressor, predictions = results.pop("regressor")
    np.testing.assert_allclose(regressor.predict(WIDE), predictions)
    for kind, values in json.loads((VERSIONS[0] / "expected.json").read_text()).items():
        np.testing.assert_allclose(answers(results[kind]), values, 1e-9, 1e-9)
        results[kind].save(tmp_path / kind)
        assert repr(kmp.load(tmp_path / kind)) == repr(results[kind])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickles_from_the_time_of_version_2_still_open():
    pickled, model = (
        pickle.loads((VERSIONS[1] / "results.pickle").read_bytes()),
        kmp.load(VERSIONS[1] / "additive.kmp"),
    )
    regressor, predictions = pickled["regressor"]
    np.testing.assert_allclose(regressor.predict(WIDE), predictions)
    custom, values, names = pickled["own family"]
    np.testing.assert_allclose(np.r_[answers(custom), custom.predict(FRAME, "sigma")], values, 1e-9)
    assert sorted(custom.draws) == names
    # That summary's R-hat had rounding break a tie between two of its 20 draws.
    changed = set(pickled["summary"].splitlines()) - set(model.summary().splitlines())
    assert changed == {"2 x 10 draws: R-hat 1.867, ESS 7, 0 divergences"}
    assert pickled["prior"] == kmp.Prior.paper()
    today = {
        "band": model.band(FRAME[:3]),
        "coefficients": model.coefficients(),
        "terms": model.terms(),
        "loo": model.loo(),
        "diagnostics": model.diagnostics,
    }
    for name, value in today.items():
        assert type(pickled[name]) is type(value)
        np.testing.assert_allclose(pickled[name][1], value[1], 1e-9)


@pytest.mark.slow
def test_a_loaded_fit_can_complete_another_candidate(tmp_path):
    post = kmp.fit(*dense.curve(60), K=[1, 5])
    post.save(tmp_path / "fit")
    np.testing.assert_array_equal(
        kmp.load(tmp_path / "fit").at(1).draws["xi"], post.at(1).draws["xi"]
    )


def test_a_custom_kernel_is_supplied_at_load(tmp_path):
    kernel = lambda u: (1 - u**2) ** 2
    post = kmp.fit_conjugate(*dense.curve(60), K=3, kernel=kernel)
    post.save(path := tmp_path / "fit")
    with pytest.raises(ValueError, match=r"load\(path, kernel="):
        kmp.load(path)
    with pytest.raises(ValueError, match="differs"):
        kmp.load(path, kernel=lambda u: 1 - u**2)
    assert kmp.load(path, kernel=kernel).predict([0.5]) == post.predict([0.5])


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("No space left on device")

    path = Path(shutil.copy(SAVED, tmp_path))
    result = kmp.load(path)
    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        result.save(path)
    assert path.read_bytes() == SAVED.read_bytes()
    assert list(tmp_path.iterdir()) == [path]


def altered(name, change, method=zipfile.ZIP_DEFLATED):
    out = io.BytesIO()
    with zipfile.ZipFile(SAVED) as old, zipfile.ZipFile(out, "w", method) as new:
        for member in old.namelist():
            if (
                content := change(old.read(member)) if member == name else old.read(member)
            ) is not None:
                new.writestr(member, content)
    return out.getvalue()


def written(write, *arguments):
    write(out := io.BytesIO(), *arguments)
    return out.getvalue()


HUGE = {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
FAULTS = {
    "cut": (lambda: SAVED.read_bytes()[:3000], "cut short"),
    "empty": (lambda: b"", "cut short"),
    "incomplete": (lambda: altered("data/y.npy", lambda _: None), "damaged"),
    "text": (lambda: b"x,y\n1,2\n", "not a kmpjax file"),
    "npz": (lambda: written(np.savez, np.ones(3)), "not a kmpjax file"),
    "newer": (
        lambda: altered("kmpjax.json", lambda b: b.replace(b'"version": 1', b'"version": 99')),
        "version 99.*Upgrade",
    ),
    "pickle": (
        lambda: altered("data/y.npy", lambda _: written(np.save, np.array([{}]))),
        "object data",
    ),
    "huge array": (
        lambda: altered(
            "data/y.npy", lambda _: written(np.lib.format.write_array_header_1_0, HUGE)
        ),
        "too large",
    ),
    "bzip2": (lambda: altered("kmpjax.json", bytes, zipfile.ZIP_BZIP2), "compressed by a method"),
    "huge member": (lambda: altered("data/y.npy", lambda _: bytes(2**27)), "too large"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_file_says_what_is_wrong(fault, tmp_path):
    content, message = FAULTS[fault]
    (path := tmp_path / "file").write_bytes(content())
    with pytest.raises(ValueError, match=message):
        kmp.load(path)


def test_a_member_that_understates_its_size_is_refused_in_bounded_memory(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "file", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("kmpjax.json", bytes(2**25))
        archive.infolist()[0].file_size = 100
    tracemalloc.start()
    with pytest.raises(ValueError, match="damaged"):
        kmp.load(path)
    peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
    assert peak < 2**22


def test_batches_and_studies_give_frames():
    batch, study = (kmp.load(VERSIONS[0] / f"{kind}.kmp") for kind in ("batch", "study"))
    np.testing.assert_array_equal(
        batch.to_frame()[["lower", "ok"]].T.astype(float), [batch.lower[:, 0], batch.ok]
    )
    means = study.to_frame().mean()
    assert (means["mse"], means["l2 width"]) == pytest.approx(
        [study.measures[m][0] for m in ("MSE", "l2 width")]
    )
