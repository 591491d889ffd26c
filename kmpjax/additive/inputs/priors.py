"""The user's own priors, as NumPyro distributions keyed by the names that a summary shows."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

from kmpjax.data.columns import is_number
from kmpjax.families.numpyro_distributions import distributions, fingerprint
from kmpjax.families.parameters import Link
from kmpjax.formula.syntax import nearest, spelling
from kmpjax.model.tabulated import GRID, SCORES, Tabulated
from kmpjax.runtime import devices

_STEP = 1e-4  # on a link's scale, for the slope of its inverse
_FAR = ndtri(0.995)  # the normal score beyond which a prior holds a value to be unlikely


def _text(value: Any) -> str:
    """Return a distribution with its parameters as text, such as "Normal(loc=0, scale=1)"."""
    if not isinstance(value, distributions().Distribution):
        numbers = jax.tree.leaves(value)
        return ", ".join(f"{x:.6g}" for leaf in numbers for x in np.ravel(np.asarray(leaf, float)))
    names = [*value.arg_constraints, "base_dist", "transforms"]
    held = (name for name in dict.fromkeys(names) if name in value.gather_pytree_data_fields())
    parts = (f"{name}={text}" for name in held if (text := _text(getattr(value, name, None))))
    return f"{type(value).__name__}({', '.join(parts)})"


def _matches(name: str, known: Collection[str]) -> list[str]:
    """Return the known names that `name` may mean. An exact match wins over a loose spelling."""
    exact = [other for other in known if other == name]
    return exact or [other for other in known if spelling(other) == spelling(name)]


class Priors:
    """The user's priors: distributions for some parameters, and fixed values for others."""

    def __init__(self, given: Any = None) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError(
                f'priors must be a dictionary, such as {{"x": dist.Normal(0, 1)}}, not {given!r}.'
            )
        self._by_name = {str(name): prior for name, prior in (given or {}).items()}
        for name, prior in self._by_name.items():
            if is_number(prior):
                continue
            if (
                not isinstance(prior, distributions().Distribution)
                or prior.shape()
                or prior.is_discrete
            ):
                raise TypeError(
                    f"The prior of {name} must be a continuous NumPyro distribution of one number, "
                    "or a number at which to fix it."
                )
        self.texts = {name: _text(prior) for name, prior in self._by_name.items()}
        self._tables: dict[tuple[str, str], Tabulated] = {}

    def __bool__(self) -> bool:
        return bool(self._by_name)

    def __contains__(self, name: str) -> bool:
        return name in self._by_name

    @property
    def fixed(self) -> dict[str, float]:
        """The value of each parameter that the user has fixed, by name."""
        return {name: float(prior) for name, prior in self._by_name.items() if is_number(prior)}

    def fingerprint(self) -> dict[str, Any]:
        """Return plain values that change with any number in a prior, and with its density."""
        return {name: fingerprint(prior) for name, prior in self._by_name.items()}

    def matched(
        self, linear: Collection[str], sds: Collection[str], parameters: Collection[str]
    ) -> "Priors":
        """Return these priors, keyed by the model's names for its coefficients and parameters.

        `linear`, `sds` and `parameters` name the linear coefficients, the terms' sds and the
        family's parameters. A prior that matches no name, or cannot be used there, is refused.
        """
        known, matched = [*linear, *sds, *parameters], copy.copy(self)
        matched._by_name, matched.texts = {}, {}
        for name, prior in self._by_name.items():
            if not (found := _matches(name, known)):
                raise ValueError(
                    f"priors names {name!r}, and the model has no such parameter that can take "
                    f"one.{nearest(name, known)} It has {known}."
                )
            if len(found) > 1 or found[0] in matched:
                raise ValueError(
                    f"priors names {name!r}, which is ambiguous: it is both a column's name and "
                    "another parameter's, or is given twice. Rename the column."
                )
            if found[0] in linear and type(prior) is not distributions().Normal:
                raise ValueError(
                    f"The prior of the coefficient {name} must be Normal, "
                    f"not {type(prior).__name__}."
                    + " To fix a coefficient, use an offset."
                    * is_number(prior)
                )
            if found[0] in sds and is_number(prior):
                raise ValueError(f"{name} cannot be fixed. Give it a narrow distribution.")
            matched._by_name[found[0]], matched.texts[found[0]] = prior, self.texts[name]
        return matched

    def normal(self, name: str) -> tuple[float, float]:
        """Return the mean and the sd of the named coefficient's normal prior."""
        mean, sd = float(self._by_name[name].loc), float(self._by_name[name].scale)
        if not (np.isfinite([mean, sd]).all() and sd > 0):
            raise ValueError(f"The prior of {name} needs a finite mean, and an sd above zero.")
        return mean, sd

    def table(self, name: str, link: Link) -> Tabulated:
        """Return the named prior, tabulated on the scale of a link.

        Any mass outside the parameter's range is left out.
        """
        if (name, link.name) not in self._tables:
            try:
                with devices.settings("float64"):
                    self._tables[name, link.name] = _tabulate(self._by_name[name], link)
            except ValueError as error:
                raise ValueError(f"The prior of {name} cannot be used: {error}.") from None
        return self._tables[name, link.name]

    def conflict(self, name: str, low: float, high: float, link: Link | None = None) -> list[str]:
        """Return a list with one remark if the data contradict the named prior, or an empty one.

        The data allow values from `low` to `high`, on the scale of `link` if one is given. They
        contradict a prior that gives little mass to that whole range.
        """
        if link is None:
            mean, sd = self.normal(name)
            scores, shown = (np.array([low, high]) - mean) / sd, np.array([low, high])
        else:
            scores = np.interp([low, high], self.table(name, link).values, SCORES)
            shown = link.inverse(np.array([low, high]))
        remark = (
            f"The data contradict the prior of {name}: alone, they would put it between about "
            f"{shown[0]:.3g} and {shown[1]:.3g}. Check the prior's units, or widen it."
        )
        return [remark] * bool(scores[0] > _FAR or scores[1] < -_FAR)


def _tabulate(prior: Any, link: Link) -> Tabulated:
    at = jax.jit(lambda x: jax.numpy.where(prior.support(x), prior.log_prob(x), -np.inf))

    def log_density(value: np.ndarray) -> np.ndarray:
        slope = link.inverse(value + _STEP) - link.inverse(value - _STEP)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(at(link.inverse(value)), float) + np.log(slope)

    ends = [float(getattr(prior.support, end, np.nan)) for end in ("lower_bound", "upper_bound")]
    places = np.interp([end for end in ends if np.isfinite(end)], link.inverse(GRID), GRID)
    near = np.r_[0, np.outer([-1, 1], np.geomspace(1e-9, 1e-2, 50)).ravel()]
    return Tabulated.of(log_density, np.add.outer(np.r_[0, places], near).ravel())
