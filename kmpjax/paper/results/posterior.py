"""The `Posterior` class, which `fit` returns."""

import functools
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from kmpjax.data.arguments import check_derivative, check_level, one_of
from kmpjax.mcmc.diagnostics import Diagnostics
from kmpjax.mcmc.stopping import Convergence
from kmpjax.model.basis import mixture_weights
from kmpjax.model.kernels import Profile
from kmpjax.paper.posterior.priors import family_of
from kmpjax.paper.posterior.search import Search, complete
from kmpjax.paper.problem.problem import Problem
from kmpjax.paper.results import export, figures, fit_warnings, misfit, schema
from kmpjax.paper.results.ensemble import Ensemble, warn_if_far
from kmpjax.paper.results.text import choice, model
from kmpjax.results import bands
from kmpjax.results.bands import Band
from kmpjax.results.convergence import describe_chains
from kmpjax.results.curves import CurveDraws
from kmpjax.results.result import Result
from kmpjax.results.storage import Arrays, Fields
from kmpjax.results.tables import Coefficients, parameter_table
from kmpjax.results.text import Grid, Summary
from kmpjax.runtime import devices, driver
from kmpjax.runtime.progress import Progress

_MOST_DERIVATIVE = 4  # each order doubles the size of the program


class Posterior(Result, kind="posterior"):
    """Draws from the posterior of a curve f(x), or of a partial linear model z'beta + eta(x).

    Attributes:
        K: The chosen number of cells along each axis. With `select="average"` it is the most
            probable K, and by default in `fit_conjugate` the finest. Every result then averages
            over K, `draws["K"]` is each draw's K, and `mu` and `xi` are padded with zeros to the
            largest K.
    """

    def __init__(self, problem: Problem, search: Search, K: int | None = None) -> None:
        self._problem, self._search = problem, search
        self._data, self._options = problem.data, problem.options
        self.K: int = K or search.best
        self._ensemble = self._mix()

    def _mix(self) -> Ensemble:
        return Ensemble(self._data.coding, self._options, [self._search.finished[self.K].sample])

    @property
    def K_probabilities(self) -> dict[int, float]:
        """The posterior probability of each candidate K, from a fit with `select="average"`."""
        raise AttributeError('K_probabilities needs a fit with select="average".')

    @property
    def scores(self) -> dict[int, float]:
        """The value of the selection criterion for each candidate K. Lower is better."""
        offset = 2 * self._data.log_jacobian
        return {K: score.value - offset for K, score in self._search.scores.items()}

    def at(self, K: int) -> "Posterior":
        """Return the posterior for candidate K. If the search dropped it early, it is run now."""
        Ks = list(self._search.scores)
        if K not in Ks:
            raise ValueError(f"K must be one of the candidates {Ks}, not {K!r}.")
        posterior = self._other(int(K))
        posterior._warn()
        return posterior

    def _other(self, K: int) -> "Posterior":
        with Progress("auto") as progress:
            plan = complete(self._problem, self._search, K)
            self._search.finished[K] = driver.run(plan, self._options.route, progress)
        return Posterior(self._problem, self._search, K)

    @property
    def draws(self) -> Mapping[str, np.ndarray]:
        """The posterior draws by parameter name, each with leading axes (chains, draws).

        `sigma` and `beta` are in the user's units. `mu`, `h` and `xi` are on the unit cube, and
        `kmp.evaluate` turns them into the draws of `curves`.
        """
        return MappingProxyType(self._parameters)

    @functools.cached_property
    def _parameters(self) -> dict[str, np.ndarray]:
        return self._ensemble.parameters()

    @functools.cached_property
    def _convergence(self) -> Convergence:
        return self._search.convergence(self._problem, [self.K])

    @property
    def diagnostics(self) -> Diagnostics:
        """The worst R-hat and ESS over f on a grid, sigma and beta, and the divergence count."""
        return self._convergence.diagnostics

    def _warn(self) -> None:
        crowded = misfit.on_crowding(self._data, max(self.scores))
        if not (crowded or misfit.on_prior(self._problem, self._ensemble, self.K)):
            misfit.on_basis(self._problem, self._ensemble, self.K)
        fit_warnings.on_convergence(self._convergence, self._ensemble)
        fit_warnings.on_compression(self._search.finished[self.K].error or 0.0)
        if self._options.select == "loo":
            fit_warnings.on_pareto(self._search.scores[self.K].pareto_k, self._ensemble.size)

    def predict(self, x: Any, z: Any = None) -> np.ndarray:
        """Return the posterior mean of f(x), or of z'beta + eta(x), at m points: (m,)."""
        x, z, _ = self._data.coding.new_rows(x, z)
        warn_if_far(x, self._data.x)
        return self._mean(x, z)

    def _mean(self, x: np.ndarray, z: np.ndarray) -> np.ndarray:
        return self._ensemble.predict(x, z)

    def _curve(self, x: np.ndarray, orders: tuple[int, ...] | None = None) -> CurveDraws:
        """Return the draws of f or eta, or of a derivative, at x on the scale of the unit cube."""
        at = functools.partial(self._ensemble.curves, orders=orders)
        return CurveDraws(at, self._ensemble.shape, x, bands.typical_points(self._data))

    def _asked(self, x: Any, derivative: Any) -> CurveDraws:
        orders = check_derivative(derivative, self._data.p, _MOST_DERIVATIVE)
        x = self._data.coding.new_x(x)
        warn_if_far(x, self._data.x)
        return self._curve(x, orders)

    def _sd(self, x: Any, z: Any) -> np.ndarray:
        """Return the posterior sd of f(x), or of z'beta + eta(x), at m points: (m,)."""
        x, z, _ = self._data.coding.new_rows(x, z)
        at, rows = (lambda rows: self._ensemble.means(x[rows], z[rows])), np.arange(len(x))
        return CurveDraws(at, self._ensemble.shape, rows, rows).sd()

    def curves(self, x: Any, derivative: int | tuple[int, ...] = 0) -> np.ndarray:
        """Return draws of f or eta at m points, with the intercept included: (chains, draws, m).

        `derivative` is the order of a derivative. For p > 1, it gives an order for each column of
        x.
        """
        return self._asked(x, derivative).values()

    def band(
        self,
        x: Any,
        level: float = 0.95,
        kind: str = "pointwise",
        derivative: int | tuple[int, ...] = 0,
    ) -> Band:
        """Return the posterior mean of f or eta at x, with a credible band.

        Args:
            x: The points.
            level: The posterior probability of the band.
            kind: "pointwise" holds at each point alone, and "simultaneous" at all the given
                points at once. "l2" is the envelope of the paper's L2 credible set.
            derivative: The order of the derivative, as in `curves`.
        """
        return self._asked(x, derivative).band(level, kind)

    def predict_interval(
        self, x: Any, z: Any = None, level: float = 0.95, weights: Any = None
    ) -> Band:
        """Return the posterior predictive mean and interval for new observations.

        The noise of a new observation has variance sigma**2 / weight.
        """
        level = check_level(level)
        x, z, w = self._data.coding.new_rows(x, z, weights)
        warn_if_far(x, self._data.x)
        block = lambda rows: self._predictive(x[rows], z[rows], w[rows], level)
        return Band(*np.concatenate(list(self._ensemble.in_blocks(block, x)), axis=-1))

    def _predictive(self, x: np.ndarray, z: np.ndarray, w: np.ndarray, level: float) -> Band:
        sd = self._ensemble.sigma / np.sqrt(w)[:, None]
        return bands.predictive(self._ensemble.means(x, z), sd, level)

    def coefficients(self, level: float = 0.95) -> Coefficients:
        """Return the posterior mean, sd and central interval of each linear coefficient beta."""
        draws = zip(self._data.coding.names, self._ensemble.beta.T, strict=True)
        return Coefficients.of(draws, check_level(level))

    def _choice(self) -> str:
        if self.K != self._search.best:
            return f"K = {self.K}"
        text = choice(self.K, self._search.scores, self._criterion)
        return text + family_of(self._options).label

    def _method(self) -> str:
        finished = self._search.finished[self.K]
        sampler = "tempered" if finished.tempered else self._options.sampler.name
        chains = describe_chains(self._ensemble.shape, self.diagnostics, finished.subchain_draws)
        return f"{sampler} sampler, {chains}"

    def _tables(self) -> list[Grid]:
        sigma = Coefficients.of([("sigma", self._ensemble.sigma)], 0.95)
        return [parameter_table(self.coefficients(), sigma)]

    def summary(self) -> Summary:
        """Return a string that gives the model, its convergence, and a table of beta and sigma."""
        lines = [f"Posterior of {model(self._problem)}", self._choice(), self._method()]
        return Summary.of(lines + misfit.remarks(self._data, self._ensemble), *self._tables())

    def plot(self, ax: Any = None, level: float = 0.95, kind: str = "pointwise") -> Any:
        """Plot the data, the posterior mean and the band, and return the Matplotlib axes.

        If the model has z, the points are partial residuals. For p = 2 there are two axes: maps of
        the mean and of the band's width.
        """
        level, kind = check_level(level), one_of("kind", kind, bands.KINDS)
        labels = "posterior mean", f"{100 * level:g}% {kind.replace('l2', 'L2')} band"
        band = lambda x: self._curve(x).band(level, kind)
        return figures.fit(ax, self._data, self.coefficients().mean, band, labels)

    def plot_scores(self, ax: Any = None) -> Any:
        """Plot the selection criterion against K, and return the Matplotlib axes."""
        return figures.scores(ax, self.scores, self.K, self._criterion)

    @property
    def _criterion(self) -> str:
        select = self._options.select
        return "-2 log P(K, y)" if select == "average" else select.upper()

    def plot_weights(self, ax: Any = None) -> Any:
        """Plot the mixture weights at the posterior means of mu and h, and return the axes."""
        if self._data.p > 1:
            raise ValueError("plot_weights needs one column of x.")
        sample = self._search.finished[self.K].sample
        mu = (np.arange(self.K) + 0.5 + sample.shift.mean((0, 1))[:, 0]) / self.K
        kernel = self._options.kernel
        x, h = np.linspace(0, 1, 512), sample.width.mean() / self.K
        with devices.settings(self._options.dtype):
            values = np.asarray(mixture_weights(x, mu, h, kernel.custom or kernel.name))
        return figures.weights(ax, self._data.coding, values)

    def to_arviz(self, latent: bool = False) -> Any:
        """Return the draws as ArviZ data, with the pointwise log likelihood of the fitted rows.

        The data hold sigma, beta, h, and f or eta at seven rows spread along x. `latent` adds mu
        and xi.
        """
        return export.to_arviz(self._data, self._ensemble, self._parameters, latent)

    @property
    def _custom_code(self) -> Profile | None:
        return self._options.kernel.custom

    def _pack(self) -> tuple[Fields, Arrays]:
        fields, arrays = schema.pack_problem(self._problem)
        more_fields, samples = schema.pack_search(self._search)
        return fields | more_fields | {"K": self.K}, {**arrays, **samples}

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, code: Any) -> Self:
        problem = schema.unpack_problem(fields, arrays, code)
        return cls(problem, schema.unpack_search(fields, arrays), fields["K"])
