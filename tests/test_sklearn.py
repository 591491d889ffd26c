import io

import joblib
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import kmpjax as kmp
from kmpjax.sklearn import KMPRegressor
from tests import dense

pytestmark = pytest.mark.filterwarnings("ignore::kmpjax.KMPWarning")
x, Y, z = dense.curve(120, q=2)
FRAME = pd.DataFrame({"dose": z[:, 0], "age": x, "sex": np.where(z[:, 1] > 0, "f", "m")})
ARRAY = np.column_stack([x, z])

EXPECTED_FAILURES = {
    "check_sample_weight_equivalence_on_dense_data": "A weight is a precision, not a count.",
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "options",
    [{"method": "conjugate"}, {"method": "posterior", "K": 2, "draws": 50}],
    ids=["conjugate", "posterior"],
)
def test_check_estimator(options):
    """The checks use up to 10 columns, and x can have 3, so all but the first are linear."""
    results = check_estimator(
        KMPRegressor(linear=slice(1, None), **options),
        expected_failed_checks=EXPECTED_FAILURES,
        on_fail=None,
    )
    assert {
        r["check_name"]: str(r["exception"])[:300] for r in results if r["status"] == "failed"
    } == {}
    assert sum(r["status"] == "passed" for r in results) > 40


def test_equals_fit_and_survives_clone_and_joblib():
    weights = np.linspace(1, 2, 120)
    model = clone(KMPRegressor(linear=["dose", "sex"], K=3, draws=100)).fit(FRAME, Y, weights)
    post = kmp.fit(x, Y, FRAME[["dose", "sex"]], weights=weights, K=3, draws=100)
    joblib.dump(model, file := io.BytesIO())
    mean, sd = joblib.load(io.BytesIO(file.getvalue())).predict(FRAME, return_std=True)
    np.testing.assert_array_equal(mean, post.predict(x, FRAME))
    coded = np.column_stack([z[:, 0], z[:, 1] <= 0])
    np.testing.assert_allclose(sd, (post.curves(x) + post.draws["beta"] @ coded.T).std((0, 1)))


@pytest.mark.parametrize("method", ["conjugate", "sieve"])
def test_pipelines_and_model_selection(method):
    pipeline = make_pipeline(StandardScaler(), KMPRegressor(method, linear=[1, 2], K=[2, 3]))
    assert cross_val_score(pipeline, ARRAY, Y, cv=3).min() > 0.95
    search = GridSearchCV(pipeline, {"kmpregressor__K": [[1], [2, 3]]}, cv=3).fit(ARRAY, Y)
    assert search.best_params_ == {"kmpregressor__K": [2, 3]}


def test_an_unknown_linear_column_is_named():
    with pytest.raises(ValueError, match="linear names 'height'"):
        KMPRegressor(linear="height").fit(FRAME, Y)


@pytest.mark.parametrize("frame", [pd.DataFrame, pa.table])
def test_columns_are_matched_by_name(frame):
    columns = {"age": x, "dose": z[:, 0], "load": z[:, 1]}
    model = KMPRegressor("conjugate", linear=["dose", "load"], K=3).fit(frame(columns), Y)
    swapped = frame(dict(reversed(columns.items())))
    np.testing.assert_array_equal(model.predict(swapped), model.predict(frame(columns)))
    with pytest.raises(ValueError, match="load"):
        model.predict(frame({"age": x, "dose": z[:, 0], "other": z[:, 1]}))


def test_a_failed_fit_leaves_it_unfitted():
    fitted = KMPRegressor("conjugate", linear=[1, 2], K=3).fit(ARRAY, Y)
    for model in (clone(fitted), fitted):
        with pytest.raises(ValueError, match="constant"):
            model.fit(0 * ARRAY, Y)
        with pytest.raises(NotFittedError):
            model.predict(ARRAY)
