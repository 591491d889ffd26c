"""The studies of several methods under several conditions, which `experiment` returns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from kmpjax.batch import performance
from kmpjax.batch.design import StudyDesign
from kmpjax.batch.sources import Simulated
from kmpjax.batch.study import Study
from kmpjax.batch.table import SummaryTable
from kmpjax.data.arguments import integer, one_of
from kmpjax.formula.syntax import nearest
from kmpjax.results import frames, storage
from kmpjax.results.result import Result
from kmpjax.results.storage import Arrays, Fields
from kmpjax.results.text import Summary
from kmpjax.runtime.options import RunOptions, run_options
from kmpjax.simulation import plots
from kmpjax.simulation.conditions import Condition, describe, plain, under
from kmpjax.simulation.plots import Figures

_SHOWN = "MSE", "pointwise coverage", "pointwise width"  # in a summary, for a curve
_SHOWN_FOR_EACH = "bias", "coverage", "power"  # and for a coefficient or an estimand
_MOST_ACROSS = 4  # measures in one table of a summary


def part_name(method: str, condition: Mapping[str, Any]) -> str:
    """Return the name of one study of an experiment, by which its checkpoint knows it."""
    return f"the method {method!r}" + f" with {describe(condition)}" * bool(condition)


class Experiment(Result, kind="experiment"):
    """A study for each condition and method. `result[method, condition]` gives one as a `Study`.

    Attributes:
        conditions: A list with a dictionary for each condition.
        methods: The names of the methods.
    """

    def __init__(
        self,
        conditions: list[Condition],
        methods: list[str],
        studies: dict[str, Study],
        data: Fields,
    ) -> None:
        self.conditions, self.methods, self._studies = conditions, methods, studies
        self._data, self._simulate = data, None  # the seed and the dtype, and the user's function

    @classmethod
    def of(
        cls,
        conditions: list[Condition],
        methods: list[str],
        designs: Mapping[str, StudyDesign],
        tables: Mapping[str, SummaryTable],
        options: RunOptions,
        simulate: Any,
    ) -> Self:
        """Return the experiment whose designs gave these tables."""
        studies = {name: designs[name].study(table) for name, table in tables.items()}
        for name, table in tables.items():
            studies[name]._table["seconds"] = np.array([notes.seconds for notes in table.notes])
        result = cls(conditions, methods, studies, {"seed": options.key, "dtype": options.dtype})
        result._simulate = simulate
        return result

    def _condition(self, given: Any) -> Condition:
        """Return the one condition that has the given values, which need not be all of its own."""
        given, names = dict(given or {}), self.conditions[0]
        alike = lambda row: describe({name: row[name] for name in given}) == describe(given)
        found = list(filter(alike, self.conditions)) if set(given) <= set(names) else []
        if len(found) != 1:
            known = "; ".join(map(describe, self.conditions[:12]))
            raise KeyError(
                f"{len(found) or 'No'} conditions have {describe(given)}. They are {known}."
            )
        return found[0]

    def __getitem__(self, key: Any) -> Study:
        method, condition = key if isinstance(key, tuple) else (key, None)
        if method not in self.methods:
            raise KeyError(f"There is no method {method!r}. They are {self.methods}.")
        return self._studies[part_name(method, self._condition(condition))]

    def _each(self) -> Iterator[tuple[Condition, str, Study]]:
        for condition in self.conditions:
            shown = {name: plain(value) for name, value in condition.items()}
            yield from ((shown, m, self._studies[part_name(m, condition)]) for m in self.methods)

    def _figures(self) -> Iterator[Figures]:
        for condition, method, study in self._each():
            figures = {name: (value, error) for name, value, error in study._rows()}
            for name, events in (
                ("failures", ~study.ok),
                ("not converged", study.ok & ~study.converged),
            ):
                figures[name] = float(events.sum()), float(events.std() * len(events) ** 0.5)
            yield Figures(
                condition, method, figures | {"seconds": performance.mean(study._table["seconds"])}
            )

    def _frame(self, figures: Sequence[Figures]) -> Any:
        names = [*self.conditions[0], "method", "measure", "value", "error"]
        rows = [
            (*condition.values(), method, measure, *map(float, figure))
            for condition, method, measures in figures
            for measure, figure in measures.items()
        ]
        return frames.frame({name: [row[i] for row in rows] for i, name in enumerate(names)})

    def to_frame(self, rows: str = "measures") -> Any:
        """Return a pandas frame with the conditions' columns, the `method`, and its results.

        Args:
            rows: "measures" for a row for each `measure`, with its `value` and Monte Carlo `error`.
                They are a study's, with the counts `failures` and `not converged`, and the mean
                `seconds` of a fit. "replicates" for a row for each fit, in which a column that has
                a condition's name gets the prefix "fitted ".
        """
        if one_of("rows", rows, ["measures", "replicates"]) == "measures":
            return self._frame(list(self._figures()))
        parts = []
        for condition, method, study in self._each():
            columns: dict[str, Any] = {
                "fitted " * (name in condition) + name: a
                for name, a in study._by_replicate().items()
            }
            numbers = range(len(study.ok))
            columns |= {
                "seconds": study._table["seconds"],
                "failure": list(map(study.errors.get, numbers)),
            }
            columns["worst"] = list(map(study.unconverged.get, numbers))
            parts.append(frames.frame(condition | {"method": method} | columns))
        return frames.stacked(parts)

    def against(self, baseline: str) -> Any:
        """Return a frame like `to_frame`'s, which compares each other method with a baseline.

        Its measures are the `MSE ratio` and the pointwise `coverage difference`, and the same for
        each coefficient and estimand. They are paired, over the data sets that both methods fitted.

        Args:
            baseline: The name of a method.
        """
        one_of("baseline", baseline, self.methods)
        figures = []
        for condition, method, study in self._each():
            theirs, measures = self._studies[part_name(baseline, condition)]._scores(), {}
            for (measure, subject), ours in study._scores().items():
                other = theirs.get((measure, subject), np.nan * ours)
                if method == baseline or np.isnan(ours - other).all():
                    continue
                if measure == "MSE":
                    measures[f"{subject} MSE ratio".lstrip()] = performance.ratio(ours, other)
                else:
                    measures[f"{subject} coverage difference".lstrip()] = performance.mean(
                        ours - other
                    )
            figures.append(Figures(condition, method, measures))
        return self._frame(figures)

    def summary(self) -> Summary:
        """Return the main measures of each condition and method as tables, and any faults."""
        figures, studies = list(self._figures()), [study for *_, study in self._each()]
        main = lambda name: (
            name in _SHOWN or name.partition(" [")[0].partition(" ")[2] in _SHOWN_FOR_EACH
        )
        others = ("simultaneous", "l2", "squared")
        names = dict.fromkeys(
            n
            for f in figures
            for n in f.measures
            if (main(n) or n.startswith("power [")) and not n.startswith(others)
        )
        shown, grids = [*names, "seconds"], []
        for some in (shown[i : i + _MOST_ACROSS] for i in range(0, len(shown), _MOST_ACROSS)):
            cells = lambda f, some=some: [
                "{:.3g} ({:.1g})".format(*f.measures[n]) if n in f.measures else "" for n in some
            ]
            rows = [[*f.condition.values(), f.method, *cells(f)] for f in figures]
            grids.append([[*self.conditions[0], "method", *some], *rows])
        lines = [
            f"Experiment of {len(self.conditions)} conditions x {len(self.methods)} methods x "
            f"{len(studies[0].ok)} replicates",
            f"intervals at {studies[0].level:g}; Monte Carlo errors in brackets",
        ]
        faults = [
            f"{part_name(f.method, f.condition).removeprefix('the method ')}: {study._faults()}"
            for f, study in zip(figures, studies, strict=True)
            if not study.converged.all()
        ]
        return Summary.of([*lines, *(faults or ["0 failed, 0 did not converge"])], *grids)

    def plot(self, measure: str | None = None, along: str | None = None, ax: Any = None) -> Any:
        """Draw a measure with a line for each method, and return an array of the panels' axes.

        There is a panel for each combination of the other conditions. Bars are 95% intervals for
        the Monte Carlo error.

        Args:
            measure: A measure's name in `to_frame`. None is the first, which for a curve is "MSE".
            along: The condition on the horizontal axis. None is the first.
            ax: Axes to draw on, one for each panel.
        """
        figures = list(self._figures())
        known = list(dict.fromkeys(name for each in figures for name in each.measures))
        if (measure := measure or known[0]) not in known:
            raise ValueError(
                f"There is no measure {measure!r}.{nearest(measure, known)} They are {known}."
            )
        names = list(self.conditions[0])
        along = next(iter(names), None) if along is None else one_of("along", along, names)
        nominal = next(iter(self._studies.values())).level
        return plots.measure(figures, measure, along, nominal, ax)

    def data(
        self, condition: Any, replicate: int, simulate: Callable[..., Any] | None = None
    ) -> Any:
        """Return one replicate's data set, as `simulate` gave it.

        Args:
            condition: A dictionary of the condition's values.
            replicate: The replicate's number.
            simulate: The experiment's function, which is needed after a load.
        """
        if (simulate := simulate or self._simulate) is None:
            raise ValueError("A file holds no code, so pass the experiment's simulate= again.")
        condition = self._condition(condition) | dict(condition or {})
        options = run_options(
            seed=np.array(self._data["seed"], np.uint32), dtype=self._data["dtype"]
        )
        last = len(next(iter(self._studies.values())).ok) - 1
        source = Simulated(under(simulate, "simulate", condition), options)
        return source.fresh(integer("replicate", replicate, 0, last))

    def _pack(self) -> tuple[Fields, Arrays]:
        fields, arrays = storage.nested(
            {name: study._pack() for name, study in self._studies.items()}
        )
        conditions = [{name: plain(a) for name, a in row.items()} for row in self.conditions]
        return fields | {
            "conditions": conditions,
            "methods": self.methods,
            "data": self._data,
        }, arrays

    @classmethod
    def _unpack(cls, fields: Fields, arrays: Arrays, code: Any) -> Self:
        studies = {
            n: Study._unpack(*part, code) for n, part in storage.unnested(fields, arrays).items()
        }
        return cls(fields["conditions"], fields["methods"], studies, fields["data"])
