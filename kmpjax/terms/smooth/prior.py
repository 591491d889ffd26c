"""A smooth term's move. Its *form*, which is flat, straight or curved, is summed out too."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.mcmc import randomness
from kmpjax.mcmc.evidence import evidence
from kmpjax.mcmc.hmc import HMCState
from kmpjax.mcmc.surrogate import Equations, triangulate, upper_root
from kmpjax.model import linalg, surface
from kmpjax.model.adaptive import LINE_SD, SIZE, Dictionary, Kind
from kmpjax.model.arrays import Leaf
from kmpjax.terms.part import FollowPath, Proposal, Proposer, TermState

FLAT, STRAIGHT, CURVED = range(3)
FORM_CHANCES = 0.1, 0.07, 0.83  # a priori. They were tuned with the prior's other constants.
STRAIGHT_SD = LINE_SD / 2  # of the line's coefficient, where it stands alone
_LINES = 3  # features among which are all of a dictionary's lines
_JITTER = 1e-12  # lets Cholesky's method take a covariance of low rank


class SmoothPrior(NamedTuple):
    dictionary: Dictionary
    log_ceilings: Leaf  # of the features
    log_chances: Leaf  # (3,): of the forms
    start: Leaf  # the root with which a chain begins


class _Scales(NamedTuple):
    scales: Array  # of the features
    log_odds: Array  # of a curve, against the two simple forms


def _flat_and_straight(design: Array, lines: Array, y: Array) -> Array:
    """The log evidence of those two forms."""
    columns = design[:, :_LINES] * (lines[:_LINES] * STRAIGHT_SD).astype(y.dtype)
    prior = np.eye(_LINES, _LINES + 1, dtype=y.dtype)
    R = linalg.triangle(jnp.vstack([jnp.column_stack([columns, y]), prior]))
    pivots = jnp.abs(jnp.diagonal(R))
    straight = -jnp.log(pivots[:-1]).sum() - pivots[-1] ** 2 / 2
    return jnp.stack([-y @ y / 2, straight])


def _root(scaled: Array, stable: bool) -> Array:
    """The upper triangular C with C C' = scaled' scaled, which the quantiles need."""
    columns = scaled.T[::-1]
    variance = (columns**2).sum(1)
    R = upper_root(columns, 0 * variance if stable else _JITTER * variance + 1e-200, stable)
    return jnp.where(variance[:, None] > 0, R.T, 0)[::-1, ::-1]


@dataclass(frozen=True)
class SmoothProposer(Proposer):
    """The root is a triangle."""

    size: int
    axes: int
    coordinates = SIZE

    def random_inputs(self) -> Any:
        return randomness.uniform()  # to choose the form

    def start(self, prior: SmoothPrior, position: Array) -> TermState:
        white = jnp.zeros(self.size, position.dtype)
        return TermState(position, prior.start, white, {"form": jnp.int32(CURVED)})

    def times(self, root: Array, white: Array) -> Array:
        return root @ white

    def whiten(self, root: Array, columns: Array) -> Array:
        return root.T @ columns

    def propose(
        self,
        prior: SmoothPrior,
        state: TermState,
        equations: Equations,
        follow: FollowPath,
        random: Array,
        stable: bool,
    ) -> Proposal:
        features, labels = prior.dictionary
        partial = equations.residual + equations.explained(state.root @ state.white)
        R, y = triangulate(equations.columns, partial, 0, stable)
        design, lines = R @ features.T, labels.kind == int(Kind.LINE)
        flat, straight = prior.log_chances[:CURVED] + _flat_and_straight(design, lines, y)
        simple = jnp.logaddexp(flat, straight)

        def density(position: Array) -> HMCState[_Scales]:
            capped = lambda at: surface.log_scales(at, labels, prior.log_ceilings)
            log_scales, pullback = jax.vjp(capped, position)
            scales = jnp.exp(log_scales)
            curved = evidence(design * scales[None], y, stable)
            log_odds = prior.log_chances[CURVED] + curved.log_density - simple
            gradient = pullback(curved.slope)[0] * jax.nn.sigmoid(log_odds) - position
            log_density = jax.nn.softplus(log_odds) - position @ position / 2
            return HMCState(position, log_density, gradient, _Scales(scales, log_odds))

        end, path = follow(density)
        not_curved = jax.nn.sigmoid(-end.extra.log_odds)
        is_flat = random < not_curved * jnp.exp(flat - simple)
        form = jnp.where(random >= not_curved, CURVED, STRAIGHT - is_flat).astype(jnp.int32)
        line = (STRAIGHT_SD * lines * (form == STRAIGHT)).astype(y.dtype)
        root = _root(jnp.where(form == CURVED, end.extra.scales, line)[:, None] * features, stable)

        old, new = (triangulate((R @ a).T, y, 1, stable) for a in (state.root, root))
        spread = linalg.solve_triangular(new.R, jnp.eye(self.size, dtype=y.dtype), left_side=True)
        white = spread @ (new.y + old.R @ state.white - old.y)
        kept = {"form": form, "edf": self.size - (spread**2).sum()}
        return Proposal(TermState(end.position, root, white, kept), end.gradient, path)
