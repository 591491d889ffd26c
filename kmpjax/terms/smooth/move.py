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
from kmpjax.mcmc.surrogate import Equations, solve, triangulate, upper_root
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
    """The log scales, and the log probabilities of flat, straight and curved."""

    log_scales: Array
    log_chances: Array


def _flat_and_straight(design: Array, lines: Array, y: Array) -> Array:
    """The log evidence of those two forms."""
    columns = design[:, :_LINES] * (lines[:_LINES] * STRAIGHT_SD).astype(y.dtype)
    prior = np.eye(_LINES, _LINES + 1, dtype=y.dtype)
    R = linalg.apply("qr", jnp.vstack([jnp.column_stack([columns, y]), prior]), mode="r")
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

    def edf(self, root: Array, equations: Equations, stable: bool) -> Array:
        eye = jnp.eye(self.size, dtype=root.dtype)
        R = upper_root(root.T @ equations.columns, jnp.diagonal(eye), stable)
        return self.size - (linalg.solve_triangular(R, eye, left_side=True) ** 2).sum()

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
        simple = _flat_and_straight(design, lines, y)

        def density(position: Array) -> HMCState[_Scales]:
            capped = lambda at: surface.log_scales(at, labels, prior.log_ceilings)
            log_scales, pullback = jax.vjp(capped, position)
            curved = evidence(design * jnp.exp(log_scales)[None], y, stable)
            log_odds = prior.log_chances + jnp.append(simple, curved.log_density)
            total = jax.nn.logsumexp(log_odds)
            gradient = pullback(curved.slope)[0] * jnp.exp(log_odds[CURVED] - total) - position
            scales = _Scales(log_scales, log_odds - total)
            return HMCState(position, total - position @ position / 2, gradient, scales)

        end, path = follow(density)
        below = jnp.cumsum(jnp.exp(end.extra.log_chances[:CURVED]))
        form = (random >= below).sum(dtype=jnp.int32)
        straight = (STRAIGHT_SD * lines * (form == STRAIGHT)).astype(y.dtype)
        scales = jnp.where(form == CURVED, jnp.exp(end.extra.log_scales), straight)
        root = _root(scales[:, None] * features, stable)

        old, new = (triangulate((R @ a).T, y, 1, stable) for a in (state.root, root))
        white = solve(new.R, new.y + old.R @ state.white - old.y)
        return Proposal(TermState(end.position, root, white, {"form": form}), end.gradient, path)
