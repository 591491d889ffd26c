"""Move everything but the curves' scales at once, under the true likelihood and non-centred.

Where each row says little, as with a binary y in small groups or with nearly all rows censored, no
normal surrogate is good. A random term's sd and the family's parameters can then hardly move given
the coefficients. They move freely given the *white* (non-centred) coefficients, so this move is
interwoven with the others, as Yu and Meng (2011) propose.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from kmpjax.additive.design.layout import PredictorLayout, PredictorState, TermState
from kmpjax.additive.sweep.auxiliary import log_posterior, with_free
from kmpjax.additive.sweep.state import AdditiveState, AdditiveTarget, PredictorTarget
from kmpjax.families.likelihood import Likelihood
from kmpjax.mcmc import hmc, moves
from kmpjax.mcmc.adaptation import AdaptationState
from kmpjax.mcmc.moves import PathInfo, PathInputs
from kmpjax.mcmc.surrogate import upper_root
from kmpjax.model import linalg
from kmpjax.runtime.trees import choose

_LEAPS = 32  # enough to cross the ridge that an intercept makes with an sd


class _Point(NamedTuple):
    """The coordinates of a trajectory. Only `auxiliary` and `positions` have a tuned metric."""

    auxiliary: Array  # those that are free
    positions: list[list[Array]]  # of each predictor's blocks that have smooth roots
    whites: list[list[Array]]  # of the same blocks
    shifts: list[Array]  # of each predictor's other white coefficients, in their conditional sds


def _smooth(layout: PredictorLayout) -> list[int]:
    return [i for i, block in enumerate(layout.blocks) if block.prior.smooth_root]


def _held_size(layout: PredictorLayout) -> int:
    return layout.size - sum(layout.blocks[i].size for i in _smooth(layout))


@dataclass(frozen=True)
class Interweave(moves.Tuned):
    """A non-centred HMC move of all the coefficients, smooth roots and auxiliary parameters.

    A root is smooth if it is a smooth function of its term's position, as a random term's is.
    """

    likelihood: Likelihood
    layouts: tuple[PredictorLayout, ...]
    free: tuple[int, ...]  # the places of the auxiliary parameters that move
    stable: bool

    @property
    def _tuned(self) -> int:
        blocks = (layout.blocks[i] for layout in self.layouts for i in _smooth(layout))
        return len(self.free) + sum(block.terms * block.prior.coordinates for block in blocks)

    def random_inputs(self) -> PathInputs:
        return PathInputs.request(self._tuned + sum(layout.size for layout in self.layouts))

    def init(self, n: Array) -> AdaptationState:
        return moves.begin_tuning(jnp.full(self._tuned, 0.01, n.dtype))

    def _spread(
        self, layout: PredictorLayout, target: PredictorTarget, state: PredictorState
    ) -> Array:
        """Return a root of the surrogate's covariance of the white coefficients with fixed roots.

        Those are the linear coefficients, and those of blocks whose roots are not smooth. The
        result depends on nothing that this move changes.
        """
        white = layout.times([root.mT for root in state.roots], target.surrogate.columns)
        linear, *rest = layout.split(white)
        held = (a.reshape(-1, a.shape[-1]) for i, a in enumerate(rest) if i not in _smooth(layout))
        columns = jnp.vstack([linear, *held])
        eye = jnp.eye(len(columns), dtype=columns.dtype)
        root = upper_root(columns, jnp.diagonal(eye), self.stable)
        return linalg.solve_triangular(root, eye, left_side=True)

    def _predictor(
        self, k: int, target: PredictorTarget, old: PredictorState, point: _Point, shift: Array
    ) -> PredictorState:
        layout, moving = self.layouts[k], zip(point.positions[k], point.whites[k], strict=True)
        linear, shift, blocks = old.linear + shift[: layout.linear], shift[layout.linear :], []
        for block, constants, terms in zip(
            layout.blocks, target.constants, old.blocks, strict=True
        ):
            if block.prior.smooth_root:
                position, white = next(moving)
                root, recorded, *_ = jax.vmap(block.prior.root)(constants, position)
                terms = TermState(position, root, white, terms.recorded | recorded)
            else:
                white = terms.white + shift[: block.size].reshape(terms.white.shape)
                shift = shift[block.size :]
            blocks.append(terms._replace(white=white))
        return PredictorState(linear, tuple(blocks))

    def step(
        self,
        random: PathInputs,
        target: AdditiveTarget,
        state: AdditiveState,
        tuning: AdaptationState,
    ) -> tuple[AdditiveState, PathInfo]:
        each = list(zip(self.layouts, target.predictors, state.predictors, strict=True))
        spreads = [self._spread(*predictor) for predictor in each]
        smooth = [[old.blocks[i] for i in _smooth(layout)] for layout, _, old in each]
        start, unravel = ravel_pytree(
            _Point(
                state.auxiliary[np.array(self.free, int)],
                [[terms.position for terms in blocks] for blocks in smooth],
                [[terms.white for terms in blocks] for blocks in smooth],
                [jnp.zeros(_held_size(layout), target.n.dtype) for layout in self.layouts],
            )
        )

        def log_density(position: Array) -> tuple[Array, AdditiveState]:
            point, predictors, etas = unravel(position), [], []
            squares = sum((a**2).sum() for a in jax.tree.leaves(point.positions))
            for k, (layout, predictor, old) in enumerate(each):
                new = self._predictor(k, predictor, old, point, spreads[k] @ point.shifts[k])
                assert predictor.design is not None
                etas.append(layout.eta(predictor.design, layout.coefficients(new)))
                squares += (layout.white(new) ** 2 - layout.white(old) ** 2).sum()
                predictors.append(new)
            auxiliary = with_free(state.auxiliary, self.free, point.auxiliary)
            value, rows = log_posterior(self.likelihood, target, state, tuple(etas), auxiliary)
            moved = AdditiveState(
                tuple(predictors), auxiliary, tuple(etas), rows, state.uncorrected
            )
            return value - squares / 2, moved

        def density(position: Array) -> hmc.HMCState[Any]:
            (value, moved), gradient = jax.value_and_grad(log_density, has_aux=True)(position)
            return hmc.HMCState(position, value, gradient, moved)

        variance = jnp.pad(tuning.variance, (0, len(start) - self._tuned), constant_values=1)
        trajectory = random.trajectory(tuning, _LEAPS, _LEAPS)._replace(variance=variance)
        end, path = hmc.transition_from(density, start, trajectory, random.hmc)
        shortfall = jnp.where(state.uncorrected > 0, 0, target.config.acceptance - path.acceptance)
        tuned = end.position[: self._tuned], end.gradient[: self._tuned]
        return choose(state.uncorrected > 0, state, end.extra), PathInfo(
            shortfall, jnp.array(False), *tuned
        )
