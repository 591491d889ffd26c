"""A predictor's moves with one pass over the rows for each block, which suits very large data."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from kmpjax.additive.sweep.correction import ConditionalTarget, Fit, Moving, log_ratio
from kmpjax.additive.sweep.joint import FreshDraw, SplitHMC
from kmpjax.additive.sweep.scales import ScalesMove
from kmpjax.mcmc import randomness
from kmpjax.mcmc.moves import InTurn
from kmpjax.mcmc.sampler import Clock
from kmpjax.runtime.trees import choose


class _BlockInputs(NamedTuple):
    before: Array
    terms: Any
    after: Array
    backward: Array
    keep: Array


@dataclass(frozen=True)
class InBulk:
    """A move that updates a whole block under the surrogate, and then accepts or rejects it once.

    For each block, the terms move in their order or its reverse, between two fresh draws of the
    coefficients. That makes the proposal reversible. The tuning has the same form as that of the
    joint move and the blocks' moves in turn, so a chain can switch to those.
    """

    joint: SplitHMC
    blocks: tuple[ScalesMove, ...]

    def random_inputs(self) -> Any:
        draw, uniform = FreshDraw(self.joint.size).random_inputs(), randomness.uniform()
        return tuple(
            _BlockInputs(draw, move.random_inputs(), draw, uniform, uniform) for move in self.blocks
        )

    def init(self, n: Array) -> Any:
        return InTurn((self.joint, *self.blocks)).init(n)

    def step(
        self, random: Any, conditional: ConditionalTarget, moving: Moving, tuning: Any
    ) -> tuple[Moving, Any]:
        free = conditional._replace(target=conditional.target._replace(design=None))
        draw = FreshDraw(self.joint.size)
        infos = []
        for move, numbers, tuned in zip(self.blocks, random, tuning[1:], strict=True):
            moved, _ = draw.step(
                numbers.before, free, moving._replace(fit=Fit(moving.fit.residual)), None
            )
            moved, info = move.step(numbers.terms, free, moved, tuned, numbers.backward < 0.5)
            moved, _ = draw.step(numbers.after, free, moved, None)
            moved = moved._replace(fit=conditional.fit(moved.state, moved.fit.residual))
            kept, _ = conditional.judge(log_ratio(moved.fit, moving.fit), numbers.keep)
            moving = choose(kept, moved, moving)
            infos.append(info)
        return moving, tuple(infos)

    def adapt(self, tuning: Any, info: Any, clock: Clock) -> Any:
        return tuning[0], *InTurn(self.blocks).adapt(tuning[1:], info, clock)
