"""The `IndexPosterior` class, which `fit_index` returns."""

import dataclasses
import functools
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np

from kmpjax._warnings import ConvergenceWarning, warn
from kmpjax.data.arguments import check_derivative, check_level, one_of
from kmpjax.index.posterior import MONITORED, has_effect, sample, score
from kmpjax.index.problem import IndexProblem
from kmpjax.index.results import figures
from kmpjax.index.results.fitted import IndexFit, warn_if_beyond
from kmpjax.index.ridges import Ridges
from kmpjax.index.sieve import IndexFindings, Scores
from kmpjax.mcmc.diagnostics import Diagnostics
from kmpjax.results import bands
from kmpjax.results.bands import Band
from kmpjax.results.convergence import describe_chains, unconverged
from kmpjax.results.curves import CurveDraws, by_draw
from kmpjax.results.export import Export, check_possible, spread_rows
from kmpjax.results.tables import Coefficients, parameter_table
from kmpjax.results.text import Summary
from kmpjax.runtime import driver
from kmpjax.runtime.blocks import in_blocks
from kmpjax.runtime.progress import Progress


def curve_of(ridges: Ridges, x: np.ndarray, orders: tuple[int, ...] = ()) -> CurveDraws:
    """Return the draws of f, or of a derivative, at x on the scale of the unit cube."""
    at = functools.partial(ridges.curves, orders=orders)
    return CurveDraws(at, ridges.shape, x, bands.typical_points(ridges.problem.data))


class IndexPosterior(IndexFit, kind="index"):
    """Draws from the posterior of y = z'beta + f(x) + e, where f is a sum of ridges.

    Attributes:
        ridges: The chosen number of ridges, of which the strongest comes first.
        directions: The mean directions, (ridges, p), in the units of x. Each has length one, and
            its largest entry is positive.
        K: The number of cells along each index.
    """

    _title = "Posterior"

    def __init__(self, findings: IndexFindings) -> None:
        super().__init__(findings)
        self._criterion = self._problem.options.select.upper()

    @functools.cached_property
    def _scores(self) -> Scores:
        return self._findings.scores or {(self.ridges, self.K): score(self._ridges)}

    def at(self, K: int | None = None, ridges: int | None = None) -> "IndexPosterior":
        """Return the posterior for another candidate, which is run now. None keeps this one's."""
        count = self.ridges if ridges is None else ridges
        Ks = {own: value for (r, own), value in self._scores.items() if r == count}
        if not Ks or K not in (None, *Ks):
            raise ValueError(
                f"(ridges, K) must be one of the candidates {list(self._scores)}, not {count, K}."
            )
        options = dataclasses.replace(self._problem.options, K=(K or min(Ks, key=Ks.__getitem__),))
        with Progress("auto") as progress:
            plan = sample(IndexProblem(self._data, options, (count,)))
            posterior = IndexPosterior(driver.run(plan, options.route, progress))
        posterior._warn()
        return posterior

    @functools.cached_property
    def _parameters(self) -> dict[str, np.ndarray]:
        ridges = self._ridges
        return {
            "directions": self._problem.in_user_units(ridges.draws.directions),
            "beta": ridges.beta.reshape(*ridges.shape, ridges.beta.shape[1]).copy(),
            "sigma": ridges.sigma.reshape(ridges.shape).copy(),
        }

    @property
    def draws(self) -> Mapping[str, np.ndarray]:
        """The draws of `directions`, `beta` and `sigma`, each with leading axes (chains, draws).

        The ridges of every draw are matched to `directions`, in their order and their signs.
        """
        return MappingProxyType(self._parameters)

    @property
    def diagnostics(self) -> Diagnostics:
        """The worst R-hat and ESS over the fitted mean, sigma, beta and the matched directions.

        The direction of a ridge with no clear effect is left out, since no data could fix it.
        """
        return self._findings.convergence.diagnostics

    def _warn(self) -> None:
        super()._warn()
        if (convergence := self._findings.convergence).poor:
            detail = f" They are slowest for {MONITORED[int(convergence.slowest)]}."
            several = self.ridges > 1
            detail += " Several sets of directions may fit these data equally well." * several
            draws, dtype = self._ridges.shape[1], self._problem.options.dtype
            text = unconverged(convergence, draws, dtype, detail, ["use fewer ridges"] * several)
            warn(text, ConvergenceWarning)

    def _asked(self, x: Any, derivative: Any) -> CurveDraws:
        orders, x = check_derivative(derivative, self._data.p, 2), self._data.coding.new_x(x)
        warn_if_beyond(self._ridges, x)
        return curve_of(self._ridges, x, orders)

    def curves(self, x: Any, derivative: int | tuple[int, ...] = 0) -> np.ndarray:
        """Return draws of f at m points, with the intercept included: (chains, draws, m).

        `derivative` gives an order for each column of x, with a total of at most two.
        """
        return self._asked(x, derivative).values()

    def band(
        self,
        x: Any,
        level: float = 0.95,
        kind: str = "pointwise",
        derivative: int | tuple[int, ...] = 0,
    ) -> Band:
        """Return the posterior mean of f at x with a credible band, as `Posterior.band` does."""
        return self._asked(x, derivative).band(level, kind)

    def predict_interval(
        self, x: Any, z: Any = None, level: float = 0.95, weights: Any = None
    ) -> Band:
        """Return the posterior predictive mean and interval for new observations.

        The noise of a new observation has variance sigma**2 / weight.
        """
        level, (x, z, w), ridges = check_level(level), self._new_rows(x, z, weights), self._ridges

        def block(rows: slice) -> Band:
            sd = ridges.sigma / np.sqrt(w[rows, None])
            return bands.predictive(ridges.means(x[rows], z[rows]), sd, level)

        return Band(*self._by_block(block, x))

    def coefficients(self, level: float = 0.95) -> Coefficients:
        """Return the posterior mean, sd and central interval of each linear coefficient beta."""
        draws = zip(self._data.coding.names, self._ridges.beta.T, strict=True)
        return Coefficients.of(draws, check_level(level))

    def _entries(self, level: float) -> list[Coefficients]:
        names, draws = [v.name for v in self._data.coding.x], self._parameters["directions"]
        each = (zip(names, own, strict=True) for own in draws.transpose(2, 3, 0, 1))
        return [Coefficients.of(named, level) for named in each]

    def summary(self) -> Summary:
        """Return a string that gives the model, its convergence, the directions, beta and sigma."""
        idle = [
            f"Ridge {r + 1} has no clear effect, so its direction means little."
            + " Fewer ridges would do." * (self.ridges > 1)
            for r in np.flatnonzero(~has_effect(self._ridges))
        ]
        lines = [*self._headline(), describe_chains(self._ridges.shape, self.diagnostics), *idle]
        tables = [
            [(f"direction {r + 1}", *header[1:]), *rows]
            for r, (header, *rows) in enumerate(map(parameter_table, self._entries(0.95)))
        ]
        sigma = Coefficients.of([("sigma", self._ridges.sigma)], 0.95)
        return Summary.of(
            lines + self._remarks(), *tables, parameter_table(self.coefficients(), sigma)
        )

    def plot(self, ax: Any = None, level: float = 0.95, kind: str = "pointwise") -> Any:
        """Plot each ridge against its index, and then the directions with their intervals.

        It returns the array of axes. Any `ax` must hold one more than there are ridges.
        """
        level, kind = check_level(level), one_of("kind", kind, bands.KINDS)
        labels = "posterior mean", f"{100 * level:g}% {kind.replace('l2', 'L2')} band"
        band = lambda at, grid, u: CurveDraws(at, self._ridges.shape, grid, u).band(level, kind)
        directions = [Band(own.mean, own.lower, own.upper) for own in self._entries(level)]
        return figures.fit(ax, self._ridges, band, directions, labels)

    def plot_weights(self, ax: Any = None) -> Any:
        """Plot the mixture weights along the first index, and return the Matplotlib axes."""
        return figures.weights(ax, self._ridges)

    def to_arviz(self, latent: bool = False) -> Any:
        """Return the draws as ArviZ data, with the pointwise log likelihood of the fitted rows.

        The data hold the directions, sigma, beta, and f at seven rows. `latent` adds the
        coefficients of each ridge's latent spline, for standardised y.
        """
        data, ridges = self._data, self._ridges
        check_possible(data.n * ridges.size, "Use fewer draws.")
        rows, splines = (
            data.order[spread_rows(data.n)],
            ridges.draws.coefficients[..., : self.K + 3],
        )
        parameters = self._parameters | ({"splines": splines} if latent else {})
        return Export(
            parameters={name: a for name, a in parameters.items() if np.ptp(a, axis=(0, 1)).any()},
            dims={"directions": ["ridge", "column"], "splines": ["ridge", "spline"]},
            coords={"coefficient": data.coding.names, "column": [v.name for v in data.coding.x]},
            curve_name="f",
            curve=by_draw([ridges.curves(data.x[rows])], ridges.shape),
            curve_rows=rows,
            divergent=ridges.draws.divergent,
            y=data.y,
            log_likelihood=by_draw(
                in_blocks(ridges.log_likelihood, data.x, ridges.size), ridges.shape
            ),
        ).to_arviz()
