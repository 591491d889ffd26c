"""The `Selection` class, which `select_variables` returns."""

from typing import Any, Self

import numpy as np

from kmpjax._warnings import ConvergenceWarning, warn
from kmpjax.data.coding import Coding
from kmpjax.model.kernels import Profile
from kmpjax.paper.problem.options import Options
from kmpjax.paper.results import schema
from kmpjax.paper.results.ensemble import warn_if_far
from kmpjax.paper.selection import subsets
from kmpjax.paper.selection.search import SubsetPosterior, model_set_for
from kmpjax.results import plots
from kmpjax.results.result import Result
from kmpjax.results.storage import Arrays, Fields
from kmpjax.results.text import Summary
from kmpjax.runtime.devices import settings
from kmpjax.runtime.programs import compiled
from kmpjax.runtime.trees import cast

_POINTS = 256  # in one compiled call
_DISAGREEMENT = 0.3  # between chains' inclusion probabilities, for a warning


class Selection(Result, kind="selection"):
    """The covariates' posterior inclusion probabilities, with predictions averaged over subsets.

    Attributes:
        inclusion: The probability that each column of x is active, (p,).
        names: The names of the columns.
        active: The indices of the most probable subset, in increasing order.
        converged: Whether the chains agree on every probability, to within 0.3.
    """

    def __init__(self, coding: Coding, options: Options, n: int, outcome: SubsetPosterior) -> None:
        self._coding, self._options, self._n, self._outcome = coding, options, n, outcome
        self.inclusion: np.ndarray = outcome.inclusion.mean(0)
        self.names = [variable.name for variable in coding.x]
        self.active = np.array(outcome.best, int)
        self.converged = bool(np.ptp(outcome.inclusion, axis=0).max() <= _DISAGREEMENT)

    @property
    def inclusion_by_name(self) -> dict[str, float]:
        """The inclusion probabilities by column name, highest first."""
        return {self.names[j]: float(self.inclusion[j]) for j in np.argsort(-self.inclusion)}

    def _warn(self) -> None:
        if not self.converged:
            warn(
                "The chains disagree on the inclusion probabilities. Raise warmup and draws, and "
                "look for columns that are nearly copies of each other.",
                ConvergenceWarning,
            )

    def predict(self, x: Any) -> np.ndarray:
        """Return the posterior mean of f(x) at m points, averaged over subsets: (m,)."""
        x, dtype = self._coding.new_x(x), self._options.dtype
        warn_if_far(x[:, self.inclusion > 0.5])
        program, models = compiled(subsets.predict, 1), self._outcome.models
        total = np.zeros(len(x) + -len(x) % _POINTS)
        for subset, (chance, coefficients) in models.items():
            if subset:
                model_set = model_set_for(len(subset), self._n, self._options)
                columns = cast(np.pad(x[:, subset].T, ((0, 0), (0, len(total) - len(x)))), dtype)
                with settings(dtype):
                    for part in (slice(i, i + _POINTS) for i in range(0, len(x), _POINTS)):
                        total[part] += chance * np.asarray(
                            program(model_set, coefficients, columns[:, part])
                        )
            else:
                total += chance * coefficients[0]
        mass = sum(chance for chance, _ in models.values())
        return self._coding.y_centre + self._coding.y_scale * total[: len(x)] / mass

    def _name(self, subset: Any) -> str:
        return ", ".join(self.names[j] for j in subset) or "none"

    def summary(self) -> Summary:
        """Return a string that lists the most probable columns and subsets."""
        chains = len(self._outcome.inclusion)
        agreement = "the chains agree" if self.converged else "the chains DISAGREE"
        lines = [
            f"Variable selection for {self._coding.y_name}; n = {self._n}, p = {len(self.names)}",
            f"likeliest subset: {self._name(self.active)}" + f"; {agreement}" * (chains > 1),
        ]
        columns = [(name, f"{chance:.3f}") for name, chance in self.inclusion_by_name.items()]
        models = [
            (self._name(s), f"{chance:.3f}") for s, (chance, _) in self._outcome.models.items()
        ]
        return Summary.of(
            lines,
            [("column", "inclusion"), *columns[:10]],
            [("subset", "probability"), *models[:5]],
        )

    def plot(self, ax: Any = None) -> Any:
        """Plot the 15 highest inclusion probabilities, and return the Matplotlib axes."""
        ax, top = plots.new_axes(ax), list(self.inclusion_by_name.items())[:15][::-1]
        ax.barh(range(len(top)), [chance for _, chance in top])
        ax.set_yticks(range(len(top)), [plots.plain(name) for name, _ in top])
        ax.set(xlabel="inclusion probability", xlim=(0, 1))
        return ax

    @property
    def _custom_code(self) -> Profile | None:
        return self._options.kernel.custom

    def _pack(self) -> tuple[Fields, Arrays]:
        inclusion, best, models = self._outcome
        fields = {
            "coding": schema.pack_coding(self._coding),
            "options": schema.pack_options(self._options),
            "n": self._n,
            "best": best,
            "models": [(subset, chance) for subset, (chance, _) in models.items()],
        }
        arrays = {f"model{i}": model[1] for i, model in enumerate(models.values())}
        return fields, arrays | {"inclusion": inclusion}

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, code: Any) -> Self:
        models = {
            tuple(s): (chance, arrays[f"model{i}"])
            for i, (s, chance) in enumerate(fields["models"])
        }
        outcome = SubsetPosterior(arrays["inclusion"], tuple(fields["best"]), models)
        options = schema.unpack_options(fields["options"], code)
        return cls(schema.unpack_coding(fields["coding"]), options, fields["n"], outcome)
