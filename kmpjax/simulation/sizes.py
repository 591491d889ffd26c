"""The function `power`, which finds how often a trial of each size would detect an effect."""

import math
from concurrent.futures import Executor
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from kmpjax._warnings import ConvergenceWarning, held, warn
from kmpjax.additive.results.posterior import AdditivePosterior
from kmpjax.batch.study import Study
from kmpjax.data import limits
from kmpjax.data.arguments import integer, one_of
from kmpjax.results import frames, plots
from kmpjax.results.result import Result
from kmpjax.results.storage import Arrays, Fields, PathLike
from kmpjax.results.text import Summary
from kmpjax.simulation.layout import experiment
from kmpjax.simulation.trials import Hypothesis, Trials

_RESAMPLES = 400  # of the replicates, for the error of a power whose threshold is estimated too
_COLUMNS = "sizes", "power", "error", "failures", "unconverged"


class Power(Result, kind="power"):
    """The power of a trial at each of some sizes. Every array has an entry for each size.

    Attributes:
        sizes: The numbers of rows or of units, in rising order.
        power: The share of the trials that find the effect. One that cannot be fitted does not.
        error: The Monte Carlo error of `power`.
        failures: The number of trials that could not be fitted.
        unconverged: The number whose fits did not converge.
    """

    def __init__(self, about: Fields, columns: Arrays) -> None:
        self._about, self._columns = about, columns
        self.sizes, self.power, self.error, self.failures, self.unconverged = (
            columns[n] for n in _COLUMNS
        )

    def _crossing(self, powers: np.ndarray, wanted: float) -> float:
        """Return the size at which some powers, made to rise, reach the wanted one."""
        from scipy.optimize import isotonic_regression  # slow to import

        least = min(0.5 / self._about["replicates"], wanted / 2, (1 - wanted) / 2)
        scores, score = ndtri(isotonic_regression(powers).x.clip(least, 1 - least)), ndtri(wanted)
        if not scores[0] <= score <= scores[-1]:
            return math.inf if score > scores[-1] else 0.0
        return float(np.interp(score, scores, np.sqrt(self.sizes)) ** 2)

    def size_for(self, power: float = 0.8) -> tuple[float, float, float]:
        """Return the size that has this power, with the ends of a 95% Monte Carlo interval for it.

        The normal score of the power is interpolated in the root of the size. An end that lies
        outside the simulated sizes is zero or infinity.

        Args:
            power: The power that is wanted.
        """
        if not isinstance(power, Real) or not 0 < float(power) < 1:
            raise ValueError(f"power must be between 0 and 1, such as 0.8, not {power!r}.")
        size, lower, upper = (
            self._crossing(self.power + z * self.error, power) for z in (0, 1.96, -1.96)
        )
        if not 0 < size < math.inf:
            raise ValueError(
                f"The power runs from {self.power[0]:.2f} to {self.power[-1]:.2f} over these "
                f"sizes. "
                f"To reach {power:g}, simulate {'larger' if size else 'smaller'} ones too."
            )
        return size, lower, upper

    def to_frame(self) -> Any:
        """Return a pandas frame with a row for each size."""
        return frames.frame({"size" if n == "sizes" else n: self._columns[n] for n in _COLUMNS})

    def summary(self) -> Summary:
        """Return the power at each size with its Monte Carlo error, as a string."""
        about, columns = self._about, (self._columns[name].tolist() for name in _COLUMNS)
        lines = [
            f"{'Assurance' if about['uncertain'] else 'Power'} to find {about['target']}, "
            f"{about['effect']}",
            f"{about['replicates']} replicates at each size; false positives at {about['alpha']:g}",
            *[f"The fits that did not converge are worst on {about['worst']}."]
            * bool(about["worst"]),
        ]
        header = about["unit"], "power", "MC error", "failed", "not converged"
        return Summary.of(lines, [header, *zip(*columns, strict=True)])

    def plot(self, ax: Any = None) -> Any:
        """Draw the power against the size, with 95% Monte Carlo intervals, and return the axes."""
        ax, about = plots.new_axes(ax), self._about
        ax.errorbar(
            self.sizes, self.power, 1.96 * self.error, marker="o", markersize=4.5, capsize=2
        )
        for height in 0.8, about["alpha"]:
            ax.axhline(height, color="0.55", linestyle=":", zorder=0)
        label = f"{'assurance' if about['uncertain'] else 'power'} to find {about['target']}"
        ax.set(xlabel=plots.plain(about["unit"]), ylabel=plots.plain(label), ylim=(0, 1.02))
        return ax

    def _pack(self) -> tuple[Fields, Arrays]:
        return self._about, self._columns

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, code: Any) -> Self:
        return cls(fields, arrays)


def _of_coefficient(study: Study, name: str) -> tuple[float, float]:
    """Return the share of a study's intervals that leave out zero, and its error."""
    columns, lost = study._by_replicate(), np.zeros(len(study.ok))
    found = (columns.get(f"beta_lower[{name}]", lost) > 0) | (
        columns.get(f"beta_upper[{name}]", lost) < 0
    )
    return found.mean(), found.std() / len(found) ** 0.5


def _of_smooth(study: Study, null: Study, name: str, alpha: float) -> tuple[float, float]:
    """Return the share of a study's terms that pass a threshold set on a null study, and its error.

    A term that ties with the threshold counts by the share of the ties that keeps the rate alpha.
    """

    def evidence(study: Study) -> np.ndarray:
        return np.nan_to_num(study._by_replicate().get(f"not_flat[{name}]", 0.0 * study.ok), nan=-1)

    def share(values: np.ndarray, nulls: np.ndarray) -> float:
        above, at_least = (
            len(nulls) - np.searchsorted(np.sort(nulls), values, s) for s in ("right", "left")
        )
        return float(
            (
                ((alpha * (len(nulls) + 1) - above) / (at_least - above + 1)).clip(0, 1)
                * (values >= 0)
            ).mean()
        )

    both, rng = (evidence(study), evidence(null)), np.random.default_rng(0)
    resampled = [share(*(rng.choice(a, len(a)) for a in both)) for _ in range(_RESAMPLES)]
    return share(*both), float(np.std(resampled))


def power(
    model: AdditivePosterior,
    target: str,
    *,
    sizes: Any,
    unit: Any = None,
    effect: float | None = None,
    replicates: int = 1000,
    alpha: float = 0.05,
    uncertain: bool = False,
    seed: Any = 0,
    checkpoint: PathLike | None = None,
    executor: Executor | None = None,
    chunk: int | None = None,
    progress: bool | str = "auto",
    **options: Any,
) -> Power:
    """Simulate trials from a fitted model, and return how often each size finds an effect.

    Args:
        model: A fit of `gam`. Its rows or units are drawn with replacement, and get new random
            effects and responses.
        target: The name of a coefficient, which is found if its interval leaves out zero; or of a
            smooth term, which is found if its P(not flat) passes a threshold. That is set on as
            many replicates again without the term.
        sizes: The numbers of rows, or of units.
        unit: A column whose levels are the units, such as "subject", by name or as values. A model
            with a random term needs one.
        effect: The coefficient's true value, or a factor on the smooth term. None is as fitted.
        replicates: The number of trials of each size.
        alpha: The rate of false positives.
        uncertain: Whether each trial draws its parameters from the posterior, which gives the
            assurance. If not, they are the posterior means.
        seed: An integer or a JAX key.
        checkpoint: A file from which the call resumes. More sizes or replicates add to it.
        executor: A `concurrent.futures.Executor`, whose workers then simulate and fit.
        chunk: The number of fits at a time, as in `fit_many`.
        progress: Whether to show a progress bar, as in `fit`.
        **options: Options of `gam` that differ from the model's, such as `algorithm`.
    """
    if not isinstance(model, AdditivePosterior):
        raise TypeError(f"model must be a fit of gam, not a {type(model).__name__}.")
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05, not {alpha!r}.")
    if not (effect is None or (isinstance(effect, Real) and math.isfinite(effect))):
        raise ValueError(f"effect must be a number or None, not {effect!r}.")
    least, most = 2 if unit is not None else limits.LEAST_ROWS, limits.MOST_ADDITIVE_ROWS
    counts = sorted({integer("Each size", size, least, most) for size in np.ravel(sizes).tolist()})
    found, uncertain = (
        Hypothesis.of(model._fitted, target),
        one_of("uncertain", uncertain, [False, True]),
    )
    is_smooth, replicates = found.place is None, integer("replicates", replicates, 1)
    if is_smooth and alpha * (replicates + 1) < 1:
        raise ValueError(
            f"A threshold for alpha={alpha:g} needs at least {math.ceil(1 / alpha) - 1} replicates."
        )
    trials, notes = Trials(model._fitted, found, unit, effect, uncertain, options), dict[str, str]()
    with held(notes):
        result = experiment(
            trials,
            replicates=replicates,
            conditions={"size": counts, "null": [False, True][: 1 + is_smooth]},
            methods={"gam": {name: a for name, a in trials.arguments.items() if name != "seed"}},
            level=0.95 if is_smooth else 1 - alpha,
            seed=seed,
            checkpoint=checkpoint,
            executor=executor,
            chunk=chunk,
            progress=progress,
        )
    rows, studies = [], [result["gam", {"size": size, "null": False}] for size in counts]
    if not any(found.name in (*study.names, *study.terms) for study in studies):
        raise ValueError(
            f"No trial has an estimate of {found.name}. {next(iter(notes.values()), '')}"
        )
    for size, study in zip(counts, studies, strict=True):
        null = result["gam", {"size": size, "null": is_smooth}]
        figure = (
            _of_smooth(study, null, found.name, alpha)
            if is_smooth
            else _of_coefficient(study, found.name)
        )
        rows.append((size, *figure, len(study.errors), (study.ok & ~study.converged).sum()))
    if errors := [error for study in studies for error in study.errors.values()]:
        warn(
            f"{len(errors)} trials could not be fitted, and count as finding nothing. The first: "
            f"{errors[0]}",
            ConvergenceWarning,
        )
    size_of_effect = (
        "as fitted" if effect is None else f"at {effect:g}" + " times its fitted size" * is_smooth
    )
    about = {
        "target": found.name,
        "effect": size_of_effect,
        "uncertain": uncertain,
        "alpha": float(alpha),
    }
    about |= {
        "unit": "rows"
        if unit is None
        else f"levels of {unit}"
        if isinstance(unit, str)
        else "units"
    }
    about |= {
        "replicates": replicates,
        "worst": sorted({w for s in studies for w in s.unconverged.values()}),
    }
    return Power(about, dict(zip(_COLUMNS, map(np.array, zip(*rows, strict=True)), strict=True)))
