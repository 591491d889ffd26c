"""Read the rows at which an additive model is evaluated."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from kmpjax._warnings import ExtrapolationWarning, warn
from kmpjax.data.columns import Column
from kmpjax.formula.frame import Columns, Covariate, Frame, Values
from kmpjax.formula.history import with_histories
from kmpjax.formula.syntax import Name
from kmpjax.terms.base import Term


class Covariates(NamedTuple):
    """The coded values of some covariates at some rows, with any slopes that are wanted."""

    values: Values
    size: int
    # Derivatives in one column, for covariates that use it. A read-only default would not pickle.
    slopes: Values = {}  # noqa: RUF012

    def take(self, rows: Any) -> "Covariates":
        """Return the covariates at some rows, given as a slice or as row numbers."""
        size = len(range(self.size)[rows]) if isinstance(rows, slice) else len(rows)
        chosen = lambda arrays: {key: values[rows] for key, values in arrays.items()}
        return Covariates(chosen(self.values), size, chosen(self.slopes))

    def alone(self) -> "Covariates":
        """Return these rows with one code for all new levels, for questions about single rows.

        A row taken alone cannot tell one new level from another.
        """
        return self._replace(
            values={c: x.clip(-1) if c.levels else x for c, x in self.values.items()}
        )

    @property
    def has_new_levels(self) -> bool:
        """Whether any row has a level that the fit did not see."""
        return any((codes < 0).any() for c, codes in self.values.items() if c.levels)

    def beside(self, other: "Covariates") -> "Covariates":
        """Return these covariates together with the other's, which are for the same rows."""
        return Covariates(
            {**self.values, **other.values}, self.size, {**self.slopes, **other.slopes}
        )

    def above(self, other: "Covariates") -> "Covariates":
        """Return these rows followed by the other's rows, with no slopes."""
        values = {key: np.concatenate([a, other.values[key]]) for key, a in self.values.items()}
        return Covariates(values, self.size + other.size)

    @property
    def columns(self) -> Columns:
        """The covariates that are plain numeric columns, as columns keyed by name."""
        return {
            c.expression.name: Column(c.expression.name, values, np.zeros(self.size, bool))
            for c, values in self.values.items()
            if isinstance(c.expression, Name) and c.variable.kind == "number"
        }


class Needs(NamedTuple):
    """The covariates that some terms and offsets need."""

    terms: Sequence[Term]
    covariates: Sequence[Covariate]
    groups: Collection[Covariate] = ()  # those that only random terms need
    along: str | None = None  # the column in which their slopes are wanted

    @classmethod
    def of(cls, terms: Sequence[Term], offsets: Iterable[Covariate] = ()) -> "Needs":
        """Return the needs of some terms and offsets."""
        closed = [*(c for term in terms for c in term.covariates if c not in term.groups), *offsets]
        groups = [group for term in terms for group in term.groups if group not in closed]
        return cls(terms, list(dict.fromkeys([*closed, *groups])), groups)

    @property
    def names(self) -> list[str]:
        """The names of the columns that the covariates are computed from."""
        return list(dict.fromkeys(name for c in self.covariates for name in c.columns))

    def completed(self, data: Any) -> tuple[Frame, np.ndarray]:
        """Return a frame with the terms' lags added, and a mask of the rows that lack any."""
        return with_histories(Frame(data), (h for term in self.terms for h in term.histories))

    def timeless(self, column: str, known: Iterable[Covariate]) -> "Needs":
        """Return the needs from which these follow at any value of one column.

        `known` holds the fit's covariates, among which are the plain columns inside transforms.
        """
        timed = [c for c in self.covariates if column in c.columns]
        inner = {Name(name, name) for c in timed for name in c.columns if name != column}
        others = [c for c in self.covariates if c not in timed]
        others += [c for c in known if c.expression in inner and not c.levels and c not in others]
        terms = [term for term in self.terms if not set(term.covariates) & set(timed)]
        return self._replace(terms=terms, covariates=others)

    def check(self, frame: Frame, supplied: Collection[str] = ()) -> None:
        """Refuse a frame that lacks only columns of random terms, and name the remedy.

        Columns that are `supplied` from elsewhere need not be in the frame.
        """
        given = {*frame.names, *supplied}
        for history in (h for term in self.terms for h in term.histories):
            if history.names[0] not in given:
                raise ValueError(
                    frame.lacks(next(n for n in history.sources if n not in frame.names))
                )
        absent = [name for name in self.names if name not in given]
        fixed = {name for c in self.covariates if c not in self.groups for name in c.columns}
        if absent and fixed.isdisjoint(absent):
            raise ValueError(f'{frame.lacks(absent[0])} For the population, pass exclude="random".')

    def _slopes(self, columns: Columns, size: int) -> Values:
        varying = [c for c in self.covariates if self.along in c.columns and not c.levels]
        return {c: c.slope(columns, self.along or "", size) for c in varying}

    def encode(self, columns: Columns, size: int) -> Covariates:
        """Return the needed covariates, computed from some columns of `size` rows."""
        values = {c: c.encode(columns, open_ended=c in self.groups) for c in self.covariates}
        return Covariates(values, size, self._slopes(columns, size))

    def read(self, data: Any) -> Covariates:
        """Return the needed covariates, read from the user's frame `data`."""
        self.check(frame := self.completed(data)[0])
        return self.encode(*frame.columns(self.names))

    def among(self, fitted: Covariates) -> Covariates:
        """Return the needed covariates at the fitted rows, taken from all those in `fitted`."""
        try:
            slopes = self._slopes(fitted.columns, fitted.size)
        except KeyError as error:
            raise ValueError(f"The fit does not hold the column {error}. Pass the data.") from None
        return Covariates({c: fitted.values[c] for c in self.covariates}, fitted.size, slopes)

    def warn_if_far(self, at: Covariates, fitted: Covariates) -> None:
        """Warn if rows of `at` lie outside the range of the `fitted` rows, or far from them all."""
        outside = {term.name: term.outside(at.values) for term in self.terms}
        remote = {t.name: t.remote(at.values, fitted.values) & ~outside[t.name] for t in self.terms}
        cases = [
            (outside, "outside the range of the fit", "each draw continues as a straight line"),
            (remote, "far from any row of the fit", "the data say little"),
        ]
        faults = [
            f"{np.any(list(marks.values()), axis=0).sum()} of {at.size} rows lie {where} for "
            f"{names}. There {what}."
            for marks, where, what in cases
            if (names := [name for name, rows in marks.items() if rows.any()])
        ]
        if faults:
            warn(" ".join(faults), ExtrapolationWarning)
