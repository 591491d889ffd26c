"""The summary of one fitted curve in a batch: a few numbers, and bands on a grid.

The programs here take NumPy or JAX arrays, and run wherever the draws are.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from kmpjax.batch.table import Columns
from kmpjax.data.columns import Table
from kmpjax.model.arrays import AnyArray, Leaf
from kmpjax.paper import conjugate
from kmpjax.paper.conjugate import ConjugateFit, NormalInverseGamma
from kmpjax.paper.posterior import criteria
from kmpjax.paper.posterior.average import mixture
from kmpjax.paper.posterior.search import Search
from kmpjax.paper.problem.convergence import worst_of
from kmpjax.paper.problem.curves import Evaluation, continued
from kmpjax.paper.problem.problem import Problem
from kmpjax.paper.problem.sample import Sample
from kmpjax.paper.sieve.search import Estimate
from kmpjax.results import bands
from kmpjax.results.bands import Band, BandRequest
from kmpjax.runtime.plans import Plan, compute


class Request(NamedTuple):
    """The grid on which a curve is summarised, and the bands that are wanted."""

    grid: Table | None
    bands: BandRequest
    curves: bool  # whether the draws on the grid are wanted too


class _Places(NamedTuple):
    """The points at which a replicate's curve is evaluated, in the model's units."""

    grid: Leaf
    typical: Leaf  # the points that represent the distribution of x
    origin: Leaf  # (q,): the user's z = 0


class _Summary(NamedTuple):
    """A replicate's figures, in the model's units."""

    mean: Leaf
    bands: dict[str, Band]
    beta: Band
    beta_sd: Leaf
    sigma: Leaf
    curves: Leaf  # (m, S), or None


class _Component(NamedTuple):
    """The conjugate posterior for one K, with the random numbers of its draws."""

    mean: Sample
    root: Sample
    normals: Leaf  # (S, columns of the root), or with no columns if no draws are needed
    sigma: Leaf  # (S,)


class _ExactFit(NamedTuple):
    components: list[_Component]
    reach: Leaf
    mean_variance: Leaf


def _eta(evaluation: Evaluation, samples: list[Sample], origin: AnyArray) -> bands.Draws:
    xp = origin.__array_namespace__()
    parts = [(s.function(evaluation), origin @ s.draws_last(s.beta)) for s in samples]
    return lambda x: xp.concat([continued(f, x) + offset for f, offset in parts], axis=1)


def summarise_draws(
    evaluation: Evaluation,
    request: BandRequest,
    curves: bool,
    data: tuple[list[Sample], _Places],
    _: None,
) -> tuple[None, _Summary]:
    """Return the summary of draws from one K or several, as the output of a job."""
    samples, places = data
    xp, eta = places.grid.__array_namespace__(), _eta(evaluation, samples, places.origin)
    beta = xp.concat([s.draws_last(s.beta) for s in samples], axis=1)
    sigma = xp.concat([s.sigma.ravel() for s in samples])
    by_kind = bands.credible(request, eta, len(sigma), places.grid, places.typical)
    sd = beta.std(1, ddof=min(len(sigma) - 1, 1))
    intervals = bands.pointwise(beta, request.level)
    return None, _Summary(
        by_kind["pointwise"].mean,
        by_kind,
        intervals,
        sd,
        sigma.mean(),
        eta(places.grid) if curves else None,
    )


def summarise_exact(
    evaluation: Evaluation,
    request: BandRequest,
    curves: bool,
    data: tuple[_ExactFit, _Places],
    _: None,
) -> tuple[None, _Summary]:
    """Return the summary of the conjugate posterior, as the output of a job."""
    fit, places = data
    xp, parts = places.grid.__array_namespace__(), fit.components
    means = [_eta(evaluation, [part.mean], places.origin) for part in parts]
    roots = [_eta(evaluation, [part.root], places.origin) for part in parts]

    def exact(x: Leaf) -> Band:
        each = [mean(x)[:, 0] for mean in means], [(root(x) ** 2).sum(1) for root in roots]
        return bands.student(*conjugate.moments(*each, fit.mean_variance), fit.reach)

    def eta(x: Leaf) -> Leaf:
        each = zip(means, roots, parts, strict=True)
        return xp.concat([m(x) + r(x) @ part.normals.T * part.sigma for m, r, part in each], axis=1)

    sigma = xp.concat([part.sigma for part in parts])
    by_kind = bands.credible(request, eta, len(sigma), places.grid, places.typical, exact)
    centre, variance = conjugate.moments(
        [part.mean.beta[0, 0] for part in parts],
        [(part.root.beta**2).sum((0, 1)) for part in parts],
        fit.mean_variance,
    )
    beta, sd = bands.student(centre, variance, fit.reach), (variance * fit.mean_variance) ** 0.5
    return None, _Summary(
        by_kind["pointwise"].mean,
        by_kind,
        beta,
        sd,
        sigma.mean(),
        eta(places.grid) if curves else None,
    )


def _compute(problem: Problem, request: Request, program: Any, draws: Any) -> Plan[Columns]:
    """Run a summary's program, and return its figures as columns in the user's units."""
    coding = problem.data.coding
    origin = -np.divide(coding.z_centre, coding.z_scale)
    typical = bands.typical_points(problem.data)
    places = _Places(coding.new_x(request.grid) if request.grid else typical[:1], typical, origin)
    static = problem.evaluation, request.bands, request.curves
    _, figures = yield from compute(program, static, (draws, places))
    curve = lambda values: coding.y_centre + coding.y_scale * np.asarray(values)
    slope = coding.y_scale / np.array(coding.z_scale)
    columns = {
        "sigma": figures.sigma * coding.y_scale * coding.weight_scale**0.5,
        "mean": curve(figures.mean),
        "beta": slope * figures.beta.mean,
    }
    if request.curves:
        columns["curves"] = curve(figures.curves).T
    if request.bands.kinds:
        columns |= {f"band/{kind}": curve(figures.bands[kind][1:]) for kind in request.bands.kinds}
        columns |= {"beta_sd": slope * figures.beta_sd, "beta_interval": slope * figures.beta[1:]}
    if not all(np.isfinite(values).all() for values in columns.values()):
        raise FloatingPointError('The fit is not finite on the grid. Use dtype="float64".')
    return columns


def _portable(problem: Problem, sample: Sample, largest: int) -> Sample:
    """Return a sample padded to a shape that other replicates share, if it is to be on a device."""
    return sample.padded(problem.layout(sample.K, largest).cells) if problem.resident else sample


@functools.singledispatch
def summarise(findings: Any, problem: Problem, request: Request) -> Plan[Columns]:
    """Return the columns that a batch keeps of a fit, by the type of the estimator's findings."""
    raise TypeError(type(findings))


@summarise.register
def _(findings: Search, problem: Problem, request: Request) -> Plan[Columns]:
    Ks, samples = [findings.best], [findings.finished[findings.best].sample]
    if problem.options.select == "average":
        Ks = criteria.likely(findings.scores)
        samples = mixture(findings, problem.options.key).samples
    columns = yield from _compute(problem, request, summarise_draws, samples)
    figures = findings.convergence(problem, Ks)
    columns |= {"rhat": np.float64(figures.rhat), "ess": np.float64(figures.ess)}
    return columns | {"K": findings.best, "converged": not figures.poor, "worst": worst_of(figures)}


def _component(
    problem: Problem, fit: NormalInverseGamma, shape: tuple[int, int], largest: int, draws: bool
) -> _Component:
    sigma, normals = conjugate.innovations(fit, problem.options.generator(fit.mean.K), shape, draws)
    mean, root = (_portable(problem, part, largest) for part in (fit.mean, fit.root))
    # Columns of zeros give the roots of similar K one shape.
    root = root.pick(np.arange(mean.xi.size + mean.beta.size).clip(max=root.size - 1))
    root.xi[:, fit.root.size :] = root.beta[:, fit.root.size :] = 0
    padded = np.zeros((sigma.size, root.size * draws))
    padded[:, : normals.shape[2]] = normals.reshape(sigma.size, normals.shape[2])
    return _Component(mean, root, padded, sigma.ravel())


@summarise.register
def _(findings: ConjugateFit, problem: Problem, request: Request) -> Plan[Columns]:
    finest, needs_draws = findings.laws[0], request.bands.kinds != ("pointwise",) or request.curves
    shapes = conjugate.draws_shapes(problem, len(findings.laws))
    components = [
        _component(problem, fit, shape, finest.mean.K, needs_draws)
        for fit, shape in zip(findings.laws, shapes, strict=True)
    ]
    numbers = map(np.float64, (finest.reach(request.bands.level), finest.mean_variance))
    columns = yield from _compute(
        problem, request, summarise_exact, _ExactFit(components, *numbers)
    )
    return columns | {"K": finest.mean.K, "converged": True}


@summarise.register
def _(findings: Estimate, problem: Problem, request: Request) -> Plan[Columns]:
    sample = _portable(problem, findings.sample, max(findings.scores))
    no_bands = request._replace(bands=request.bands._replace(kinds=()))
    columns = yield from _compute(problem, no_bands, summarise_draws, [sample])
    return columns | {"K": findings.sample.K, "converged": findings.converged, "worst": "f"}
