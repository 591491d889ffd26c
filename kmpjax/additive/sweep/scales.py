"""Move the scales of each term of a block in turn."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kmpjax.additive.sweep.correction import Fit, Held, Moving, log_ratio
from kmpjax.additive.sweep.layout import Block, TermRows
from kmpjax.mcmc import hmc, moves, randomness
from kmpjax.mcmc.adaptation import AdaptationState
from kmpjax.mcmc.moves import PathInfo, PathInputs
from kmpjax.mcmc.sampler import Clock
from kmpjax.mcmc.surrogate import (
    DenseEquations,
    LevelEquations,
)
from kmpjax.runtime.trees import choose, replaced
from kmpjax.terms.part import TermState

_DIVERGENCE_COST = 4  # to the warm-up, in rejections


class _TermInputs(NamedTuple):
    path: PathInputs
    proposer: Any
    keep: Array


class _Term(NamedTuple):
    """All that one term's move needs."""

    random: _TermInputs
    tuning: AdaptationState
    prior: Any
    state: TermState
    columns: Array  # in the surrogate
    rows: TermRows | None


@dataclass(frozen=True)
class ScalesMove:
    block: Block
    number: int  # of the block, in its predictor
    fixed_steps: int | None

    def random_inputs(self) -> Any:
        proposer = self.block.proposer
        path = PathInputs.request(proposer.coordinates)
        one = _TermInputs(path, proposer.random_inputs(), randomness.uniform())
        return randomness.repeated(one, self.block.terms)

    def init(self, n: Array) -> AdaptationState:
        shape = self.block.terms, self.block.proposer.coordinates
        return jax.vmap(moves.begin_tuning)(jnp.full(shape, 0.5, n.dtype))

    def _move_term(
        self, held: Held, fit: Fit, term: _Term
    ) -> tuple[Fit, tuple[TermState, PathInfo]]:
        proposer, random, old, config = self.block.proposer, term.random, term.state, held.config
        kind = LevelEquations if self.block.absorbed else DenseEquations
        equations = kind(term.columns, fit.residual)
        trajectory = random.path.trajectory(
            term.tuning, config.num_integration_steps, self.fixed_steps
        )
        follow = lambda density: hmc.transition_from(
            density, old.position, trajectory, random.path.hmc
        )
        new, gradient, path = proposer.propose(
            term.prior, old, equations, follow, random.proposer, held.stable
        )
        new = new._replace(kept=new.kept | {"edf": proposer.edf(new.root, equations, held.stable)})

        change = proposer.times(new.root, new.white) - proposer.times(old.root, old.white)
        moved = Fit(fit.residual - equations.explained(change))
        if term.rows is not None:
            eta = fit.eta + term.rows.times(change)
            moved = Fit(moved.residual, eta, held.log_likelihood(eta))
        kept, chance = held.judge(log_ratio(moved, fit), random.keep)
        # Where the surrogate is poor, shorter paths are kept more often.
        acceptance = path.acceptance * (0.6 + 0.4 * chance) - _DIVERGENCE_COST * path.divergent
        shortfall = (config.acceptance - acceptance).astype(chance.dtype)
        fit, state = choose(kept, (moved, new), (fit, old))
        return fit, (state, PathInfo(shortfall, path.divergent, new.position, gradient))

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

        i, (state, fit), (priors, surrogate, _, design) = self.number, moving, held.target
        _, *columns = *held.layout.split(surrogate.columns), surrogate.levels[None]
        rows = design.blocks[i] if design else None
        terms = _Term(random, tuning, priors[i], state.blocks[i], columns[i], rows)
        fit, outcomes = lax.scan(functools.partial(self._move_term, held), fit, ordered(terms))
        block, info = ordered(outcomes)
        return Moving(state._replace(blocks=replaced(state.blocks, i, block)), fit), info

    def adapt(self, tuning: AdaptationState, info: PathInfo, clock: Clock) -> AdaptationState:
        return jax.vmap(moves.tune, (0, 0, None))(tuning, info, clock)
