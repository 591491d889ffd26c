"""Tune the adaptive prior's constants by stochastic gradient descent over generated terms.

A step samples the scales of a few data sets, and differentiates the error of each posterior in the
constants by reweighting those draws. It starts from the library's constants, and prints new ones.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from experiments import curves, surfaces
from experiments.curves import Simulated
from experiments.report import Report, estimate
from kmpjax.additive.inputs.data import prepare
from kmpjax.additive.inputs.specification import Specification
from kmpjax.additive.stages.model import NOISE_SHARE, model_of, noise_variance
from kmpjax.additive.stages.pilot import Piloted
from kmpjax.families.custom import as_family
from kmpjax.mcmc import adaptation, hmc
from kmpjax.mcmc.evidence import evidence
from kmpjax.mcmc.sampler import Clock
from kmpjax.model import adaptive, surface
from kmpjax.model.adaptive import SIZE, Dictionary, Kind
from kmpjax.model.ceiling import under
from kmpjax.runtime import devices, driver
from kmpjax.runtime.progress import Progress
from kmpjax.runtime.threads import in_threads, one_blas_thread
from kmpjax.runtime.trees import choose
from kmpjax.terms.smooth.part import SmoothPart
from kmpjax.terms.smooth.prior import FORM_CHANCES, STRAIGHT_SD

_WARMUP, _DRAWS, _LEAPS = 24, 40, 6
_MOST_COEFFICIENTS = 96  # the few curves that need more would take most of the time
_LONGEST_GRADIENT = 4.0  # a tighter bound would hide the rare curves that a change ruins
_BAND_WEIGHT = 0.3  # of the interval score in the loss. The MSE has the rest.
_WHOLE_WEIGHT = 0.4  # of a miss by the simultaneous band, beside those
_SIMULTANEOUS = 3.2  # about the reach of such a band, in pointwise sds


@dataclass(frozen=True)
class Config:
    seed: int
    curves: int  # to tune on
    checks: int  # further ones, on which the old and the new constants are compared
    epochs: int
    batch: int
    learning_rate: float
    terms: Literal["curves", "surfaces"] = "curves"


class Prior(NamedTuple):
    constants: Any  # of curves or of surfaces
    log_chances: Any  # of the forms
    log_noise_share: Any


CURRENT = {
    name: Prior(constants, np.log(FORM_CHANCES), np.log(NOISE_SHARE))
    for name, constants in {"curves": adaptive.TUNED, "surfaces": surface.TUNED}.items()
}


class Problem(NamedTuple):
    """One term as `gam` sets it up, under the pilot's surrogate, with the intercept taken out."""

    dictionary: Dictionary
    R: np.ndarray  # the likelihood is that of y = R @ coefficients + standard normal noise
    y: Any
    signal: float  # the pilot's mean square
    noise: float  # the variance that counts toward the prior's unit
    least_error: float  # the variance of the intercept
    basis: np.ndarray  # at the points where the term is judged
    truth: np.ndarray


def generated_curve(number: int) -> Simulated:
    """As among the terms of real models, many are faint or absent, and many responses discrete."""
    rng = np.random.default_rng([3, number])
    drawn = curves.for_tuning(
        number, rng.choice(["gaussian", "binomial", "poisson"], p=[0.7, 0.2, 0.1])
    )
    noise, chance = rng.normal(size=len(drawn.y)), rng.uniform()
    if drawn.family != "gaussian":
        return drawn._replace(kind=drawn.family)
    if chance < 0.1:
        return drawn._replace(kind="absent", y=noise, truth=0 * drawn.truth)
    if chance < 0.4:
        sd = drawn.truth[100:].std() * len(noise) ** 0.5 / (3 * 4 ** rng.uniform())
        return drawn._replace(kind="faint", y=drawn.y + sd * noise)
    return drawn


def problem_of(drawn: Simulated) -> Problem:
    by_name = lambda x: dict(zip("ab", x.reshape(len(x), -1).T, strict=False))
    specification = Specification.of(
        f"y ~ s({', '.join(by_name(drawn.x))})", as_family(drawn.family)
    )
    with devices.settings("float64"):
        plan = model_of(prepare(specification, by_name(drawn.x) | {"y": drawn.y}), "float64")
        model = driver.run(plan, driver.Route(False, "float64"), Progress())
        (design,), (coefficients,) = model.design.matrices, model.pilot.coefficients
        (part,), (fitted,) = design.parts.values(), design.by_part(coefficients).values()
        assert isinstance(part, SmoothPart)
        ((term,),) = model.design.terms
        points = dict(zip(term.axes, by_name(drawn.points).values(), strict=True))
        basis = term.rows(points)._replace(size=part.rows.size)
    (scores, *_), (weights, *_) = model.pilot.slopes[1:]
    X, (centre, factor) = part.rows.matrix.toarray(), model.design.rescalings[0]
    columns = np.column_stack([X, design.eta(coefficients) - design.offset + scores / weights])
    means = weights @ columns / weights.sum()
    weighted = np.sqrt(weights)[:, None] * (columns - means)
    root: Any = np.linalg.qr(np.pad(weighted, ((0, X.shape[1]), (0, 0))), mode="r")
    return Problem(
        part.dictionary,
        root[:-1, :-1],
        root[:-1, -1],
        signal=np.mean((X @ fitted) ** 2),
        noise=noise_variance(Piloted(*model[:3]), 0),
        least_error=1 / weights.sum(),
        basis=basis.matrix.toarray() - means[:-1],
        truth=(drawn.truth - centre) / factor - means[-1],
    )


def _unit(prior: Prior, problem: Problem) -> Array:
    return jnp.sqrt(problem.signal + jnp.exp(prior.log_noise_share) * problem.noise)


def _log_scales(prior: Prior, problem: Problem) -> Callable[[Array], Array]:
    """The log sds of the features, as a function of the coordinates."""
    (features, labels), unit, constants = problem.dictionary, _unit(prior, problem), prior.constants
    information = unit**2 * ((features @ problem.R.T) ** 2).sum(1)
    ceilings = surface.log_ceilings(information, labels, constants.ceiling)
    free: Callable[..., Array] = surface.surface_log_scales
    if labels.octave.shape[1] == 1:
        scaling = adaptive.scaling(labels.kind, labels.octave[:, 0], constants)
        free, labels = adaptive.curve_log_scales, labels._replace(scaling=scaling)
    return lambda at: jnp.log(unit) + under(ceilings, free(at, labels, constants))


def _conditional(problem: Problem, sd: Array) -> tuple[Array, Array, Array]:
    """Given the features' sds: the log evidence, and two moments of the coefficients."""
    root = sd[:, None] * problem.dictionary.features
    cross = problem.R @ (covariance := root.T @ root)
    lower = jnp.linalg.cholesky(jnp.eye(len(cross)) + cross @ problem.R.T)
    solved = solve_triangular(lower, jnp.column_stack([cross, problem.y]), lower=True)
    mean = (white := solved[:, -1]) @ (gain := solved[:, :-1])
    log_evidence = -jnp.log(jnp.diagonal(lower)).sum() - white @ white / 2
    return log_evidence, mean, covariance - gain.T @ gain + jnp.outer(mean, mean)


def _simple_forms(prior: Prior, problem: Problem) -> tuple[Array, Array, Array]:
    lines = STRAIGHT_SD * _unit(prior, problem) * (problem.dictionary.labels.kind == int(Kind.LINE))
    return lax.map(functools.partial(_conditional, problem), jnp.stack([0 * lines, lines]))


def _sample(prior: Prior, problem: Problem, key: Array) -> Array:
    """Draws of the scales' coordinates, with the form summed out."""
    design, simple = problem.R @ problem.dictionary.features.T, _simple_forms(prior, problem)[0]
    log_scales = _log_scales(prior, problem)

    def density(position: Array) -> hmc.HMCState[None]:
        log_sd, pullback = jax.vjp(log_scales, position)
        found = evidence(design * jnp.exp(log_sd), problem.y, False)
        total = jax.nn.logsumexp(odds := prior.log_chances + jnp.append(simple, found.log_density))
        gradient = pullback(found.slope)[0] * jnp.exp(odds[-1] - total) - position
        return hmc.HMCState(position, total - position @ position / 2, gradient, None)

    def step(carry: Any, now: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        (state, tuning), (t, normal, uniform) = carry, now
        path = hmc.Trajectory(tuning.step_size * (0.5 + uniform[0]), tuning.variance, _LEAPS)
        state, info = hmc.transition(density, state, path, hmc.HMCInputs(normal, uniform[1]))
        seen = state.position, state.gradient, 0.75 - info.acceptance
        adapted = adaptation.update(tuning, *seen, Clock(t, jnp.array(_WARMUP)), None)
        return (state, choose(t < _WARMUP, adapted, tuning)), state.position

    steps, (first, second) = _WARMUP + _DRAWS, jax.random.split(key)
    numbers = jax.random.normal(first, (steps, SIZE)), jax.random.uniform(second, (steps, 2))
    start = density(jnp.zeros(SIZE)), adaptation.begin(jnp.full(SIZE, 0.5), jnp.array(0.3))
    return lax.scan(step, start, (jnp.arange(steps), *numbers))[1][_WARMUP:]


def _loss(prior: Prior, problem: Problem, positions: Array) -> tuple[Array, Array]:
    """The loss; and the log MSE, the coverage, and whether a simultaneous band holds the truth."""
    sds = jnp.exp(jax.vmap(_log_scales(prior, problem))(positions))
    curved = lax.map(functools.partial(_conditional, problem), sds)
    simple = _simple_forms(prior, problem)
    odds = jnp.column_stack([jnp.tile(simple[0], (len(positions), 1)), curved[0]])
    odds += prior.log_chances
    weights = jnp.exp(odds - lax.stop_gradient(jax.nn.logsumexp(odds, 1, keepdims=True)))
    weights = jnp.concatenate([weights[:, :2].sum(0), weights[:, 2]]) / weights.sum()
    first, second = (
        jnp.tensordot(weights, jnp.concatenate(both), 1)
        for both in zip(simple[1:], curved[1:], strict=True)
    )
    mean = problem.basis @ first
    variance = (problem.basis @ second * problem.basis).sum(1) - mean**2 + problem.least_error
    miss, half = abs(mean - problem.truth), 1.96 * jnp.sqrt(variance)
    # The floor stands for the error of a model's other terms.
    log_mse = jnp.log((miss**2).mean() + problem.least_error)
    interval_score = (half + 20 * (miss - half).clip(0)).mean()
    loss = (1 - _BAND_WEIGHT) * log_mse + 2 * _BAND_WEIGHT * jnp.log(interval_score)
    worst = (miss / jnp.sqrt(variance)).max() / _SIMULTANEOUS
    loss += _WHOLE_WEIGHT * jax.nn.sigmoid(8 * jnp.log(worst))
    return loss, jnp.stack([log_mse, (miss <= half).mean(), worst < 1])


@jax.jit
def _assess(prior: Prior, problem: Problem, seed: int) -> tuple[Prior, Array]:
    return jax.grad(_loss, has_aux=True)(
        prior, problem, _sample(prior, problem, jax.random.key(seed))
    )


def assess(prior: Prior, problems: list[Problem], seed: int) -> tuple[np.ndarray, np.ndarray]:
    """For each problem, the flattened gradient of the loss, and the other figures of `_loss`."""

    def one(i: int) -> tuple[np.ndarray, np.ndarray]:
        with devices.settings("float64"):
            gradient, figures = _assess(prior, problems[i], seed * len(problems) + i)
        return np.hstack(jax.tree.leaves(gradient)), np.asarray(figures)

    gradients, figures = zip(*in_threads(one, range(len(problems))), strict=True)
    return np.array(gradients), np.array(figures)


def descend(config: Config, problems: list[Problem], start: Prior) -> Prior:
    """Adam. A constant that is zero stays so, and small ones take small steps."""
    rng, (flat, unflatten) = np.random.default_rng(config.seed), ravel_pytree(start)
    pace = np.where(flat == 0, 0, np.clip(2 * abs(flat), 0.4, 1))
    order = np.concatenate([rng.permutation(len(problems)) for _ in range(config.epochs)])
    batches = np.array_split(order, max(len(order) // config.batch, 1))
    adam = optax.adam(optax.cosine_decay_schedule(config.learning_rate, len(batches)), b1=0.7)
    state = adam.init(flat)
    for step, batch in enumerate(batches):
        gradients, _ = assess(unflatten(flat), [problems[i] for i in batch], step)
        gradients = np.nan_to_num(gradients)
        gradients /= (
            np.linalg.norm(gradients * pace, axis=1, keepdims=True) / _LONGEST_GRADIENT
        ).clip(1)
        change, state = adam.update(gradients.mean(0), state)
        flat += pace * change
    return unflatten(flat)


def run(config: Config, report: Report) -> None:
    count, current = config.curves + config.checks, CURRENT[config.terms]
    first = config.seed * count
    generate = generated_curve if config.terms == "curves" else surfaces.for_tuning
    with one_blas_thread, devices.settings("float64"):
        drawn = list(map(generate, range(first, first + count)))
        each = zip(drawn, in_threads(problem_of, drawn), strict=True)
        kinds, problems = zip(
            *((d.kind, p) for d, p in each if d.x.ndim > 1 or len(p.y) <= _MOST_COEFFICIENTS),
            strict=True,
        )
        tuned, checks = (
            descend(config, list(problems[: -config.checks]), current),
            list(problems[-config.checks :]),
        )
        old, new = (assess(prior, checks, 0)[1] for prior in (current, tuned))
    print(jax.tree.map(lambda a: np.round(a, 2).tolist(), tuned))
    labels = np.array(kinds[-config.checks :])
    groups = {kind: labels == kind for kind in sorted(set(labels))} | {"all": labels != ""}
    rows = [
        [
            kind,
            chosen.sum(),
            estimate((new - old)[chosen, 0]),
            *old[chosen, 1:].mean(0),
            *new[chosen, 1:].mean(0),
        ]
        for kind, chosen in groups.items()
    ]
    report.table(
        "tuning",
        ["", "data sets", "change in log MSE", "coverage", "whole", "new coverage", "new whole"],
        rows,
    )
