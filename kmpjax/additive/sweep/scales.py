"""Move the scales of each term in a block, by an HMC proposal and then a Metropolis correction.

On threads the terms take both steps one term at a time. Under vmap they follow their trajectories
at once, and are accepted or rejected in a random order. A trajectory then cannot see the terms that
come before it, so it takes them to be at the surrogate's reference, and the acceptance ratio allows
for that.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from kmpjax.additive.design.layout import Block, TermRows, TermState
from kmpjax.additive.sweep.absorbed import Absorbed
from kmpjax.additive.sweep.correction import ConditionalTarget, Fit, Moving, log_ratio
from kmpjax.mcmc import hmc, moves, randomness
from kmpjax.mcmc.adaptation import AdaptationState
from kmpjax.mcmc.moves import PathInfo, PathInputs
from kmpjax.mcmc.sampler import Clock
from kmpjax.mcmc.surrogate import DenseEquations, Equations, LevelEquations
from kmpjax.runtime.trees import choose, entry, lookup, replaced
from kmpjax.terms.prior import TermPrior, times

_DIVERGENCE_COST = 4  # to the warm-up, in rejections


class _TermInputs(NamedTuple):
    path: PathInputs
    choice: Any
    keep: Array
    turn: Array  # whether the term rests in this sweep, or its place in the order


class _Term(NamedTuple):
    """The inputs of one term's move: its random numbers, tuning, prior, state and design."""

    random: _TermInputs
    tuning: AdaptationState
    visits: Array
    constants: Any
    state: TermState
    columns: Array  # in the surrogate
    rows: TermRows | None


class _Proposal(NamedTuple):
    state: TermState
    gradient: Array
    path: hmc.HMCInfo


def _propose(
    prior: TermPrior, term: _Term, equations: Equations, trajectory: hmc.Trajectory, stable: bool
) -> _Proposal:
    """Return a term's proposal, by HMC on its position with its coefficients integrated out.

    The trajectory runs under the surrogate. The coefficients then go to the same quantile of their
    new conditional distribution. That is reversible under the surrogate, as a fresh draw would be,
    but changes the true likelihood far less.
    """
    constants, old, random = term.constants, term.state, term.random
    seen = prior.observe(constants, equations, times(old.root, old.white), stable)
    density = lambda position: prior.log_posterior(constants, seen, position, stable)
    end, path = hmc.transition_from(density, old.position, trajectory, random.path.hmc)
    root, recorded, *_ = prior.choose(constants, seen, end, random.choice, stable)
    before, after = (prior.conditional(seen, each, stable) for each in (old.root, root))
    recorded |= {"edf": prior.size - (after.spread**2).sum()}
    state = TermState(end.position, root, after.white(before.normal(old.white)), recorded)
    return _Proposal(state, end.gradient, path)


class _Offer(NamedTuple):
    """A term's proposal, with the changes that accepting it would make."""

    proposal: _Proposal
    explained: Array  # of the surrogate's residual
    eta: Any
    seen: Array  # the residual under which the trajectory ran
    taken: Array  # the amount that the proposal would take from `seen`


class _Running(NamedTuple):
    """The values that one term's move changes and passes on to the next term's."""

    fit: Fit
    white: Any  # the coefficients of any other term that is absorbed


_Outcome = tuple[TermState, PathInfo]


def _outcome(
    conditional: ConditionalTarget, old: TermState, proposal: _Proposal, kept: Array, chance: Array
) -> _Outcome:
    new, gradient, path = proposal
    # Where the surrogate is poor, shorter trajectories are accepted more often.
    acceptance = path.acceptance * (0.6 + 0.4 * chance) - _DIVERGENCE_COST * path.divergent
    shortfall = (conditional.config.acceptance - acceptance).astype(chance.dtype)
    return choose(kept, new, old), PathInfo(shortfall, path.divergent, new.position, gradient)


@dataclass(frozen=True)
class ScalesMove:
    """The move of one block, which updates each term's scales together with its coefficients."""

    block: Block
    number: int  # of the block, in its predictor
    fixed_steps: int | None
    at_once: bool

    def random_inputs(self) -> Any:
        path = PathInputs.request(self.block.prior.coordinates)
        one = _TermInputs(path, self.block.prior.random_inputs(), *[randomness.uniform()] * 2)
        return randomness.repeated(one, self.block.terms)

    def init(self, n: Array) -> AdaptationState:
        shape = self.block.terms, self.block.prior.coordinates
        return jax.vmap(moves.begin_tuning)(jnp.full(shape, 0.5, n.dtype))

    def _whole(self, term: _Term, residual: Array) -> Equations:
        return (LevelEquations if self.block.absorbed else DenseEquations)(term.columns, residual)

    def _equations(self, absorbed: Absorbed | None, now: _Running, term: _Term) -> Equations:
        whole = self._whole(term, now.fit.residual)
        return absorbed.without(DenseEquations(*whole), now.white) if absorbed else whole

    def _offer(
        self, conditional: ConditionalTarget, absorbed: Absorbed | None, now: _Running, term: _Term
    ) -> _Offer:
        equations, most = (
            self._equations(absorbed, now, term),
            conditional.config.num_integration_steps,
        )
        trajectory = term.random.path.trajectory(term.tuning, most, self.fixed_steps)
        proposal = _propose(self.block.prior, term, equations, trajectory, conditional.stable)
        new, old = proposal.state, term.state
        change = times(new.root, new.white) - times(old.root, old.white)
        explained = self._whole(term, now.fit.residual).explained(change)
        eta = term.rows and term.rows.times(change)
        return _Offer(proposal, explained, eta, equations.residual, equations.explained(change))

    def _judge(
        self,
        conditional: ConditionalTarget,
        absorbed: Absorbed | None,
        now: _Running,
        term: _Term,
        offer: _Offer,
    ) -> tuple[_Running, tuple[Array, Array]]:
        """Return the values after an offer is judged, with the verdict and its probability."""
        fit, white = now
        moved = Fit(fit.residual - offer.explained, term.rows and fit.eta + offer.eta)
        if absorbed:
            white, moved = absorbed.follow(offer.explained, white, moved)
        if term.rows is not None:
            moved = moved._replace(log_likelihood=conditional.log_likelihood(moved.eta))
        ratio = log_ratio(moved, fit)
        if self.at_once:
            ratio += (self._equations(absorbed, now, term).residual - offer.seen) @ offer.taken
        kept, chance = conditional.judge(ratio, term.random.keep)
        return choose(kept, _Running(moved, white), now), (kept, chance)

    def _in_turn(
        self, conditional: ConditionalTarget, absorbed: Absorbed | None, now: _Running, terms: _Term
    ) -> tuple[_Running, _Outcome]:
        def move(now: _Running, term: _Term) -> tuple[_Running, _Outcome]:
            offer = self._offer(conditional, absorbed, now, term)
            now, verdict = self._judge(conditional, absorbed, now, term, offer)
            return now, _outcome(conditional, term.state, offer.proposal, *verdict)

        def visit(now: _Running, term: _Term) -> tuple[_Running, _Outcome]:
            nothing = jnp.zeros_like(term.state.position)
            rest = now, (term.state, PathInfo(nothing[0], jnp.array(False), nothing, nothing))
            return lax.cond(term.random.turn <= term.visits, lambda: move(now, term), lambda: rest)

        return lax.scan(move if self.fixed_steps else visit, now, terms)

    def _at_once(
        self, conditional: ConditionalTarget, absorbed: Absorbed | None, now: _Running, terms: _Term
    ) -> tuple[_Running, _Outcome]:
        order = jnp.argsort(terms.random.turn)
        places = jnp.argsort(order)
        _, *references = conditional.layout.split(conditional.target.reference)
        coefficients = jax.vmap(times)(terms.state.root, terms.state.white)
        drifts = jnp.vecmat(coefficients - references[self.number], terms.columns)
        earlier = (places < places[:, None]).astype(drifts.dtype)

        def offer(term: _Term, residual: Array) -> _Offer:
            return self._offer(conditional, absorbed, now._replace(fit=Fit(residual)), term)

        offers = jax.vmap(offer)(terms, now.fit.residual + earlier @ drifts)
        judge = lambda now, i: self._judge(conditional, absorbed, now, *entry((terms, offers), i))
        end, verdicts = lax.scan(judge, now, order)
        outcomes = jax.vmap(functools.partial(_outcome, conditional))
        return end, outcomes(terms.state, offers.proposal, *(lookup(a, places) for a in verdicts))

    def step(
        self,
        random: _TermInputs,
        conditional: ConditionalTarget,
        moving: Moving,
        tuning: AdaptationState,
        backward: Array | None = None,
    ) -> tuple[Moving, PathInfo]:
        """Return the state after each term's move, and the information that `adapt` needs.

        If `backward` is true, the terms move in reverse order.
        """

        def ordered(tree: Any) -> Any:
            if backward is None:
                return tree
            return choose(backward, jax.tree.map(lambda a: a[::-1], tree), tree)

        i = self.number
        state, fit = moving
        constants, visits, surrogate, _, design = conditional.target
        _, *columns = *conditional.layout.split(surrogate.columns), surrogate.levels[None]
        rows = design.blocks[i] if design else None
        terms = _Term(random, tuning, visits[i], constants[i], state.blocks[i], columns[i], rows)
        absorbed, white = None, None
        if conditional.layout.absorbed and not self.block.absorbed:
            absorbed, white = Absorbed.of(conditional, state), state.blocks[-1].white[0]
        move = self._at_once if self.at_once else self._in_turn
        (fit, white), outcomes = move(conditional, absorbed, _Running(fit, white), ordered(terms))
        block, info = ordered(outcomes)
        blocks = replaced(state.blocks, i, block)
        if white is not None:
            blocks = *blocks[:-1], blocks[-1]._replace(white=white[None])
        return Moving(state._replace(blocks=blocks), fit), info

    def adapt(self, tuning: AdaptationState, info: PathInfo, clock: Clock) -> AdaptationState:
        return jax.vmap(moves.tune, (0, 0, None))(tuning, info, clock)
