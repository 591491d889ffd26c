"""Move one predictor: all its coefficients together, and then each term's scales.

The proposals are reversible under a normal surrogate of the likelihood, and each is kept with the
ratio of likelihood over surrogate at its new and old values. So they are exact whatever the
surrogate, which may depend on anything but this predictor's coefficients.

Over a stretch with no events the likelihood lets a curve fall without limit, and a normal law does
not. A chain would seldom go there, and then stay for hundreds of sweeps. So some of a term's moves
take a *flattened* surrogate, which has a small share of the precision.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kmpjax.additive.sweep import joint
from kmpjax.additive.sweep.predictor import Columns, Layout, PredictorState, PredictorTarget
from kmpjax.additive.sweep.state import MoveInputs, Moves
from kmpjax.mcmc.hmc import HMCConfig
from kmpjax.mcmc.sampler import RandomInputs
from kmpjax.mcmc.surrogate import Surrogate
from kmpjax.model.cells import AnyArray
from kmpjax.runtime.trees import choose, entry
from kmpjax.terms.smooth.move import Block, TermState

_MOST_KICKS, _FIXED_KICKS = 16, 6
_FLATTEST, _FLATTENED = 0.02, 0.35  # the range of the factor on the surrogate's equations
_DIVERGENCE_COST = 4  # to the warm-up, in rejections


class Fit(NamedTuple):
    """What a predictor's coefficients give. The real rows are None if the surrogate is exact."""

    residual: Array  # of the surrogate's equations
    eta: AnyArray = None
    log_likelihood: AnyArray = None


def _log_ratio(new: Fit, old: Fit, factor: Array | float = 1.0) -> Array:
    """The change in the log of the likelihood over the surrogate."""
    change = factor**2 * ((new.residual - old.residual) * (new.residual + old.residual)).sum() / 2
    if new.log_likelihood is None:
        return 0 * change  # NaN if the move has failed
    return change + (new.log_likelihood - old.log_likelihood).sum()


class Corrected(NamedTuple):
    """The moves of one predictor, while all else is held."""

    layout: Layout
    target: PredictorTarget
    surrogate: Surrogate
    log_likelihood: Callable[[Array], Array]  # of each row, from eta
    uncorrected: Array  # whether to keep every proposal that is finite
    config: HMCConfig
    num_integration_steps: int | None
    stable: bool

    def _fit(self, residual: Array, eta: Callable[[], Array]) -> Fit:
        if self.target.design is None:
            return Fit(residual)
        return Fit(residual, found := eta(), self.log_likelihood(found))

    def _judge(self, log_ratio: Array, uniform: Array) -> tuple[Array, Array]:
        """Whether a move is kept, and the probability of that."""
        log_ratio = jnp.where(self.uncorrected, 0 * log_ratio, log_ratio)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))
        return uniform < chance, chance

    def _eta(self, state: PredictorState) -> Array:
        return self.layout.eta(self.target.design, self.layout.coefficients(state))

    def residual(self, state: PredictorState) -> Array:
        return self.surrogate.y - self.surrogate.fitted(self.layout.coefficients(state))

    def move_together(
        self, state: PredictorState, fit: Fit, inputs: MoveInputs, momentum: Array
    ) -> tuple[PredictorState, Fit, Moves]:
        layout, design = self.layout, self.target.design

        def fit_at(white: Array) -> Fit:
            there = layout.with_white(state, white)
            return self._fit(self.residual(there), lambda: self._eta(there))

        law, white = (
            joint.Conditional.of(layout, state, self.surrogate, self.stable),
            layout.white(state),
        )
        proposed, fall = law.white(momentum), jnp.zeros((), white.dtype)
        if design is not None:
            fixed = self.num_integration_steps is not None
            turn = joint.Turn.of(
                inputs.step_size, inputs.uniform, _FIXED_KICKS if fixed else _MOST_KICKS, fixed
            )
            found = joint.propose(
                law, lambda at: _log_ratio(fit_at(at), fit), white, turn, momentum
            )
            proposed, fall = choose(self.uncorrected, (proposed, fall), found)
        moved = fit_at(proposed)
        kept, chance = self._judge(fall + _log_ratio(moved, fit), inputs.uniform[2])
        fit, white = choose(kept, (moved, proposed), (fit, white))
        # Kicks are cheap beside the terms' paths, so this move aims at a higher acceptance.
        info = Moves.one(jnp.where(self.uncorrected, self.config.acceptance, chance**2))
        return layout.with_white(state, white), fit, info

    def _factor(self, uniform: Array) -> Array | float:
        """On the surrogate's equations, for one term's move. The deepest falls need the least."""
        if self.target.design is None:
            return 1.0
        share = uniform / self.target.flattening
        flattened = _FLATTEST + share * (_FLATTENED - _FLATTEST)
        return jnp.where((share < 1) & ~self.uncorrected, flattened, 1)

    def _move_term(
        self, block: Block, fit: Fit, now: tuple[Any, TermState, Array, Columns, MoveInputs]
    ) -> tuple[Fit, tuple[TermState, Moves]]:
        prior, old, columns, rows, inputs = now
        trajectory = inputs.trajectory(
            self.config.num_integration_steps, self.num_integration_steps
        )
        random = RandomInputs(inputs.normal, inputs.uniform)
        factor = self._factor(inputs.uniform[5])
        new, gradient, path = block.propose(
            prior, old, (factor * columns, factor * fit.residual), trajectory, random, self.stable
        )
        new = new._replace(edf=block.edf(new.root, columns, self.stable))
        change = jnp.dot(new.root, new.white) - jnp.dot(old.root, old.white)
        if columns.ndim == 1:  # absorbed levels
            explained = jnp.pad(columns * change, (len(fit.residual) - block.size, 0))
        else:
            explained = change @ columns
        moved = self._fit(fit.residual - explained, lambda: fit.eta + rows.times(change))
        kept, chance = self._judge(_log_ratio(moved, fit, factor), inputs.uniform[2])
        # Where the surrogate is poor, shorter paths are kept more often.
        acceptance = path.acceptance * (0.6 + 0.4 * chance) - _DIVERGENCE_COST * path.divergent
        acceptance = jnp.where(factor < 1, self.config.acceptance, acceptance)
        info = Moves(acceptance.astype(chance.dtype), path.divergent, new.position, gradient)
        fit, state = choose(kept, (moved, new), (fit, old))
        return fit, (state, info)

    def move_block(
        self,
        i: int,
        state: PredictorState,
        fit: Fit,
        inputs: MoveInputs,
        backward: Array | None = None,
    ) -> tuple[PredictorState, Fit, Moves]:
        """Move each term of block i in turn."""

        def ordered(tree: Any) -> Any:
            return (
                tree
                if backward is None
                else choose(backward, jax.tree.map(lambda a: a[::-1], tree), tree)
            )

        _, *columns = *self.layout.split(self.surrogate.columns), self.surrogate.levels[None]
        rows: Any = self.target.design and self.target.design.blocks[i]
        each = ordered((self.target.priors[i], state.blocks[i], columns[i], rows, inputs))
        move: Any = functools.partial(self._move_term, self.layout.blocks[i])
        fit, found = lax.scan(move, fit, each)
        terms, info = ordered(found)
        return state._replace(blocks=(*state.blocks[:i], terms, *state.blocks[i + 1 :])), fit, info

    def move_block_in_bulk(
        self, i: int, state: PredictorState, fit: Fit, inputs: MoveInputs, normal: Array
    ) -> tuple[PredictorState, Fit, Moves]:
        """Move a block and all the coefficients with one pass over the rows. `normal` is (2, size).

        Two fresh draws, around the terms in one order or its reverse, are reversible as a whole.
        """
        free, first = self._replace(target=self.target._replace(design=None)), entry(inputs, 0)
        moved, left, _ = free.move_together(state, Fit(fit.residual), first, normal[0])
        moved, left, info = free.move_block(i, moved, left, inputs, backward=first.uniform[5] < 0.5)
        moved, left, _ = free.move_together(moved, left, first, normal[1])
        found = self._fit(left.residual, lambda: self._eta(moved))
        kept, _ = self._judge(_log_ratio(found, fit), first.uniform[6])
        return *choose(kept, (moved, found), (state, fit)), info
