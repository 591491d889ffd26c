"""What a kind of term is. No code outside its own file asks which kind a term has."""

import abc
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from kmpjax.formula.frame import Covariate, Values
from kmpjax.formula.syntax import (
    TermSyntax,
)
from kmpjax.results.storage import Fields
from kmpjax.runtime.plans import Plan
from kmpjax.terms.panel import Panel
from kmpjax.terms.part import Part, TermDraws, Working
from kmpjax.terms.rows import SparseRows
from kmpjax.terms.scope import Scope

KINDS: dict[str, type["Term"]] = {}
WATCHED = 20  # points along a curve, or levels of a factor, whose convergence is judged


def confounded(names: Iterable[str], why: str) -> ValueError:
    return ValueError(
        f"The terms {list(dict.fromkeys(names))} cannot be told apart: {why}. Drop what is "
        "redundant."
    )


class Evidence(NamedTuple):
    """A row of the table of smooth terms."""

    edf: float
    not_flat: float
    not_straight: float
    cells: tuple[int, ...]  # K, along each axis
    axis: str


class Report(NamedTuple):
    """A term's draws under the names that the user sees. They are led by (chains, draws)."""

    linear: Sequence[tuple[str, np.ndarray]] = ()  # its share of beta
    scalars: Sequence[tuple[str, np.ndarray]] = ()  # such as an sd
    effects: np.ndarray | None = None  # what `draws` holds under the term's own name
    levels: tuple[str, Sequence[str]] | None = None  # their axis and labels, unless they are latent
    evidence: Evidence | None = None
    remarks: Sequence[str] = ()  # for a summary


class Term(abc.ABC):
    """A map from covariates to rows of the design. A subclass with a `kind` is registered."""

    kind: ClassVar[str]  # in a file
    example: ClassVar[str]  # of how it is written
    functions: ClassVar[tuple[str, ...]] = ()  # that make it in a formula
    is_random: ClassVar[bool] = False  # whether it is an exchangeable effect for each of its groups

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls.kind, KINDS[kind] = kind, cls

    # From a formula

    @classmethod
    @abc.abstractmethod
    def identity(cls, syntax: TermSyntax) -> Hashable | None:
        """What makes this syntax the term that it is, or None if it is not of this kind.

        It raises if the syntax is of this kind, but malformed.
        """

    @classmethod
    def implies(cls, syntax: Any, others: Sequence[TermSyntax]) -> list[TermSyntax]:
        """The terms that it needs beside it, and that are not among the others."""
        return []

    @classmethod
    def holds(cls, syntax: Any, scope: Scope) -> list[tuple[Covariate, ...]]:
        """The products of covariates that it spans, which linear terms then leave out."""
        return []

    @classmethod
    @abc.abstractmethod
    def expand(cls, written: list[Any], scope: Scope) -> Iterable[Self]:
        """The terms that all of a formula's syntax of this kind stands for on some data."""

    # Its columns

    @property
    @abc.abstractmethod
    def name(self) -> str: ...

    @property
    @abc.abstractmethod
    def covariates(self) -> tuple[Covariate, ...]: ...

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of its coefficients."""

    @property
    def entries(self) -> int:
        """How many of them a row sees."""
        return self.size

    @abc.abstractmethod
    def rows(self, values: Values) -> SparseRows: ...

    # Telling it from the others

    def partition(self, values: Values) -> np.ndarray | None:
        """The group of each row, if the term is a mean for each group."""
        return None

    def check_against(self, other: "Term", values: Values) -> None:  # noqa: B027
        """Refuse a term that this one makes redundant."""

    def lines(self, values: Values, terms: Sequence["Term"]) -> Iterable[tuple[str, np.ndarray]]:
        """Named columns that its prior hardly shrinks. Those of all terms must be independent."""
        return ()

    # Fitting

    def fixed_columns(self, values: Values) -> np.ndarray | None:
        """Its columns, if they have the fixed prior of linear terms."""
        return None

    @property
    def baselines(self) -> list[str]:
        """The levels at which it is zero, and so at which its margins' coefficients hold."""
        return []

    @property
    def fixed_names(self) -> Sequence[str]:
        """The names of those columns' coefficients."""
        return ()

    @property
    def sd_names(self) -> Sequence[str]:
        """The names of the sds in its learned prior, to which the user may give priors."""
        return ()

    def part(self, values: Values, counts: np.ndarray) -> Part | None:
        """Return the term as the sampler sees it, if it has a learned prior.

        `counts` is the number of like rows that each row stands for.
        """
        return None

    def suited(
        self, part: Any, fitted: np.ndarray, working: Working, values: Values
    ) -> Plan["Term"]:
        """Return the term with a basis that suits a pilot fit, or this very term if that one does.

        The pilot gave the term's `part` the values `fitted`, and left the `working` residuals.
        """
        yield from ()
        return self

    def settle(self, draws: dict[str, TermDraws]) -> None:  # noqa: B027
        """Take over the draws of any term that only stood in for a piece of this one."""

    def watched(self, draws: TermDraws) -> np.ndarray:
        """The series whose convergence is judged: (chains, draws, count)."""
        return draws["coefficients"]

    # New rows

    @property
    def groups(self) -> tuple[Covariate, ...]:
        """The covariates that may have levels which the fit did not see."""
        return ()

    @property
    def axes(self) -> tuple[Covariate, ...]:
        """The covariates in which it has derivatives."""
        return ()

    def needs(self, columns: Collection[str]) -> tuple[Covariate, ...]:
        """The covariates to read for this term alone, from a frame with these columns."""
        return self.covariates

    def outside(self, values: Values) -> np.ndarray:
        """Which rows lie past the range of the fit."""
        return np.zeros(len(values[self.covariates[0]]), bool)

    def remote(self, values: Values, fitted: Values) -> np.ndarray:
        """Which rows lie far from all those of the fit."""
        return np.zeros(len(values[self.covariates[0]]), bool)

    def derivative(self, orders: Any) -> Callable[[Values], SparseRows]:
        """What stands for `rows` in a derivative."""
        if np.any(orders):
            raise ValueError(f"Only a smooth term has a derivative, and {self.name} is not one.")
        return self.rows

    def unseen(
        self, values: Values, draws: TermDraws, rows: Callable[[Values], SparseRows]
    ) -> np.ndarray | None:
        """What any new levels add, for which `rows` has nothing: (m, S)."""
        return None

    def widened(self, values: Values, draws: TermDraws) -> np.ndarray | None:
        """Return about its variance at some rows, without and with room for its bias: (2, m).

        A simultaneous band is widened by the root of their ratio. None stands for no bias.
        """
        return None

    # Results

    @abc.abstractmethod
    def report(self, draws: TermDraws) -> Report: ...

    @abc.abstractmethod
    def plot(self, panel: Panel) -> None: ...

    @abc.abstractmethod
    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        """Return the term's fields for a file: plain values, or arrays at the top level.

        `number` gives the number by which the file refers to a covariate.
        """

    @classmethod
    @abc.abstractmethod
    def unpack(cls, fields: Fields, covariates: Sequence[Covariate]) -> Self: ...
