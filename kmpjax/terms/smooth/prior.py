"""The prior of a smooth term, which is a mixture of three *forms*: flat, straight and curved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.mcmc import randomness
from kmpjax.mcmc.evidence import evidence
from kmpjax.mcmc.hmc import HMCState
from kmpjax.mcmc.surrogate import Equations, upper_root
from kmpjax.model import linalg, surface
from kmpjax.model.adaptive import LINE_SD, SIZE, Dictionary, Kind, Labels
from kmpjax.model.arrays import Leaf
from kmpjax.model.ceiling import capped
from kmpjax.terms.prior import Choice, TermPrior

FLAT, STRAIGHT, CURVED = range(3)
FORM_CHANCES = 0.1, 0.07, 0.83  # a priori. They were tuned with the prior's other constants.
STRAIGHT_SD = LINE_SD / 2  # of the line's coefficient, where it stands alone
_LINES = 3  # all of a dictionary's lines are among its first so many features
_JITTER = 1e-12  # lets Cholesky's method take a covariance of low rank


def form_evidence(draws: Mapping[str, np.ndarray], chances: Sequence[float]) -> tuple[float, float]:
    """Return the probabilities of not being flat and of being curved, had the forms begun equal."""
    # Draws that share a few roots come with the forms' chances, which are far more precise.
    seen = draws["chances"] if "chances" in draws else np.eye(3)[draws["form"]]
    odds = seen.sum((0, 1)) / chances
    return 1 - odds[FLAT] / odds.sum(), odds[CURVED] / odds.sum()


class SmoothConstants(NamedTuple):
    """The arrays that the methods of a `SmoothPrior` take."""

    dictionary: Dictionary
    log_ceilings: Leaf  # of the features
    log_chances: Leaf  # (3,): of the forms
    start: Leaf  # the root with which a chain begins


class _Seen(NamedTuple):
    """The sum of squares `|y - R coefficients|**2`, and quantities that no position changes."""

    R: Array
    y: Array
    design: Array  # of the features
    simple: Array  # the log evidence of the flat and the straight form, with their log chances


class _Scales(NamedTuple):
    scales: Array  # of the features
    log_odds: Array  # of a curve, against the two simple forms


def _flat_and_straight(design: Array, lines: Array, y: Array) -> Array:
    """Return the log evidence of the flat form and of the straight form: (2,)."""
    columns = design[:, :_LINES] * (lines[:_LINES] * STRAIGHT_SD).astype(y.dtype)
    prior = np.eye(_LINES, _LINES + 1, dtype=y.dtype)
    R = linalg.triangle(jnp.vstack([jnp.column_stack([columns, y]), prior]))
    pivots = jnp.abs(jnp.diagonal(R))
    straight = -jnp.log(pivots[:-1]).sum() - pivots[-1] ** 2 / 2
    return jnp.stack([-y @ y / 2, straight])


def _of_form(form: Array, curved: Array, labels: Labels) -> Array:
    """Return the features' scales under a form, given those under the curved one."""
    line = STRAIGHT_SD * (labels.kind == int(Kind.LINE)) * (form == STRAIGHT)
    return jnp.where(form == CURVED, curved, line.astype(curved.dtype))


def _root(scaled: Array, stable: bool) -> Array:
    """Return the upper triangular C with C C' = scaled' scaled.

    A move of the scales holds the coefficients at their conditional quantiles, which needs a
    triangular root.
    """
    columns = scaled.T[::-1]
    variance = (columns**2).sum(1)
    R = upper_root(columns, 0 * variance if stable else _JITTER * variance + 1e-200, stable)
    return jnp.where(variance[:, None] > 0, R.T, 0)[::-1, ::-1]


@dataclass(frozen=True)
class SmoothPrior(TermPrior):
    """The prior of a curve or a surface. Its root is a triangle, and depends on the form too."""

    size: int
    axes: int
    coordinates, smooth_root = SIZE, False

    def root(self, constants: SmoothConstants, position: Array) -> Choice:
        """Return the root of the curved form."""
        features, labels = constants.dictionary
        scales = jnp.exp(surface.log_scales(position, labels, constants.log_ceilings))
        return Choice(_root(scales[:, None] * features, True), {"form": jnp.int32(CURVED)})

    def start(self, constants: SmoothConstants, position: Array) -> Choice:
        return Choice(constants.start, {"form": jnp.int32(CURVED)})

    def unconditional(self, constants: SmoothConstants, position: Array, uniform: Array) -> Choice:
        (features, labels), chances = constants.dictionary, jnp.exp(constants.log_chances)
        form = (uniform * chances.sum() > jnp.cumsum(chances)[:CURVED]).sum(dtype=jnp.int32)
        scales = jnp.exp(surface.log_scales(position, labels, constants.log_ceilings))
        return Choice(
            _root(_of_form(form, scales, labels)[:, None] * features, True), {"form": form}
        )

    def observe(
        self, constants: SmoothConstants, equations: Equations, own: Array, stable: bool
    ) -> _Seen:
        R, y = super().observe(constants, equations, own, stable)
        features, labels = constants.dictionary
        simple = _flat_and_straight(design := R @ features.T, labels.kind == int(Kind.LINE), y)
        return _Seen(R, y, design, constants.log_chances[:CURVED] + simple)

    def log_posterior(
        self, constants: SmoothConstants, seen: _Seen, position: Array, stable: bool
    ) -> HMCState[_Scales]:
        """Return the log posterior of a position and its gradient, with the form summed out."""
        free = lambda at: surface.free_log_scales(at, constants.dictionary.labels)
        log_scales, pullback = jax.vjp(free, position)
        scales, yielding = capped(constants.log_ceilings, log_scales)
        curved = evidence(seen.design * scales[None], seen.y, stable)
        log_odds = constants.log_chances[CURVED] + curved.log_density - jnp.logaddexp(*seen.simple)
        gradient = pullback(curved.slope * yielding)[0] * jax.nn.sigmoid(log_odds) - position
        log_density = jax.nn.softplus(log_odds) - position @ position / 2
        return HMCState(position, log_density, gradient, _Scales(scales, log_odds))

    def random_inputs(self) -> Any:
        return randomness.uniform()  # to choose the form

    def choose(
        self, constants: SmoothConstants, seen: _Seen, at: HMCState, random: Array, stable: bool
    ) -> Choice:
        (features, labels), not_curved = constants.dictionary, jax.nn.sigmoid(-at.extra.log_odds)
        is_flat = random < not_curved * jax.nn.sigmoid(seen.simple[FLAT] - seen.simple[STRAIGHT])
        form = jnp.where(random >= not_curved, CURVED, STRAIGHT - is_flat).astype(jnp.int32)
        scales = _of_form(form, at.extra.scales, labels)
        chances = jnp.append(not_curved * jax.nn.softmax(seen.simple), 1 - not_curved)
        gain = (jnp.log(chances + 1e-30) - constants.log_chances) @ (form == np.arange(3))
        return Choice(_root(scales[:, None] * features, stable), {"form": form}, chances, gain)
