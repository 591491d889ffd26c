"""Put the user's priors into a model, whose pilot has been fitted without them."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from kmpjax.additive.pilot.fit import AdditivePilot
from kmpjax.additive.stages.design import Design
from kmpjax.additive.stages.pilot import Piloted
from kmpjax.families.likelihood import OwnPriors
from kmpjax.families.parameters import LOG
from kmpjax.model.tabulated import GRID

_ERRORS = 3.0  # standard errors on each side of a pilot's estimate, which the data may well allow
_SLACK = 0.1  # more on a link's scale, since a pilot stops short of its optimum


def _linear(design: Design, k: int) -> Iterator[tuple[int, str, float]]:
    """Yield the place, name and origin of predictor k's linear coefficients with a user's prior."""
    terms = design.data.predictors[k].terms
    for place, name in enumerate(["intercept", *(n for term in terms for n in term.fixed_names)]):
        if design.data.prefix(k) + name in design.data.priors:
            yield place, design.data.prefix(k) + name, 0 if place else design.rescaling(k).centre


def _sds(design: Design) -> Iterator[tuple[int, str, int, str]]:
    """Yield the predictor, term name, place and name of each sd that has a user's prior."""
    for k, terms in enumerate(design.terms):
        prefix = design.data.prefix(design.owners[k])
        for term in terms:
            for place, name in enumerate(term.sd_names):
                if prefix + name in design.data.priors:
                    yield k, term.name, place, prefix + name


def _auxiliary(design: Design) -> dict[int, str]:
    """Return the names of the auxiliary parameters with a user's prior, by argument index.

    They are in reverse order, since the units of earlier parameters may depend on later ones.
    """
    names = enumerate(design.likelihood.family.parameters, 1)
    priors, auxiliary = design.data.priors, design.likelihood.auxiliary
    return dict(reversed([(i, name) for i, name in names if i in auxiliary and name in priors]))


def _as_given(design: Design, auxiliary: np.ndarray) -> list[np.ndarray]:
    arguments = design.likelihood.arguments(np.zeros(len(design.owners)), auxiliary)
    return design.likelihood.family.coding.unstandardise(arguments, design.rescalings)


def remarks(stage: Piloted) -> list[str]:
    """Return a summary's lines that list the user's priors, and any that the data contradict."""
    design, _, pilot = stage
    priors, likelihood = design.data.priors, design.likelihood
    written = lambda name: f"{name} {'=' if name in priors.fixed else '~'} {priors.texts[name]}"
    lines = ["priors: " + "; ".join(map(written, priors.texts))]
    for k in range(len(design.linear)):
        copies = design.copies(k)
        change = design.rescaling(k).factor * design.matrices[k].linear.change
        white = sum(pilot.coefficients[j][: change.shape[1]] for j in copies)
        errors = np.sqrt(sum(((pilot.spreads[j] @ change.T) ** 2).sum(0) for j in copies))
        for place, name, origin in _linear(design, k):
            estimate, reach = origin + change[place] @ white, _ERRORS * errors[place]
            lines += priors.conflict(name, estimate - reach, estimate + reach)
    # Without the priors, the pilot cannot tell the noise from an effect for each row.
    groups = (group for terms in design.terms for term in terms for group in term.groups)
    if any(len(group.levels) == len(design.counts) for group in groups):
        return lines
    for k, term, place, name in _sds(design):
        matrix = design.matrices[k]
        coefficients = matrix.by_part(pilot.coefficients[k])[term]
        edf = pilot.edfs[k][list(matrix.parts).index(term)]
        ends = matrix.parts[term].sd_ranges(coefficients, edf)[place]
        low, high = np.log(design.rescaling(design.owners[k]).factor * ends + 1e-300)
        lines += priors.conflict(name, low, high, LOG)
    for i, name in _auxiliary(design).items():
        estimate = float(_as_given(design, pilot.auxiliary)[i])
        reach = _ERRORS * pilot.errors[likelihood.auxiliary.index(i)] + _SLACK
        link = likelihood.family.arguments[i].link
        if name not in priors.fixed:
            lines += priors.conflict(name, estimate - reach, estimate + reach, link)
    return lines


def in_terms(design: Design) -> Design:
    """Return the design with the user's priors for its linear coefficients and for its sds."""
    priors, linear = design.data.priors, list(design.linear)
    for k, part in enumerate(design.linear):
        if chosen := list(_linear(design, k)):
            places, names, origins = map(list, zip(*chosen, strict=True))
            means, sds = np.transpose(list(map(priors.normal, names)))
            factor = design.rescaling(k).factor
            linear[k] = part.with_priors(places, (means - origins) / factor, sds / factor)
    tables: dict[tuple[int, str], dict[int, np.ndarray]] = {}
    for k, term, place, name in _sds(design):
        values = priors.table(name, LOG).values - np.log(design.rescaling(design.owners[k]).factor)
        tables.setdefault((k, term), {})[place] = values
    known = {k: dict(matrix.parts) for k, matrix in enumerate(design.matrices)}
    for (k, term), own in tables.items():
        known[k][term] = known[k][term].with_priors(own)
    return dataclasses.replace(design, linear=linear, known=known)


def fixed_places(design: Design) -> tuple[int, ...]:
    """Return the places, among the auxiliary parameters, of those that the user has fixed."""
    fixed, auxiliary = design.data.priors.fixed, design.likelihood.auxiliary
    return tuple(auxiliary.index(i) for i, name in _auxiliary(design).items() if name in fixed)


def _fixed_value(design: Design, start: np.ndarray, i: int, name: str) -> float:
    """Return the value of a fixed parameter on the scale of its link."""
    from scipy.optimize import brentq  # slow to import

    value = design.data.priors.fixed[name]
    link = design.likelihood.family.arguments[i].link
    miss = lambda at: float(link.inverse(np.array(at))) - value
    if not miss(GRID[0]) < 0 < miss(GRID[-1]):
        raise ValueError(f"{name} cannot be fixed at {value:g}, which is outside its range.")
    for place in set(range(len(start))) - set(fixed_places(design)):
        moved = start + (np.arange(len(start)) == place)
        if _as_given(design, moved)[i] != _as_given(design, start)[i]:
            other = design.likelihood.family.arguments[design.likelihood.auxiliary[place]].name
            raise ValueError(f"{name} can be fixed only if {other} is too. Give it a narrow prior.")
    return brentq(miss, GRID[0], GRID[-1], xtol=1e-15)


def of_family(stage: Piloted) -> tuple[OwnPriors | None, AdditivePilot]:
    """Return the user's priors for the family's parameters as tables, and an adjusted pilot.

    In that pilot the parameters lie where their priors allow. The tables are None if none is
    needed.
    """
    design, _, pilot = stage
    priors, likelihood = design.data.priors, design.likelihood
    tables, auxiliary = {}, pilot.auxiliary.copy()
    for i, name in _auxiliary(design).items():
        place, estimate = likelihood.auxiliary.index(i), _as_given(design, auxiliary)[i]
        if name in priors.fixed:
            auxiliary[place] += _fixed_value(design, pilot.auxiliary, i, name) - estimate
            continue
        tables[i] = table = priors.table(name, likelihood.family.arguments[i].link)
        inside = np.linspace(table.values[0], table.values[-1], 1002)[1:-1]
        values = np.r_[inside, table.values[900:-900], np.clip(estimate, *inside[[0, -1]])]
        scores = np.interp(values, *table) - ((values - estimate) / pilot.errors[place]) ** 2 / 2
        auxiliary[place] += values[scores.argmax()] - estimate
    own = OwnPriors(tables, design.rescalings) if tables else None
    return own, pilot._replace(auxiliary=auxiliary)
