"""The quantities that the arguments `scale`, `term`, `derivative` and `along` ask for."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from kmpjax.additive.results.covariates import Covariates, Needs
from kmpjax.additive.results.evaluator import Evaluator
from kmpjax.additive.results.fitted import Fitted, Named
from kmpjax.data.arguments import one_of
from kmpjax.families.base import AbstractFamily
from kmpjax.formula.syntax import nearest
from kmpjax.results.bands import Bounds

_STEP = 1e-5  # on a link's scale, where it leaves a central difference ten digits


@dataclasses.dataclass(frozen=True)
class OnScale:
    """A function from the family's arguments to the response's mean, or to one parameter.

    An instance is hashable, so it can be a static argument of a compiled program.
    """

    family: AbstractFamily
    argument: int | None  # None for the mean
    options: str = dataclasses.field(
        init=False
    )  # compared too, since equal families may differ here

    def __post_init__(self) -> None:
        object.__setattr__(self, "options", repr(self.family.options))

    def __call__(self, *sums: Any) -> Any:
        if self.argument is None:
            return self.family.mean(*sums)
        return self.family.arguments[self.argument].link.inverse(*sums)

    def bounds(self) -> Bounds:
        """Return the function's limits as its first argument goes far out, or else infinities.

        A limit counts only if it is the same whatever the other arguments are.
        """
        far = np.array([-30.0, -20, 20, 30]).repeat(2)[:, None]
        others = [np.resize([-1.0, 1], far.shape)] * len(self.family.arguments[1:])
        try:
            with np.errstate(all="ignore"):
                ends = self(far, *others * (self.argument is None)).reshape(2, 4)
                low, high = ends if ends[0, 0] <= ends[1, 0] else ends[::-1]
                level = lambda end, or_else: (
                    round(end[0], 6) + 0.0 if np.ptp(end) < 1e-7 else or_else
                )
                found = Bounds(float(level(low, -np.inf)), float(level(high, np.inf)))
        except ValueError:  # the user's own family has no mean out there
            return Bounds()
        return found if found.low < found.high else Bounds()


class Quantity(NamedTuple):
    """A quantity that the model gives at each row, as a function of some sums over its terms."""

    fitted: Fitted
    needs: Needs
    arguments: list[int]  # the family's arguments that the sums are for
    sums: Callable[[Evaluator, Covariates], list[np.ndarray]]
    function: Callable[..., np.ndarray] | None = None  # None if the quantity is the one sum
    bounds: Bounds = Bounds()

    def widening(self, at: Covariates) -> np.ndarray:
        """Return the factor at each row by which a simultaneous band allows for bias."""
        variances = np.full((2, at.size), 1e-300)
        for named in self.fitted.terms:
            term = named.term
            if term in self.needs.terms and set(term.axes) <= set(at.values):
                widened = term.widened(at.values, self.fitted.draws_of(named))
                variances += 0 if widened is None else widened
        return np.sqrt(variances[1] / variances[0])

    def of_sums(self, sums: list[np.ndarray]) -> np.ndarray:
        """Return the quantity, given the values of its sums."""
        return self.function(*sums) if self.function else sums[0]

    def draws(self, evaluator: Evaluator, at: Covariates) -> np.ndarray:
        """Return the quantity at the rows `at`, under each of the evaluator's draws: (m, S)."""
        return np.broadcast_to(self.of_sums(self.sums(evaluator, at)), (at.size, evaluator.size))


def _argument(fitted: Fitted, scale: Any) -> int:
    """Return the index of the family's argument that `scale` names, or 0 for the mean's scales."""
    family = fitted.family
    known = {name: i for i, name in enumerate(family.parameters, 1)} | {"sigma": family.sigma}
    pairs = zip(fitted.sample.predictors, fitted.sample.likelihood.modelled, strict=True)
    known |= {sample.name: i for sample, i in pairs if sample.name}
    known |= {"response": 0, "link": 0}
    argument = known[one_of("scale", scale, list(dict.fromkeys(["response", "link", *known])))]
    if argument is None:
        raise ValueError(f'The {family.name} family has no sigma. Use scale="response" or "link".')
    return argument


def _only_smooth(fitted: Fitted, on_link: bool) -> Named:
    """Return the smooth term that a derivative refers to if none is named, or refuse to guess."""
    predictor = fitted.sample.predictors[0].predictor
    smooths = [named for named in fitted.terms if named.term.axes]
    rest = [c for term in predictor.terms if not term.axes for c in term.covariates]
    elsewhere = {name for covariate in (*rest, *predictor.offsets) for name in covariate.columns}
    match [named for named in smooths if named.k == 0]:
        case [only] if on_link and not any(elsewhere & {*c.columns} for c in only.term.covariates):
            return only
    names = [named.name for named in smooths]
    raise ValueError(
        "A derivative is along a column, or is that of one smooth term on the link scale. Pass "
        f"term=, from {names}, or along=."
    )


def _of_term(fitted: Fitted, named: Named, derivative: Any, given: Collection[str]) -> Quantity:
    k, term, _ = named
    alone = fitted.sample.keeping(lambda j, other: j == k and other is term, lambda _: False, False)
    needs, rows = Needs([term], term.needs(given), term.groups), term.derivative(derivative)

    def sums(evaluator: Evaluator, at: Covariates) -> list[np.ndarray]:
        present = term.name in evaluator.sample.predictors[k].terms
        return [evaluator.term(k, term, at.values, rows) if present else np.zeros((1, 1))]

    arguments = [fitted.sample.likelihood.modelled[k]]
    return Quantity(dataclasses.replace(fitted, sample=alone), needs, arguments, sums)


def _slope(quantity: Quantity, along: Any) -> Quantity:
    """Return the quantity that is the derivative of `quantity` in the column `along`."""
    needs = quantity.needs._replace(along=along)
    arguments, function = quantity.arguments, quantity.function
    numeric = list(dict.fromkeys(n for c in needs.covariates if not c.levels for n in c.columns))
    if along not in numeric:
        raise ValueError(
            f"along must name a column of numbers or dates in these terms, not {along!r}."
            f"{nearest(str(along), numeric)} They are {numeric}."
        )
    slopes = lambda evaluator, at: [evaluator.slope(i, at) for i in arguments]
    if function is None:
        return quantity._replace(needs=needs, sums=slopes)

    def chain_rule(*sums: np.ndarray) -> np.ndarray:
        values, rates = sums[: len(arguments)], sums[len(arguments) :]
        at = lambda i, step: function(*values[:i], values[i] + step, *values[i + 1 :])
        changes = (r * (at(i, _STEP) - at(i, -_STEP)) for i, r in enumerate(rates) if r.any())
        return sum(changes, np.zeros((1, 1))) / (2 * _STEP)

    both = lambda evaluator, at: quantity.sums(evaluator, at) + slopes(evaluator, at)
    return Quantity(quantity.fitted, needs, arguments, both, chain_rule)


def requested(
    fitted: Fitted,
    scale: Any,
    term: Any = None,
    derivative: Any = 0,
    along: Any = None,
    given: Collection[str] = (),
    outcome: str | None = None,
) -> Quantity:
    """Return the quantity that these arguments of `AdditivePosterior.curves` ask for.

    `given` names the columns at hand, since a term alone may do without some. `outcome` names an
    outcome whose probability is wanted in place of the mean.
    """
    family, i = fitted.family, _argument(fitted, scale)
    fitted = fitted.relative if term is None else fitted
    on_link = scale == "link" or (scale == "response" and family.arguments[0].link.linear)
    on_link &= outcome is None
    if along is not None and not np.array_equal(derivative, 1):
        raise ValueError(f"along goes with derivative=1, not {derivative!r}.")
    if term is not None or (np.any(derivative) and along is None):
        named = _only_smooth(fitted, on_link) if term is None else fitted.find(term, i)
        quantity = _of_term(fitted, named, derivative if along is None else 0, given)
    else:
        of_all = outcome is not None or (scale == "response" and not (on_link or family.timeline))
        arguments = list(range(len(family.arguments))) if of_all else [i]
        function: Callable[..., np.ndarray] = (on_scale := OnScale(family, None if of_all else i))
        if outcome is None:
            bounds = Bounds() if on_link else on_scale.bounds()
        elif scale == "link":
            function, bounds = family.outcome_links[outcome], Bounds()
        else:
            function, bounds = family.outcomes[outcome], Bounds(0.0, 1.0)
        quantity = Quantity(
            fitted,
            fitted.needs(None if of_all else i),
            arguments,
            lambda evaluator, at: [evaluator.argument(j, at) for j in arguments],
            None if on_link else function,
            bounds,
        )
    return quantity if along is None else _slope(quantity, along)
