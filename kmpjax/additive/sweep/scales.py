"""Move the scales of each term of a block in turn."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kmpjax.additive.sweep.correction import Fit, Held, Moving, log_ratio
from kmpjax.additive.sweep.layout import Block, PredictorState, TermRows
from kmpjax.mcmc import hmc, moves, randomness
from kmpjax.mcmc.adaptation import AdaptationState
from kmpjax.mcmc.moves import PathInfo, PathInputs
from kmpjax.mcmc.sampler import Clock
from kmpjax.mcmc.surrogate import (
    DenseEquations,
    LevelEquations,
    along_levels,
)
from kmpjax.model import stacks
from kmpjax.model.stacks import Elimination
from kmpjax.runtime.trees import choose, entry, replaced
from kmpjax.terms.part import Proposer, TermState

_DIVERGENCE_COST = 4  # to the warm-up, in rejections


class _TermInputs(NamedTuple):
    path: PathInputs
    proposer: Any
    keep: Array
    visit: Array


class _Term(NamedTuple):
    """All that one term's move needs."""

    random: _TermInputs
    tuning: AdaptationState
    visits: Array
    prior: Any
    state: TermState
    columns: Array  # in the surrogate
    rows: TermRows | None


class _Absorbed(NamedTuple):
    """The absorbed term, which is integrated out of every other term's move, and then follows it.

    If it were held, a curve for the population could hardly move against the levels' own.
    """

    proposer: Proposer
    root: Array
    columns: Array  # (d, d, L), of its white coefficients
    law: Elimination
    rows: TermRows | None

    @classmethod
    def of(cls, held: Held, state: PredictorState) -> "_Absorbed":
        columns, design = held.layout.white_levels(state, held.target.surrogate), held.target.design
        proposer, root = held.layout.blocks[-1].proposer, state.blocks[-1].root[0]
        rows = entry(design.blocks[-1], 0) if design else None
        return cls(proposer, root, columns, Elimination.of(columns), rows)

    def explained(self, white: Array, equations: int) -> Array:
        tail = along_levels(stacks.transpose(self.columns), white)
        return jnp.pad(tail, (equations - len(tail), 0))

    def without(self, equations: DenseEquations, white: Array) -> DenseEquations:
        def whitened(values: Array) -> Array:
            head, tail = jnp.split(values, [values.shape[-1] - len(white)], axis=-1)
            return jnp.concatenate([head, along_levels(self.law.whitening, tail)], axis=-1)

        residual = equations.residual + self.explained(white, len(equations.residual))
        return DenseEquations(whitened(equations.columns), whitened(residual))

    def follow(self, explained: Array, white: Array, fit: Fit) -> tuple[Array, Fit]:
        """Keep it at its quantile, where another term has taken `explained` from the residual."""
        shift = -along_levels(self.law.gain, explained[-len(white) :])
        residual = fit.residual - self.explained(shift, len(explained))
        if self.rows is None:
            return white + shift, Fit(residual)
        return white + shift, Fit(
            residual, fit.eta + self.rows.times(self.proposer.times(self.root, shift))
        )


@dataclass(frozen=True)
class ScalesMove:
    block: Block
    number: int  # of the block, in its predictor
    fixed_steps: int | None

    def random_inputs(self) -> Any:
        proposer = self.block.proposer
        path = PathInputs.request(proposer.coordinates)
        one = _TermInputs(path, proposer.random_inputs(), *[randomness.uniform()] * 2)
        return randomness.repeated(one, self.block.terms)

    def init(self, n: Array) -> AdaptationState:
        shape = self.block.terms, self.block.proposer.coordinates
        return jax.vmap(moves.begin_tuning)(jnp.full(shape, 0.5, n.dtype))

    def _move_term(
        self, held: Held, absorbed: _Absorbed | None, carry: tuple[Fit, Any], term: _Term
    ) -> tuple[tuple[Fit, Any], tuple[TermState, PathInfo]]:
        """The carry has the fit, and the white coefficients of any other term that is absorbed."""
        proposer, random, old, config = self.block.proposer, term.random, term.state, held.config
        (fit, white), kind = carry, LevelEquations if self.block.absorbed else DenseEquations
        equations = whole = kind(term.columns, fit.residual)
        if absorbed:
            equations = absorbed.without(DenseEquations(*whole), white)
        trajectory = random.path.trajectory(
            term.tuning, config.num_integration_steps, self.fixed_steps
        )
        follow = lambda density: hmc.transition_from(
            density, old.position, trajectory, random.path.hmc
        )
        new, gradient, path = proposer.propose(
            term.prior, old, equations, follow, random.proposer, held.stable
        )

        change = proposer.times(new.root, new.white) - proposer.times(old.root, old.white)
        explained = whole.explained(change)
        moved = Fit(fit.residual - explained, term.rows and fit.eta + term.rows.times(change))
        if absorbed:
            white, moved = absorbed.follow(explained, white, moved)
        if term.rows is not None:
            moved = moved._replace(log_likelihood=held.log_likelihood(moved.eta))
        kept, chance = held.judge(log_ratio(moved, fit), random.keep)
        # Where the surrogate is poor, shorter paths are kept more often.
        acceptance = path.acceptance * (0.6 + 0.4 * chance) - _DIVERGENCE_COST * path.divergent
        shortfall = (config.acceptance - acceptance).astype(chance.dtype)
        carry, state = choose(kept, ((moved, white), new), (carry, old))
        return carry, (state, PathInfo(shortfall, path.divergent, new.position, gradient))

    def _visit(
        self, held: Held, absorbed: _Absorbed | None, carry: tuple[Fit, Any], term: _Term
    ) -> tuple[tuple[Fit, Any], tuple[TermState, PathInfo]]:
        """Move a term in its share of the sweeps. Lanes would gain nothing by resting."""
        move = functools.partial(self._move_term, held, absorbed, carry, term)
        if self.fixed_steps:
            return move()
        nothing = jnp.zeros_like(term.state.position)
        rest = carry, (term.state, PathInfo(nothing[0], jnp.array(False), nothing, nothing))
        return lax.cond(term.random.visit <= term.visits, move, lambda: rest)

    def step(
        self,
        random: _TermInputs,
        held: Held,
        moving: Moving,
        tuning: AdaptationState,
        backward: Array | None = None,
    ) -> tuple[Moving, PathInfo]:
        def ordered(tree: Any) -> Any:
            if backward is None:
                return tree
            return choose(backward, jax.tree.map(lambda a: a[::-1], tree), tree)

        i, (state, fit), (priors, visits, surrogate, _, design) = self.number, moving, held.target
        _, *columns = *held.layout.split(surrogate.columns), surrogate.levels[None]
        rows = design.blocks[i] if design else None
        terms = _Term(random, tuning, visits[i], priors[i], state.blocks[i], columns[i], rows)
        absorbed, white = None, None
        if held.layout.absorbed and not self.block.absorbed:
            absorbed, white = _Absorbed.of(held, state), state.blocks[-1].white[0]
        move = functools.partial(self._visit, held, absorbed)
        (fit, white), outcomes = lax.scan(move, (fit, white), ordered(terms))
        block, info = ordered(outcomes)
        blocks = replaced(state.blocks, i, block)
        if white is not None:
            blocks = *blocks[:-1], blocks[-1]._replace(white=white[None])
        return Moving(state._replace(blocks=blocks), fit), info

    def adapt(self, tuning: AdaptationState, info: PathInfo, clock: Clock) -> AdaptationState:
        return jax.vmap(moves.tune, (0, 0, None))(tuning, info, clock)
