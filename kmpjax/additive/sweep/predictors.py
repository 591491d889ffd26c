"""Move a predictor given all the other parameters, with its surrogate brought up to date."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kmpjax.additive.design.layout import PredictorLayout, PredictorState
from kmpjax.additive.sweep.correction import ConditionalTarget, Fit, Moving
from kmpjax.additive.sweep.state import AdditiveState, AdditiveTarget, PredictorTarget
from kmpjax.families.likelihood import Likelihood
from kmpjax.families.numerics import information
from kmpjax.mcmc import randomness
from kmpjax.mcmc.moves import Move
from kmpjax.mcmc.sampler import Clock
from kmpjax.runtime.trees import choose, entry, put, replaced, stack


class _Given(NamedTuple):
    """One predictor as its move finds it."""

    target: PredictorTarget
    state: PredictorState
    eta: Array | None
    reference: Array  # the coefficients about which to make its surrogate
    log_likelihood: Callable[[Array], Array]  # of each row, from its eta


@dataclass(frozen=True)
class Conditionally:
    """The moves of a predictor with some layout, and the way in which its surrogate is renewed."""

    layout: PredictorLayout
    inner: Move
    stable: bool
    rebuilds: bool
    rescores: bool

    def _held(
        self, target: AdditiveTarget, state: AdditiveState, given: _Given
    ) -> ConditionalTarget:
        layout, uncorrected = self.layout, state.uncorrected > 0
        predictor, _, _, reference, log_likelihood = given
        surrogate, design = predictor.surrogate, predictor.design
        if design is None:
            surrogate = jax.tree.map(lambda a: a * jnp.exp(-state.auxiliary[0]), surrogate)
        elif self.rebuilds:
            score = jax.grad(lambda eta: log_likelihood(eta).sum())
            eta = layout.eta(design, reference)
            scores, curvature = jax.jvp(score, (eta,), (jnp.ones_like(eta),))
            rebuilt = layout.surrogate(design, information(scores, curvature), scores, reference)
            surrogate = choose(uncorrected, surrogate, rebuilt)
        elif self.rescores:
            total = lambda coefficients: log_likelihood(layout.eta(design, coefficients)).sum()
            # One factor matches the curvature along the intercept, as a change of sigma needs.
            along = jnp.zeros_like(reference).at[0].set(1)
            score, bend = jax.jvp(jax.grad(total), (reference,), (along,))
            gain = jnp.sqrt(abs(bend[0]) / (surrogate.columns[0] ** 2).sum()).clip(0.3, 3)
            rescored = jax.tree.map(lambda a: gain * a, surrogate).rescored(score, reference)
            surrogate = choose(uncorrected, surrogate, rescored)
        predictor = predictor._replace(surrogate=surrogate)
        return ConditionalTarget(
            layout, predictor, log_likelihood, uncorrected, target.config, self.stable
        )

    def step(
        self, random: Any, target: AdditiveTarget, state: AdditiveState, tuning: Any, given: _Given
    ) -> tuple[Moving, Any]:
        """Return the given predictor after its moves, and their `info`."""
        conditional = self._held(target, state, given)
        fit = Fit(conditional.residual(given.state), given.eta, state.log_likelihood)
        return self.inner.step(random, conditional, Moving(given.state, fit), tuning)


@dataclass(frozen=True)
class PredictorMove:
    """The move of predictor k."""

    likelihood: Likelihood
    k: int
    each: Conditionally

    def random_inputs(self) -> Any:
        return self.each.inner.random_inputs()

    def init(self, n: Array) -> Any:
        return self.each.inner.init(n)

    def _reference(self, target: AdditiveTarget, state: AdditiveState) -> Array:
        """Return the coefficients about which to make predictor k's surrogate.

        Copies of the linear terms drift apart, so this predictor's copy makes up for the others'.
        """
        reference, modelled = target.predictors[self.k].reference, self.likelihood.modelled
        for j, (linear, _) in enumerate(state.predictors):
            if j != self.k and modelled[j] == modelled[self.k]:
                drift = linear - target.predictors[j].reference[: len(linear)]
                reference = reference - jnp.pad(drift, (0, len(reference) - len(drift)))
        return reference

    def step(
        self, random: Any, target: AdditiveTarget, state: AdditiveState, tuning: Any
    ) -> tuple[AdditiveState, Any]:
        def log_likelihood(eta: Array) -> Array:
            etas = replaced(state.etas, k, eta)
            return target.log_likelihood(self.likelihood, etas, state.auxiliary)

        k, reference = self.k, self._reference(target, state)
        eta = state.etas[k] if state.etas else None
        given = _Given(target.predictors[k], state.predictors[k], eta, reference, log_likelihood)
        (new, fit), info = self.each.step(random, target, state, tuning, given)
        return state._replace(
            predictors=replaced(state.predictors, k, new),
            etas=replaced(state.etas, k, fit.eta) if state.etas else (),
            log_likelihood=fit.log_likelihood,
        ), info

    def adapt(self, tuning: Any, info: Any, clock: Clock) -> Any:
        return self.each.inner.adapt(tuning, info, clock)


@dataclass(frozen=True)
class ClassesMove:
    """The moves of several classes' predictors in turn, as a loop that is compiled once.

    Predictor k must be the whole of the family's argument k. Those that move must have arrays of
    the same shapes.
    """

    likelihood: Likelihood
    classes: tuple[int, ...]
    each: Conditionally

    def random_inputs(self) -> Any:
        return randomness.repeated(self.each.inner.random_inputs(), len(self.classes))

    def init(self, n: Array) -> Any:
        return jax.vmap(self.each.inner.init)(jnp.full(len(self.classes), n))

    def step(
        self, random: Any, target: AdditiveTarget, state: AdditiveState, tuning: Any
    ) -> tuple[AdditiveState, Any]:
        def move(now: tuple[Array, Array], inputs: Any) -> tuple[tuple[Array, Array], Any]:
            (etas, rows), (k, numbers, tuned, predictor, old) = now, inputs
            assert target.rows is not None
            of_eta = self.likelihood.family.as_function_of(k, target.rows, etas)
            masked = lambda eta: of_eta(eta) * target.real
            given = _Given(predictor, old, entry(etas, k), predictor.reference, masked)
            (new, fit), info = self.each.step(
                numbers, target, state._replace(log_likelihood=rows), tuned, given
            )
            return (put(etas, k, fit.eta), fit.log_likelihood), (new, info)

        own = stack((target.predictors[k], state.predictors[k]) for k in self.classes)
        (etas, rows), (moved, info) = lax.scan(
            move,
            (jnp.stack(state.etas), state.log_likelihood),
            (jnp.array(self.classes), random, tuning, *own),
        )
        predictors = state.predictors
        for i, k in enumerate(self.classes):
            predictors = replaced(predictors, k, entry(moved, i))
        state = state._replace(predictors=predictors, etas=jnp.unstack(etas), log_likelihood=rows)
        return state, info

    def adapt(self, tuning: Any, info: Any, clock: Clock) -> Any:
        return jax.vmap(self.each.inner.adapt, (0, 0, None))(tuning, info, clock)
