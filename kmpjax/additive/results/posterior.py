"""The posterior of an additive model."""

import functools
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, Self

import numpy as np

from kmpjax._warnings import SelectionWarning, warn
from kmpjax.additive.results import curves, files, plots, summary, tables
from kmpjax.additive.results.fitted import Fitted
from kmpjax.additive.results.tables import Loo, Terms
from kmpjax.data import limits
from kmpjax.data.arguments import check_level, one_of
from kmpjax.families.custom import Family
from kmpjax.mcmc.diagnostics import Diagnostics
from kmpjax.paper.posterior.criteria import psis_loo
from kmpjax.paper.problem.options import Options
from kmpjax.paper.results.posterior import Coefficients
from kmpjax.results import bands, export
from kmpjax.results.bands import Band, BandRequest
from kmpjax.results.result import Result
from kmpjax.results.storage import Arrays, Fields
from kmpjax.results.text import Summary
from kmpjax.terms.linear import Random

_TYPICAL = 512  # rows that stand for the law of the covariates in the L2 norm
_INTERVAL_DRAWS = 400  # in a mixture whose distribution function is costly
_POINTS = 7  # rows at which ArviZ gets the predictor


class AdditivePosterior(Result, kind="additive"):
    """Draws from the posterior of an additive model.

    Wherever a method takes `data`, that is a frame or a dictionary with the columns needed, and
    None is the rows that were fitted.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._evaluator = fitted, fitted.evaluator

    @property
    def draws(self) -> Mapping[str, np.ndarray]:
        """The draws in the user's units, each led by (chains, draws).

        They are `intercept`, `beta`, the family's parameters, `sd(g)` for each `(1 | g)`, and under
        each other term's name its coefficients.
        """
        return MappingProxyType(self._draws)

    @functools.cached_property
    def _draws(self) -> dict[str, np.ndarray]:
        return tables.all_draws(self._fitted)

    @property
    def diagnostics(self) -> Diagnostics:
        """The worst R-hat and the least ESS over every term and parameter; and divergences."""
        return self._fitted.convergence[0]

    def _by_draw(self, blocks: Any) -> np.ndarray:
        values = np.concatenate([block.T for block in blocks], axis=1)
        return values.reshape(*self._evaluator.shape, values.shape[1])

    def predict(self, data: Any = None, scale: str = "response") -> np.ndarray:
        """The posterior mean: (m,).

        Args:
            data: The rows.
            scale: "response" for the mean of y, which for "binomial" is a probability; "link" for
                the predictor; or "sigma".
        """
        curve = curves.requested(self._fitted, scale)
        at, evaluator = curve.read(data), self._evaluator.mean if curve.linear else self._evaluator
        block = lambda rows: curve.draws(evaluator, at.take(rows)).mean(1)
        return np.concatenate(list(evaluator.in_blocks(block, at.size)))

    def _sd(self, data: Any) -> np.ndarray:
        curve = curves.requested(self._fitted, "response")
        at = curve.read(data)
        block = lambda rows: curve.draws(self._evaluator, at.take(rows)).std(1)
        return np.concatenate(list(self._evaluator.in_blocks(block, at.size)))

    def curves(
        self,
        data: Any = None,
        scale: str = "response",
        term: str | None = None,
        derivative: int | tuple[int, ...] = 0,
    ) -> np.ndarray:
        """Draws of the prediction, or of one term: (chains, draws, m).

        Args:
            data: The rows.
            scale: As in `predict`.
            term: A term's name. A term is on the link scale, and needs only its own columns.
                Without the column of its `by`, a smooth term is the curve itself.
            derivative: Its order, up to 2, in the smooth term's argument. A surface takes a pair.
        """
        curve = curves.requested(self._fitted, scale, term, derivative)
        at = curve.read(data)
        limits.check_values(at.size * self._evaluator.size, "The draws", "Use fewer rows, or band.")
        block = lambda rows: curve.draws(self._evaluator, at.take(rows))
        return self._by_draw(self._evaluator.in_blocks(block, at.size))

    def _band(
        self,
        draws: Callable[[np.ndarray], np.ndarray],
        size: int,
        typical: range,
        level: Any,
        kind: Any,
    ) -> Band:
        """A band for `draws(rows)` on `size` rows. Those in `typical` give the L2 norm."""
        request = BandRequest(check_level(level), (one_of("kind", kind, bands.KINDS),))
        if not size:
            return Band(*np.zeros((3, 0)))
        norm = np.linspace(typical.start, typical.stop - 1, min(len(typical), _TYPICAL)).astype(int)
        return bands.credible(request, draws, self._evaluator.size, np.arange(size), norm)[kind]

    def band(
        self,
        data: Any = None,
        level: float = 0.95,
        kind: str = "pointwise",
        scale: str = "response",
        term: str | None = None,
        derivative: int | tuple[int, ...] = 0,
    ) -> Band:
        """The mean of what `curves` gives, with a credible band.

        Args:
            data: The rows.
            level: The posterior probability of the band.
            kind: "pointwise", "simultaneous" over the given rows, or "l2" in the norm of the rows
                that were fitted.
            scale: As in `predict`.
            term: As in `curves`.
            derivative: As in `curves`.
        """
        curve = curves.requested(self._fitted, scale, term, derivative)
        at, seen = curve.read(data), self._fitted.cases.at
        seen = seen._replace(values={key: seen.values[key] for key in at.values})

        def draws(rows: np.ndarray) -> np.ndarray:  # negative numbers count the fitted rows
            return curve.draws(self._evaluator, (seen if rows[0] < 0 else at).take(rows))

        return self._band(draws, at.size, range(-seen.size, 0), level, kind)

    def difference(
        self,
        first: Any,
        second: Any,
        level: float = 0.95,
        kind: str = "pointwise",
        scale: str = "response",
    ) -> Band:
        """A band for the prediction at the rows of `first`, less that at the rows of `second`.

        They have as many rows, or one of them has a single row.
        """
        curve = curves.requested(self._fitted, scale)
        a, b = curve.read(first), curve.read(second)
        if a.size != b.size and 1 not in (a.size, b.size):
            raise ValueError(
                f"first has {a.size} rows but second has {b.size}. They must have as many, or one "
                "must have a single row."
            )
        each = lambda at, rows: curve.draws(self._evaluator, at.take(rows % at.size))
        size = b.size if a.size == 1 else a.size
        return self._band(
            lambda rows: each(a, rows) - each(b, rows), size, range(size), level, kind
        )

    def predict_interval(
        self, data: Any = None, level: float = 0.95, *, weights: Any = None, trials: Any = None
    ) -> Band:
        """The mean of a new response, and a central interval for it.

        Args:
            data: The rows.
            level: The interval's probability. For counts it is at least that.
            weights: A column's name, or values. None is the fit's column if `data` has it, or 1.
            trials: Likewise, for "binomial".
        """
        level, cases = check_level(level), self._fitted.new_cases(data, weights, trials)
        if not cases.at.size:
            return Band(*np.zeros((3, 0)))
        few = None if self._fitted.family.quadratic else self._evaluator.thinned(_INTERVAL_DRAWS)
        blocks = self._fitted.each_block(cases, lambda law, _: law.interval(level), few)
        _, lower, upper = np.concatenate(list(blocks), axis=-1)
        mean = lambda law, _: (law.rows.trials * law.family.mean(*law.arguments)).mean(1)
        return Band(np.concatenate(list(self._fitted.each_block(cases, mean))), lower, upper)

    def simulate(
        self, data: Any = None, seed: Any = 0, *, weights: Any = None, trials: Any = None
    ) -> np.ndarray:
        """One new response for each draw and row: (chains, draws, m). An event is 1.

        `seed` is an integer or a JAX key, and the other arguments are those of `predict_interval`.
        """
        options, cases = Options.checked(seed=seed), self._fitted.new_cases(data, weights, trials)
        limits.check_values(cases.at.size * self._evaluator.size, "The draws", "Use fewer rows.")
        block = lambda law, rows: law.simulate(options.generator(rows.start))
        return self._by_draw(self._fitted.each_block(cases, block))

    def log_density(self, data: Any, *, weights: Any = None, trials: Any = None) -> np.ndarray:
        """The log predictive density of each row's response, after any transform: (m,).

        The other arguments are those of `predict_interval`.
        """
        cases = self._fitted.new_cases(data, weights, trials, observed=True)
        return np.concatenate(
            list(self._fitted.each_block(cases, lambda law, _: law.log_density()))
        )

    def coefficients(self, level: float = 0.95) -> Coefficients:
        """The mean, sd and central interval of each linear coefficient but the intercept."""
        names, beta = tables.linear_draws(self._fitted)
        beta = beta.reshape(self._evaluator.size, len(names)).T
        mean, lower, upper = bands.pointwise(beta, check_level(level))
        return Coefficients(names, mean, beta.std(1, ddof=1), lower, upper)

    def terms(self) -> Terms:
        """For each smooth term: `edf`, and the probabilities `not_flat` and `not_straight`.

        A term matters if `not_flat` is above 0.95.
        """
        return tables.smooth_terms(self._fitted)

    def loo(self) -> Loo:
        """The leave-one-out `elpd`, its `se`, and each row's `pareto_k` and `pointwise` elpd."""
        fitted = self._fitted
        blocks = fitted.each_block(
            fitted.cases, lambda law, _: psis_loo(fitted.log_likelihood(law))
        )
        elpd, k = np.concatenate(list(blocks), axis=1)
        if count := int((k > 1).sum()):
            warn(
                f"The Pareto k is above 1 in {count} of {len(k)} rows, so their elpd is "
                "unreliable. Look for outliers and isolated rows, or use log_density on rows that "
                "were held out.",
                SelectionWarning,
            )
        return Loo(float(elpd.sum()), float(elpd.std() * len(elpd) ** 0.5), k, elpd)

    def summary(self) -> Summary:
        """The model, its convergence, any misfit, and tables of its terms, as a string."""
        return self._summary

    @functools.cached_property
    def _summary(self) -> Summary:
        return summary.summarise(self._fitted)

    def plot(self, term: str | None = None, ax: Any = None, level: float = 0.95) -> Any:
        """Draw each term with its band and partial residuals, and return the axes.

        Args:
            term: A term's name, for that panel alone. None gives an array of them all.
            ax: Axes to draw on, one for each panel.
            level: The probability of the bands. A surface's contours show half their width.
        """
        chosen = self._fitted.terms if term is None else [self._fitted.find(term)]
        axes = plots.terms(self._fitted, chosen, ax, check_level(level))
        return axes if term is None else axes[0]

    def plot_check(self, ax: Any = None) -> Any:
        """Draw quantile residuals against the normal law, the fit and the row order, on 3 axes."""
        return plots.check(self._fitted, ax)

    def to_arviz(self, latent: bool = False) -> Any:
        """The draws as ArviZ data, with the log likelihood and a simulated response for each row.

        It holds the parameters, the random intercepts, and the predictor `eta` at seven rows.
        `latent` adds the coefficients of the smooth terms.
        """
        fitted, n = self._fitted, self._fitted.cases.at.size
        rows = ((np.arange(_POINTS) + 0.5) / _POINTS * n).astype(int)
        smooths = [] if latent else self.terms().names
        draws = {name: a for name, a in self._draws.items() if name not in smooths and a.size}
        draws["eta"] = self._by_draw([self._evaluator.predictor(0, fitted.cases.at.take(rows))])
        levels = {
            each.name: each.term.group for each in fitted.terms if isinstance(each.term, Random)
        }
        groups = {
            "posterior": draws,
            "posterior_predictive": {"y": self.simulate()},
            "sample_stats": {"diverging": fitted.sample.divergent},
            "log_likelihood": {
                "y": self._by_draw(fitted.each_block(fitted.cases, fitted.log_likelihood))
            },
            "observed_data": {"y": fitted.cases.rows.y},
            "constant_data": {"eta_row": rows},
        }
        dims = {"beta": ["coefficient"], "eta": ["point"], "eta_row": ["point"], "y": ["row"]}
        dims |= {name: [f"level of {group.text}"] for name, group in levels.items()}
        coords = {f"level of {group.text}": list(group.levels) for group in levels.values()}
        return export.from_groups(groups, coords | {"coefficient": self.coefficients().names}, dims)

    @property
    def _custom_code(self) -> Family | None:
        return family if isinstance(family := self._fitted.family, Family) else None

    def _pack(self) -> tuple[Fields, Arrays]:
        return files.pack(self._fitted)

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, code: Any) -> Self:
        return cls(files.unpack(fields, arrays, code))
