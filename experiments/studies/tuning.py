"""Tune the adaptive prior's constants by stochastic gradient descent over generated curves.

A step samples the scales of a few data sets, and differentiates the error of each posterior in the
constants by reweighting those draws. It starts from the library's constants, and prints new ones.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from experiments import curves
from experiments.curves import Simulated
from experiments.report import Report, estimate
from kmpjax.additive.data import Specification, prepare
from kmpjax.additive.model import NOISE_SHARE, Model
from kmpjax.families.custom import as_family
from kmpjax.mcmc import adaptation, hmc
from kmpjax.mcmc.evidence import evidence
from kmpjax.mcmc.sampler import Clock
from kmpjax.model import adaptive
from kmpjax.model.adaptive import SIZE, Constants, Dictionary, Kind
from kmpjax.runtime import devices
from kmpjax.runtime.threads import in_threads, one_blas_thread
from kmpjax.runtime.trees import choose
from kmpjax.terms.smooth.move import FORM_CHANCES, LARGEST_LOG_SCALE, STRAIGHT_SD
from kmpjax.terms.smooth.part import SmoothPart

_WARMUP, _DRAWS, _LEAPS = 24, 40, 6
_MOST_COEFFICIENTS = 96  # the few curves that need more would take most of the time
_LONGEST_GRADIENT = 4.0  # a tighter bound would hide the rare curves that a change ruins
_BAND_WEIGHT = 0.3  # of the interval score in the loss. The MSE has the rest.


@dataclass(frozen=True)
class Config:
    seed: int
    curves: int  # to tune on
    checks: int  # further ones, on which the old and the new constants are compared
    epochs: int
    batch: int
    learning_rate: float


class Prior(NamedTuple):
    constants: Constants
    log_chances: Any  # of the forms
    log_noise_share: Any


CURRENT = Prior(adaptive.TUNED, np.log(FORM_CHANCES), np.log(NOISE_SHARE))


class Problem(NamedTuple):
    """One curve as `gam` sets it up, in units of its pilot's sigma and less the mean of y."""

    dictionary: Dictionary
    R: np.ndarray  # the likelihood is that of y = R @ coefficients + standard normal noise
    y: Any
    signal: float  # the pilot's mean square
    n: float
    basis: np.ndarray  # at the points where the curve is judged
    truth: np.ndarray


def generated(number: int) -> Simulated:
    """A tuning curve. As among the terms of a real model, 3 in 10 are faint and 1 in 10 absent."""
    drawn, rng = curves.for_tuning(number), np.random.default_rng([3, number])
    noise, chance = rng.normal(size=len(drawn.y)), rng.uniform()
    if chance < 0.1:
        return drawn._replace(kind="absent", y=noise, truth=0 * drawn.truth)
    if chance < 0.4:
        sd = drawn.truth[100:].std() * len(noise) ** 0.5 / (3 * 4 ** rng.uniform())
        return drawn._replace(kind="faint", y=drawn.y + sd * noise)
    return drawn


def problem_of(drawn: Simulated) -> Problem:
    specification = Specification.of("y ~ s(x)", as_family("gaussian"))
    with devices.settings("float64"):
        model = Model(prepare(specification, {"x": drawn.x, "y": drawn.y}), "float64")
        (part,) = model.designs[0].parts.values()
        assert isinstance(part, SmoothPart)
        basis = part.term.basis({part.term.axes[0]: drawn.points}, "float64")
    (log_sigma,), X = model.pilot.auxiliary, part.rows.matrix.toarray()
    (coefficients,) = model.designs[0].by_part(model.pilot.coefficients[0]).values()
    sigma = model.rescalings[0].factor * np.exp(log_sigma)
    y = (drawn.y[model.order] - drawn.y.mean()) / sigma
    root: Any = np.linalg.qr(np.pad(np.column_stack([X, y]), ((0, X.shape[1]), (0, 0))), mode="r")
    signal = np.mean((X @ coefficients) ** 2) / np.exp(2 * log_sigma)
    at = basis._replace(size=X.shape[1]).matrix.toarray()
    truth = (drawn.truth - drawn.y.mean()) / sigma
    return Problem(part.dictionary, root[:-1, :-1], root[:-1, -1], signal, 1.0 * len(y), at, truth)


def _unit(prior: Prior, problem: Problem) -> Array:
    return jnp.sqrt(problem.signal + jnp.exp(prior.log_noise_share))


def _log_scales(prior: Prior, problem: Problem) -> Callable[[Array], Array]:
    """The log sds of the features, as a function of the coordinates."""
    labels, log_unit = problem.dictionary.labels, jnp.log(_unit(prior, problem))
    labels = labels._replace(
        scaling=adaptive.scaling(labels.kind, labels.octave[:, 0], prior.constants)
    )
    uncapped = lambda at: adaptive.curve_log_scales(at, labels, prior.constants)
    return lambda at: log_unit + jnp.minimum(uncapped(at), LARGEST_LOG_SCALE)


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
    """The loss; and the log MSE, the coverage and the chance that the curve is flat."""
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
    variance = (problem.basis @ second * problem.basis).sum(1) - mean**2 + 1 / problem.n
    miss, half = abs(mean - problem.truth), 1.96 * jnp.sqrt(variance)
    # The floor stands for the error of a model's other terms.
    log_mse = jnp.log((miss**2).mean() + 1 / problem.n)
    interval_score = (half + 20 * (miss - half).clip(0)).mean()
    loss = (1 - _BAND_WEIGHT) * log_mse + 2 * _BAND_WEIGHT * jnp.log(interval_score)
    return loss, jnp.stack([log_mse, (miss <= half).mean(), weights[0]])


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


def descend(config: Config, problems: list[Problem], start: Prior = CURRENT) -> Prior:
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
    first = config.seed * (count := config.curves + config.checks)
    with one_blas_thread, devices.settings("float64"):
        drawn = list(map(generated, range(first, first + count)))
        each = zip(drawn, in_threads(problem_of, drawn), strict=True)
        kinds, problems = zip(
            *((d.kind, p) for d, p in each if len(p.y) <= _MOST_COEFFICIENTS), strict=True
        )
        tuned, checks = (
            descend(config, list(problems[: -config.checks])),
            list(problems[-config.checks :]),
        )
        old, new = (assess(prior, checks, 0)[1] for prior in (CURRENT, tuned))
    print(jax.tree.map(lambda a: np.round(a, 2).tolist(), tuned))
    labels = np.array(kinds[-config.checks :])
    groups = {kind: labels == kind for kind in sorted(set(labels))} | {"all": labels != ""}
    rows = [
        [kind, own.sum(), estimate((new - old)[own, 0]), old[own, 1].mean(), new[own, 1].mean()]
        for kind, own in groups.items()
    ]
    report.table("tuning", ["", "data sets", "change in log MSE", "coverage", "new coverage"], rows)
