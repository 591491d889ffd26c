"""Put the user's priors into a model, whose pilot has been fitted without them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from kmpjax.additive.design.matrix import LinearPart
from kmpjax.additive.pilot.fit import AdditivePilot
from kmpjax.families.likelihood import OwnPriors
from kmpjax.families.parameters import LOG
from kmpjax.model.tabulated import GRID

if TYPE_CHECKING:
    from kmpjax.additive.stages.model import Model

_ERRORS = 3.0  # standard errors on each side of a pilot's estimate, which the data may well allow
_SLACK = 0.1  # more on a link's scale, since a pilot stops short of its optimum


def _linear(model: "Model", k: int) -> Iterator[tuple[int, str, float]]:
    """The place, the name and the origin of each linear coefficient that has a prior."""
    specification, terms = model.data.specification, model.data.predictors[k].terms
    for place, name in enumerate(["intercept", *(n for term in terms for n in term.fixed_names)]):
        if specification.prefix(k) + name in specification.priors:
            yield place, specification.prefix(k) + name, 0 if place else model.rescaling(k).centre


def _sds(model: "Model") -> Iterator[tuple[int, str, int, str]]:
    """For each sd that has a prior: its predictor, its term's name, its place, and its name."""
    specification = model.data.specification
    for k, predictor in enumerate(model.predictors):
        prefix = specification.prefix(model.owners[k])
        for term in predictor.terms:
            for place, name in enumerate(term.sd_names):
                if prefix + name in specification.priors:
                    yield k, term.name, place, prefix + name


def _auxiliary(model: "Model") -> dict[int, str]:
    """The last come first, since the units of the others may depend on them."""
    names = enumerate(model.likelihood.family.parameters, 1)
    priors, auxiliary = model.data.specification.priors, model.likelihood.auxiliary
    return dict(reversed([(i, name) for i, name in names if i in auxiliary and name in priors]))


def _as_given(model: "Model", auxiliary: np.ndarray) -> list[np.ndarray]:
    arguments = model.likelihood.arguments(np.zeros(len(model.owners)), auxiliary)
    return model.likelihood.family.unstandardise(arguments, model.rescalings)


def remarks(model: "Model") -> list[str]:
    """The priors, and any that the data contradict."""
    priors, pilot, likelihood = model.data.specification.priors, model.pilot, model.likelihood
    written = lambda name: f"{name} {'=' if name in priors.fixed else '~'} {priors.texts[name]}"
    lines = ["priors: " + "; ".join(map(written, priors.texts))]
    for k in range(len(model.linear)):
        copies = model.copies(k)
        change = model.rescaling(k).factor * model.designs[k].linear.change
        white = sum(pilot.coefficients[j][: change.shape[1]] for j in copies)
        errors = np.sqrt(sum(((pilot.spreads[j] @ change.T) ** 2).sum(0) for j in copies))
        for place, name, origin in _linear(model, k):
            estimate, reach = origin + change[place] @ white, _ERRORS * errors[place]
            lines += priors.conflict(name, estimate - reach, estimate + reach)
    # Without the priors, the pilot cannot tell the noise from an effect for each row.
    terms = (term for predictor in model.predictors for term in predictor.terms)
    if any(len(group.levels) == model.n for term in terms for group in term.groups):
        return lines
    for k, term, place, name in _sds(model):
        design = model.designs[k]
        coefficients = design.by_part(pilot.coefficients[k])[term]
        edf = pilot.edfs[k][list(design.parts).index(term)]
        ends = design.parts[term].sd_ranges(coefficients, edf)[place]
        low, high = np.log(model.rescaling(model.owners[k]).factor * ends + 1e-300)
        lines += priors.conflict(name, low, high, LOG)
    for i, name in _auxiliary(model).items():
        estimate = float(_as_given(model, pilot.auxiliary)[i])
        reach = _ERRORS * pilot.errors[likelihood.auxiliary.index(i)] + _SLACK
        link = likelihood.family.arguments[i].link
        if name not in priors.fixed:
            lines += priors.conflict(name, estimate - reach, estimate + reach, link)
    return lines


def of_terms(
    model: "Model",
) -> tuple[list[LinearPart], dict[tuple[int, str], dict[int, np.ndarray]]]:
    """The linear parts, and tables for the sds by predictor, term and place."""
    priors, linear = model.data.specification.priors, list(model.linear)
    for k, part in enumerate(model.linear):
        if chosen := list(_linear(model, k)):
            places, names, origins = map(list, zip(*chosen, strict=True))
            (means, sds), factor = (
                np.transpose(list(map(priors.normal, names))),
                model.rescaling(k).factor,
            )
            linear[k] = part.given(places, (means - origins) / factor, sds / factor)
    tables: dict[tuple[int, str], dict[int, np.ndarray]] = {}
    for k, term, place, name in _sds(model):
        values = priors.table(name, LOG).values - np.log(model.rescaling(model.owners[k]).factor)
        tables.setdefault((model.owners[k], term), {})[place] = values
    return linear, tables


def fixed_places(model: "Model") -> tuple[int, ...]:
    """Return the places, among the auxiliary parameters, of those that the user has fixed."""
    fixed, auxiliary = model.data.specification.priors.fixed, model.likelihood.auxiliary
    return tuple(auxiliary.index(i) for i, name in _auxiliary(model).items() if name in fixed)


def _fixed_value(model: "Model", i: int, name: str) -> float:
    """Return the value of a fixed parameter on the scale of its link."""
    from scipy.optimize import brentq  # slow to import

    value, link = (
        model.data.specification.priors.fixed[name],
        model.likelihood.family.arguments[i].link,
    )
    miss, start = lambda at: float(link.inverse(np.array(at))) - value, model.pilot.auxiliary
    if not miss(GRID[0]) < 0 < miss(GRID[-1]):
        raise ValueError(f"{name} cannot be fixed at {value:g}, which is outside its range.")
    for place in set(range(len(start))) - set(fixed_places(model)):
        moved = start + (np.arange(len(start)) == place)
        if _as_given(model, moved)[i] != _as_given(model, start)[i]:
            other = model.likelihood.family.arguments[model.likelihood.auxiliary[place]].name
            raise ValueError(f"{name} can be fixed only if {other} is too. Give it a narrow prior.")
    return brentq(miss, GRID[0], GRID[-1], xtol=1e-15)


def of_family(model: "Model") -> tuple[OwnPriors | None, AdditivePilot]:
    """Tables for its parameters, and a pilot in which those lie where their priors allow."""
    priors, likelihood, pilot = model.data.specification.priors, model.likelihood, model.pilot
    tables, auxiliary = {}, pilot.auxiliary.copy()
    for i, name in _auxiliary(model).items():
        place, estimate = likelihood.auxiliary.index(i), _as_given(model, auxiliary)[i]
        if name in priors.fixed:
            auxiliary[place] += _fixed_value(model, i, name) - estimate
            continue
        tables[i] = table = priors.table(name, likelihood.family.arguments[i].link)
        inside = np.linspace(table.values[0], table.values[-1], 1002)[1:-1]
        values = np.r_[inside, table.values[900:-900], np.clip(estimate, *inside[[0, -1]])]
        scores = np.interp(values, *table) - ((values - estimate) / pilot.errors[place]) ** 2 / 2
        auxiliary[place] += values[scores.argmax()] - estimate
    own = OwnPriors(tables, model.rescalings) if tables else None
    return own, pilot._replace(auxiliary=auxiliary)
