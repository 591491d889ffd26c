"""What the engine offers to terms, families and algorithms that it does not have yet."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kmpjax as kmp
from kmpjax.additive.draws.report import AlgorithmReport
from kmpjax.additive.draws.sample import PlainDraws, PredictorDraw, in_user_units
from kmpjax.additive.results.fitted import Fitted
from kmpjax.families.base import FAMILIES, AbstractFamily
from kmpjax.families.coding import ResponseCoding
from kmpjax.families.parameters import IDENTITY, LOG, Parameter
from kmpjax.formula.frame import Covariate
from kmpjax.formula.syntax import Special
from kmpjax.mcmc.diagnostics import Diagnostics
from kmpjax.mcmc.surrogate import DenseEquations
from kmpjax.terms.base import KINDS, Report, Term
from kmpjax.terms.rows import SparseRows
from tests.additive import cases, dense

pytestmark = pytest.mark.brief


@pytest.mark.parametrize("stable", [False, True])
@pytest.mark.parametrize("term", ["mrf(site)", "(1 + a | site)"])
def test_a_terms_evidence_is_that_of_its_dense_covariance(term, stable, x64):
    model = dense.host_model(f"y ~ {term}", cases.data(40), neighbours={"site": cases.GRAPH})
    (part,), y = model.design.matrices[0].parts.values(), model.response.rows.y
    prior, X, constants = part.prior, part.rows.matrix.toarray(), part.constants(0.7, None)

    def exact(position):
        root = dense.effects_root(prior, constants, position)
        spread = X @ jnp.kron(root, np.eye(prior.size // len(root)))
        covariance = np.eye(len(y)) + spread @ spread.T
        return (
            jax.scipy.stats.multivariate_normal.logpdf(y, 0 * y, covariance)
            - position @ position / 2
        )

    @jax.jit
    def ours(position):
        columns = jnp.hstack([X.T, 1e-6 * np.eye(prior.size)])  # a level may have no rows
        equations = DenseEquations(columns, jnp.pad(y, (0, prior.size)))
        seen = prior.observe(constants, equations, jnp.zeros(prior.size), stable)
        return prior.log_posterior(constants, seen, position, stable)

    first, second = np.random.default_rng(1).normal(size=(2, prior.coordinates))
    (a, slope), (b, _) = map(jax.jit(jax.value_and_grad(exact)), (first, second))
    np.testing.assert_allclose(ours(first).log_density - ours(second).log_density, a - b, atol=1e-5)
    np.testing.assert_allclose(ours(first).gradient, slope, atol=1e-5)


def test_a_result_is_made_of_plain_draws_and_a_report(tmp_path, monkeypatch):
    """The draws are from the pilot's normal distribution, which is that of least squares."""
    data = cases.data(200)
    model = dense.host_model("y ~ a + b", data)
    spread = model.pilot.spreads[0]
    normal = np.random.default_rng(0).normal(size=(1, 4000, len(spread)))
    draws = PredictorDraw(model.pilot.coefficients[0] + normal @ spread, ())
    auxiliary = np.broadcast_to(model.pilot.auxiliary, (1, 4000, 1))
    sample = in_user_units(model, PlainDraws((draws,), auxiliary, np.zeros((1, 4000), bool)))
    report = AlgorithmReport("pilot", "float64", Diagnostics(1.0, 4000.0, 0), "my own line", None)
    kmp.AdditivePosterior(Fitted.of(model.design.data, sample, report)).save(tmp_path / "fit")

    monkeypatch.setattr("kmpjax.additive.results.files.diagnose", None)
    result = kmp.load(tmp_path / "fit")
    X = np.c_[np.ones(200), data.a, data.b]
    beta, (squares,), *_ = np.linalg.lstsq(X, data.y)
    errors = np.sqrt(np.diagonal(np.linalg.inv(X.T @ X)) * squares / 197)[1:]
    assert (abs(result.coefficients().mean - beta[1:]) < 4 * errors / 4000**0.5).all()
    np.testing.assert_allclose(result.coefficients().sd, errors, 4 / 8000**0.5)
    assert "my own line" in result.summary()


@dataclass(frozen=True)
class _Softmax(AbstractFamily):
    name = "softmax"
    classes: int = 2

    @property
    def arguments(self):
        others = (
            Parameter(f"class {k}", IDENTITY, follows_mean=True) for k in range(2, self.classes)
        )
        return Parameter("mean", IDENTITY), *others

    def suited_to(self, response, rows, modelled):
        return self.changed(classes=int(rows.y.max()) + 1)

    def log_likelihood(self, rows, eta, *others):
        logits = jax.nn.log_softmax(jnp.stack([0 * eta, eta, *others]), 0)
        return sum((rows.y == k) * row for k, row in enumerate(logits))

    def distribution(self, rows, eta, *others):
        raise NotImplementedError


def test_a_family_can_have_a_predictor_for_each_level_of_its_response(monkeypatch):
    """With one binary covariate, each class's coefficient is a log odds ratio of the table."""
    monkeypatch.setitem(FAMILIES, "softmax", _Softmax())
    table = np.array([[90, 60, 30], [30, 60, 120]])
    g, y = np.indices(table.shape).reshape(2, -1).repeat(table.ravel(), 1)
    model = dense.host_model("y ~ g", {"g": g, "y": y}, "softmax")
    pairs = zip(model.design.matrices, model.pilot.coefficients, strict=True)
    slopes = [matrix.linear.in_user_units(at)[1]["g"][0] for matrix, at in pairs]
    assert model.design.data.names == ("", "class 2")
    np.testing.assert_allclose(slopes, np.log([3, 12]), atol=0.1)


class _Timed(ResponseCoding):
    left_side = "Timed"


@dataclass(frozen=True)
class _Exponential(AbstractFamily, coding=_Timed):
    name, arguments = "exponential", (Parameter("rate", LOG),)

    def log_likelihood(self, rows, eta, *others):
        return rows.beside[0] * eta - rows.y * jnp.exp(eta)

    def log_density(self, rows, eta, *others):
        return rows.beside[0] * eta - rows.y * np.exp(eta)

    def distribution(self, rows, eta, *others):
        return stats.expon(scale=np.exp(-eta))


@dataclass(frozen=True)
class _Total(Term):
    """One coefficient for the sum of some columns."""

    kind, example, functions, name, size = "total", "total(a, b)", ("total",), "total", 1
    fixed_names, plot = ("total",), None
    history: Covariate

    @classmethod
    def identity(cls, syntax):
        return (isinstance(syntax, Special) and syntax.function == "total") or None

    @classmethod
    def expand(cls, written, scope):
        return [cls(scope.use(Covariate.stacked(s.arguments, s.text))) for s in written]

    covariates = property(lambda self: (self.history,))

    def fixed_columns(self, values):
        return values[self.history].sum(1, keepdims=True)

    def rows(self, values):
        return SparseRows.full(self.fixed_columns(values))

    def report(self, draws):
        return Report([("total", draws["coefficients"][..., 0])])

    def pack(self, number):
        return {"history": number(self.history)}

    @classmethod
    def unpack(cls, fields, covariates):
        return cls(covariates[fields["history"]])


def test_further_response_columns_and_stacked_covariates_are_fitted_and_saved(
    monkeypatch, tmp_path
):
    """The rate in each of two groups is its events over its time at risk."""
    monkeypatch.setitem(FAMILIES, "exponential", _Exponential())
    monkeypatch.setitem(KINDS, "total", _Total)
    rng, g = np.random.default_rng(0), np.arange(128) % 2
    a, t = rng.normal(size=128), rng.exponential(np.exp(-g))
    data = {"a": a, "b": g - a, "t": t.clip(0, 1), "event": t < 1}
    kmp.gam("Timed(t, event) ~ total(a, b)", data, "exponential").save(tmp_path / "fit")
    model, rates = kmp.load(tmp_path / "fit"), np.bincount(g, t < 1) / np.bincount(g, data["t"])
    new = {"a": [5, 0.5], "b": [-5, 0.5], "t": [1, 1], "event": [False, False]}
    np.testing.assert_allclose(model.predict(new), rates, 0.04)
    np.testing.assert_allclose(model.log_density(new), -rates, 0.06)
    slopes = model.predict(new, "link", derivative=1, along="a")
    np.testing.assert_allclose(slopes, model.coefficients().mean[0])
    assert "total" in model.summary()
    with pytest.raises(ValueError, match="poisson family cannot have Timed"):
        kmp.gam("Timed(t, event) ~ a", data, "poisson")
