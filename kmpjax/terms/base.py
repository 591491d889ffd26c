"""The interface of a term. No code outside a term's own files asks which kind it has."""

import abc
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from kmpjax.formula.frame import Covariate, Values
from kmpjax.formula.history import History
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
    """Return the error to raise when the named terms cannot be told apart, for the reason `why`."""
    return ValueError(
        f"The terms {list(dict.fromkeys(names))} cannot be told apart: {why}. Drop what is "
        "redundant."
    )


class Evidence(NamedTuple):
    """One smooth term's row in the summary's table of smooth terms."""

    edf: float
    not_flat: float  # the probability that the term has any effect
    not_straight: float  # the probability that it is more than a line
    cells: tuple[int, ...]  # K, along each axis
    axis: str


class Report(NamedTuple):
    """A term's draws under the names that the user sees. Each array is led by (chains, draws)."""

    linear: Sequence[tuple[str, np.ndarray]] = ()  # its share of beta
    scalars: Sequence[tuple[str, np.ndarray]] = ()  # such as an sd
    effects: np.ndarray | None = None  # what `draws` holds under the term's own name
    levels: tuple[str, Sequence[str]] | None = None  # the effects' axis and labels, unless latent
    evidence: Evidence | None = None
    remarks: Sequence[str] = ()  # for a summary


class Term(abc.ABC):
    """A map from covariates to columns of the design matrix.

    A subclass that gives a `kind` in its class statement is registered. Wherever a method takes
    `values`, they map each covariate to its coded column of m rows.
    """

    kind: ClassVar[str]  # its name in a saved file
    example: ClassVar[str]  # of its syntax, for error messages
    functions: ClassVar[
        tuple[str, ...]
    ] = ()  # the functions that make it in a formula, such as "s"
    is_random: ClassVar[bool] = False  # whether it is an exchangeable effect for each of its groups
    carrier: str | None = (
        None  # a linear term that stands in for a piece of it, and is not reported
    )

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is not None:
            cls.kind, KINDS[kind] = kind, cls

    # From a formula

    @classmethod
    @abc.abstractmethod
    def identity(cls, syntax: TermSyntax) -> Hashable | None:
        """Return a key that all spellings of this term share, or None if it is of another kind.

        Raise an error if the syntax is of this kind, but malformed.
        """

    @classmethod
    def implies(cls, syntax: Any, others: Sequence[TermSyntax]) -> list[TermSyntax]:
        """Return the syntax of any terms that this term needs, and that the `others` lack."""
        return []

    @classmethod
    def holds(cls, syntax: Any, scope: Scope) -> list[tuple[Covariate, ...]]:
        """Return the products of covariates that the term spans, which linear terms leave out."""
        return []

    @classmethod
    @abc.abstractmethod
    def expand(cls, written: list[Any], scope: Scope) -> Iterable[Self]:
        """Return the terms that a formula's syntax of this kind stands for on the scope's data."""

    # Its columns

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """The term's name in summaries and draws, such as "s(x)"."""

    @property
    @abc.abstractmethod
    def covariates(self) -> tuple[Covariate, ...]:
        """The covariates that the term reads."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of the term's coefficients."""

    @property
    def entries(self) -> int:
        """The number of entries that the term has in each row of the design matrix."""
        return self.size

    @abc.abstractmethod
    def rows(self, values: Values) -> SparseRows:
        """Return the term's block of the design matrix at these covariate values: (m, size)."""

    # Telling it from the others

    def partition(self, values: Values) -> np.ndarray | None:
        """Return each row's group if the term gives each group a mean, or else None."""
        return None

    def check_against(self, other: "Term", values: Values) -> None:  # noqa: B027
        """Refuse the `other` term if this term makes it redundant on these rows."""

    def lines(self, values: Values, terms: Sequence["Term"]) -> Iterable[tuple[str, np.ndarray]]:
        """Return the named columns that the term's prior hardly shrinks, given all the `terms`.

        These columns must be linearly independent across the terms of a predictor.
        """
        return ()

    # Fitting

    def fixed_columns(self, values: Values) -> np.ndarray | None:
        """Return the term's columns if they have the fixed prior of linear terms, or else None."""
        return None

    @property
    def baselines(self) -> list[str]:
        """The levels at which the term is zero, and so at which its lower-order terms apply."""
        return []

    @property
    def fixed_names(self) -> Sequence[str]:
        """The names of the coefficients of `fixed_columns`."""
        return ()

    @property
    def sd_names(self) -> Sequence[str]:
        """The names of the sds in the term's learned prior, to which the user may give priors."""
        return ()

    def part(self, values: Values, counts: np.ndarray) -> Part | None:
        """Return the term's rows and learned prior for a fit, or None if it has no such prior.

        `counts` is the number of identical observations that each row stands for.
        """
        return None

    def suited(
        self, part: Any, fitted: np.ndarray, working: Working, values: Values
    ) -> Plan["Term"]:
        """Return the term with a basis that suits a pilot fit, or `self` if its basis does.

        The pilot gave the term's `part` the values `fitted`, and left the `working` residuals.
        """
        yield from ()
        return self

    def settle(self, draws: dict[str, TermDraws]) -> None:  # noqa: B027
        """Complete this term's entry in `draws`, which maps a predictor's term names to draws.

        For example, a term absorbs the draws of any other that only stood in for a piece of it.
        """

    def watched(self, draws: TermDraws) -> np.ndarray:
        """Return the series of draws whose convergence is checked: (chains, draws, count)."""
        return draws["coefficients"]

    # New rows

    @property
    def groups(self) -> tuple[Covariate, ...]:
        """The covariates that may have new levels, which the fit did not see."""
        return ()

    @property
    def axes(self) -> tuple[Covariate, ...]:
        """The covariates in which the term has derivatives."""
        return ()

    @property
    def histories(self) -> tuple[History, ...]:
        """The lags that must be added to a frame before the term can read it."""
        return ()

    def needs(self, columns: Collection[str]) -> tuple[Covariate, ...]:
        """Return the covariates to read for this term alone, from a frame with these columns."""
        return self.covariates

    def outside(self, values: Values) -> np.ndarray:
        """Return a mask of the rows that lie outside the range of the fitted data."""
        return np.zeros(len(values[self.covariates[0]]), bool)

    def remote(self, values: Values, fitted: Values) -> np.ndarray:
        """Return a mask of the rows of `values` that lie far from every row of `fitted`."""
        return np.zeros(len(values[self.covariates[0]]), bool)

    def derivative(self, orders: Any) -> Callable[[Values], SparseRows]:
        """Return a function like `rows` for the derivative with these orders, one for each axis."""
        if np.any(orders):
            raise ValueError(f"Only a smooth term has a derivative, and {self.name} is not one.")
        return self.rows

    def unseen(
        self, values: Values, draws: TermDraws, rows: Callable[[Values], SparseRows]
    ) -> np.ndarray | None:
        """Return S draws of the effects of new levels, (m, S), or None if there are none.

        `rows` is the term's method of that name or a derivative of it, and is zero at new levels.
        """
        return None

    def fresh(self, values: Values, draws: TermDraws, rng: np.random.Generator) -> np.ndarray:
        """Return a random term's value at each row, with new effects under its first draw: (m,)."""
        raise TypeError(f"{self.name} is not a random term.")

    def widened(self, values: Values, draws: TermDraws) -> np.ndarray | None:
        """Return the term's approximate variance, without and with an allowance for bias: (2, m).

        A simultaneous band is widened by the square root of their ratio. An unbiased term returns
        None.
        """
        return None

    # Results

    @property
    def map_key(self) -> Covariate | None:
        """The factor of a map's areas, if the term has a coefficient for each."""
        return None

    def lag_contrast(self, at: Any, reference: Any) -> tuple[Any, Any]:
        """Return the two values of x that `over_lags` compares, given the user's or None."""
        raise TypeError(f"{self.name} has no lags.")

    def over_lags(self, draws: TermDraws, at: Any, reference: Any) -> np.ndarray:
        """Return the effect of each x in `at` over that of `reference`, by lag: (m, lags, S)."""
        raise TypeError(f"{self.name} has no lags.")

    @abc.abstractmethod
    def report(self, draws: TermDraws) -> Report:
        """Return the term's draws under the names that the user sees."""

    @abc.abstractmethod
    def plot(self, panel: Panel) -> None:
        """Draw the term in a panel."""

    @abc.abstractmethod
    def pack(self, number: Callable[[Covariate], int]) -> Fields:
        """Return the term's fields for a saved file: plain values, or arrays at the top level.

        `number` gives the index by which the file refers to a covariate.
        """

    @classmethod
    @abc.abstractmethod
    def unpack(cls, fields: Fields, covariates: Sequence[Covariate]) -> Self:
        """Return the term from the fields that `pack` gave, and the file's list of covariates."""
