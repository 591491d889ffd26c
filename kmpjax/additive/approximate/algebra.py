"""The algebra of all the coefficients together, given the roots of the terms' priors.

These programs take NumPy or JAX arrays.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from kmpjax.additive.design.layout import PredictorLayout
from kmpjax.additive.design.posterior import SurrogatePosterior, without_levels
from kmpjax.mcmc.surrogate import DenseEquations, Equations, LevelEquations, Surrogate, solve
from kmpjax.model import linalg
from kmpjax.model.arrays import Leaf
from kmpjax.runtime.trees import for_each
from kmpjax.terms.prior import times

Cavity = tuple[Equations, Leaf]  # a term's own likelihood, and the coefficients that it is about


class Conditioned(NamedTuple):
    """The normal posterior of the coefficients under one root for each term."""

    mean: Leaf
    deviations: Leaf  # from the mean, one for each of some standard normal vectors
    edf: Leaf
    shifts: Leaf  # of the mean, one for each of some changes in the log likelihood's gradient
    cavities: list[Cavity]  # in the order of the terms


def _integrated(system: Leaf, sizes: Sequence[int], roots: Sequence[Leaf], first: bool) -> Leaf:
    """Return a triangular system with its `first` terms integrated out, or else its last ones.

    Its columns are those of some terms, and then y. The terms that go have those sizes and roots.
    """
    xp, count = system.__array_namespace__(), sum(sizes)
    start = 0 if first else system.shape[1] - 1 - count
    kept, white = xp.hstack([system[:, :start], system[:, start + count :]]), []
    for size, root in zip(sizes, roots, strict=True):
        white.append(times(root.T, system[:, start : (start := start + size)].T).T)
    prior = xp.eye(count, system.shape[1], dtype=system.dtype)
    return linalg.triangle(xp.vstack([prior, xp.hstack([*white, kept])]))[count:, count:]


def _alone(system: Leaf, sizes: Sequence[int], roots: Sequence[Leaf]) -> Iterator[Leaf]:
    """Yield each term's system, with all the others integrated out. Halving shares the work."""
    if len(sizes) < 2:
        yield from [system] * len(sizes)
        return
    left, right = slice(len(sizes) // 2), slice(len(sizes) // 2, None)
    for kept, gone in ((left, right), (right, left)):
        rest = _integrated(system, sizes[gone], roots[gone], first=gone is left)
        yield from _alone(rest, sizes[kept], roots[kept])


def _cavities(
    layout: PredictorLayout,
    surrogate: Surrogate,
    roots: Sequence[Leaf],
    posterior: SurrogatePosterior,
    mean: Leaf,
    deviations: Leaf,
) -> Iterator[Cavity]:
    """Yield each term's cavity.

    That of an absorbed term has the others at their means. Its residuals are enlarged to their mean
    square over the others' `deviations`, or else the term's sd would be too small, as it is under
    maximum likelihood.
    """
    xp, P = mean.__array_namespace__(), len(surrogate.columns)
    rows = without_levels(posterior.levels, xp.vstack([surrogate.columns, surrogate.y]), P)
    means = [own for block in list(layout.split(mean[:P]))[1:] for own in block]
    system = _integrated(rows.T, [layout.linear], [xp.eye(layout.linear, dtype=mean.dtype)], True)
    each = [root for block in roots for root in block][: len(means)]
    for own, alone in zip(means, _alone(system, list(map(len, means)), each), strict=True):
        columns = alone[:-1, :-1].T
        yield DenseEquations(columns, alone[:-1, -1] - own @ columns), own
    if layout.absorbed:
        left = surrogate.y[P:] - mean[:P] @ surrogate.columns[:, P:]
        spread = ((deviations[:, :P] @ surrogate.columns[:, P:]) ** 2).sum(1).mean()
        left = left * xp.sqrt(1 + spread / (left @ left + 1e-30))
        yield LevelEquations(surrogate.levels, left), 0 * mean[P:]


def condition(
    layout: PredictorLayout, stable: bool, data: tuple[Surrogate, list[Leaf], Leaf, Leaf], _: None
) -> tuple[Conditioned, None]:
    """Return the posterior under a surrogate and some roots.

    The data also have the standard normal vectors, and the changes of gradient, one in each row.
    """
    surrogate, roots, normal, changes = data
    posterior, xp = (
        SurrogatePosterior.of(layout, surrogate, roots, stable),
        normal.__array_namespace__(),
    )
    pulled = posterior.pull_back(layout.times([root.mT for root in roots], changes.T).T)
    white = posterior.white(xp.vstack([xp.zeros_like(normal[:1]), normal, pulled]))
    every = layout.times(roots, white.T).T
    mean, away, count = every[0], every[1:] - every[0], len(normal)
    # What is left of the white coefficients' prior variance has not been learned from the data.
    eye = xp.eye(len(surrogate.columns), dtype=mean.dtype)
    inverse = solve(posterior.dense.R, eye)
    left = sum(
        (a**2).sum() for a in (inverse, inverse @ posterior.coupling, posterior.levels.spread)
    )
    cavities = list(_cavities(layout, surrogate, roots, posterior, mean, away[:count]))
    return Conditioned(mean, away[:count], layout.size - left, away[count:], cavities), None


def _drawn(
    layout: PredictorLayout, stable: bool, surrogate: Surrogate, roots: list[Leaf], normal: Leaf
) -> tuple[Leaf, Leaf, Leaf]:
    """Return the log evidence, the mean, and the deviation for each row of standard normals."""
    posterior, xp = (
        SurrogatePosterior.of(layout, surrogate, roots, stable),
        normal.__array_namespace__(),
    )
    white = posterior.white(xp.concat([0 * surrogate.y[None], normal]))
    draws = layout.times(roots, white.T).T
    return posterior.evidence(surrogate, white[0], draws[0]), draws[0], draws[1:] - draws[0]


def evidence(
    layout: PredictorLayout, stable: bool, data: tuple[Surrogate, list[Leaf]], _: None
) -> tuple[Leaf, None]:
    """Return the log evidence under a surrogate and some roots."""
    return _drawn(layout, stable, *data, data[0].y[None])[0], None


class Sets(NamedTuple):
    """Some sets of roots, each with a root for every term. Every array is led by the set."""

    roots: list[Leaf]  # for each block
    gain: Leaf  # on the surrogate's equations
    normal: Leaf  # (sets, draws, coefficients)


class UnderSets(NamedTuple):
    """The posterior under each of some sets of roots."""

    log_evidence: Leaf
    means: Leaf
    deviations: Leaf  # draws less their mean: (sets, draws, coefficients)


def under_sets(
    layout: PredictorLayout, stable: bool, data: tuple[Surrogate, Sets], _: None
) -> tuple[UnderSets, None]:
    """Return the posterior under a surrogate and each of some sets of roots."""

    def under(one: Sets) -> UnderSets:
        surrogate = Surrogate(*(one.gain * a for a in data[0]))
        return UnderSets(*_drawn(layout, stable, surrogate, one.roots, one.normal))

    return for_each(under, data[1]), None
