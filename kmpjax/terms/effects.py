"""Random effects: one coefficient for each level, from a normal law with a learned sd."""

import abc
import math
import zlib
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.data import limits
from kmpjax.data.rows import padded_size
from kmpjax.formula.frame import Covariate, Values
from kmpjax.mcmc.hmc import HMCState
from kmpjax.mcmc.surrogate import Equations
from kmpjax.model.ceiling import under
from kmpjax.results import plots
from kmpjax.results.bands import Band
from kmpjax.results.plots import plain
from kmpjax.terms.base import WATCHED, Report, Term
from kmpjax.terms.panel import Panel
from kmpjax.terms.part import FollowPath, Part, Proposal, Proposer, TermDraws, TermState
from kmpjax.terms.rows import SparseRows

# In units, which follow the pilot's effects. A higher one lets rare draws set a new level's mean
# under a log link, and a lower one narrows the sd's interval where the levels are few.
_LOG_CEILING = math.log(2.5)


def random_sd(unit: Array, normal: Array) -> Array:
    """It is log-normal around a third of the unit, under a ceiling."""
    return unit * jnp.exp(under(_LOG_CEILING, 1.5 * normal - 1))


@dataclass(frozen=True)
class EffectsProposer(Proposer):
    """The root is the sd, and the prior is its unit."""

    size: int
    coordinates, width = 1, 1

    def start(self, prior: Array, position: Array) -> TermState:
        return TermState(position, prior, jnp.zeros(self.size, prior.dtype), {"sd": prior})

    def times(self, root: Array, white: Array) -> Array:
        return root * white

    def whiten(self, root: Array, columns: Array) -> Array:
        return root * columns

    def edf(self, root: Array, equations: Equations, stable: bool) -> Array:
        return (1 - 1 / (1 + (root * equations.by_level(1)[0]) ** 2)).sum()

    def propose(
        self,
        prior: Array,
        state: TermState,
        equations: Equations,
        follow: FollowPath,
        random: None,
        stable: bool,
    ) -> Proposal:
        lengths, residual = (a.ravel() for a in equations.by_level(1))
        y = residual + lengths * state.root * state.white
        variance = lambda sd: 1 + (lengths * sd) ** 2

        def log_density(position: Array) -> Array:
            total = variance(random_sd(prior, position[0]))
            return -((jnp.log(total) + y**2 / total).sum() + position @ position) / 2

        end, path = follow(lambda at: HMCState(at, *jax.value_and_grad(log_density)(at), None))
        sd, mean = random_sd(prior, end.position[0]), lambda sd: lengths * sd * y / variance(sd)
        spread = jnp.sqrt(variance(state.root) / variance(sd))
        white = mean(sd) + (state.white - mean(state.root)) * spread
        return Proposal(TermState(end.position, sd, white, {"sd": sd}), end.gradient, path)


@dataclass(frozen=True, eq=False)
class _EffectsPart(Part):
    levels: int

    def prior(self, unit: float, columns: np.ndarray) -> np.float64:
        return np.float64(unit)

    def draws(self, coefficients: np.ndarray, kept: TermDraws, factor: float) -> TermDraws:
        factor /= self.scale
        effects = factor * coefficients[..., : self.levels]
        return {**kept, "coefficients": effects, "sd": factor * kept["sd"]}


def same_groups(a: np.ndarray, b: np.ndarray) -> bool:
    return a.max() == b.max() and len(np.unique(a * (b.max() + 1) + b)) == a.max() + 1


@dataclass(frozen=True)
class ByGroup(Term):
    """A term whose coefficients belong to the levels of a factor, and are exchangeable."""

    group: Covariate

    def check_levels(self) -> None:
        count = len(self.group.levels)
        limits.check_count(count, limits.MOST_LEVELS, f"levels in {self.name}", "Merge some.")
        if count < 2:
            raise ValueError(
                f"{self.name} has one level, so it cannot be told apart from a fixed effect."
            )

    @property
    def groups(self) -> tuple[Covariate, ...]:
        return (self.group,)

    def new_effects(self, values: Values, roots: np.ndarray) -> np.ndarray | None:
        """Each row's effects if its level is new, (m, S, d), given roots of their covariance.

        A level's draws depend on its label, and on the roots, which no two terms share.
        """
        if (values[self.group] >= 0).all():
            return None
        codes, places = np.unique(values[self.group].clip(None, 0), return_inverse=True)
        stream, shape = zlib.crc32(roots.tobytes()), (*roots.shape[:2], 1)
        normal = lambda code: np.random.default_rng([-code, stream]).normal(size=shape)
        effects = (roots @ [normal(code) * (code < 0) for code in codes])[..., 0]
        return (effects - effects.mean(1, keepdims=True))[places]


@dataclass(frozen=True)
class RandomEffects(ByGroup):
    """Each level has one coefficient, which multiplies something in its rows."""

    @property
    @abc.abstractmethod
    def sd_name(self) -> str: ...

    @abc.abstractmethod
    def multiplier(self, values: Values) -> np.ndarray: ...

    @property
    def size(self) -> int:
        return len(self.group.levels)

    @property
    def entries(self) -> int:
        return 1

    def rows(self, values: Values, dtype: str) -> SparseRows:
        codes = values[self.group]
        entries = self.multiplier(values) * (codes >= 0)
        return SparseRows(codes.clip(0).astype(np.int32)[:, None], entries[:, None], self.size)

    def part(self, values: Values, dtype: str) -> Part:
        rows, size = self.rows(values, dtype), padded_size(self.size, 16)
        scale = float(np.sqrt(np.mean(rows.values**2)))
        rows = SparseRows(rows.places, rows.values / scale, size)
        return _EffectsPart(rows, EffectsProposer(size), scale, self.size)

    def watched(self, draws: TermDraws) -> np.ndarray:
        return np.dstack([draws["sd"], draws["coefficients"][..., :: -(-self.size // WATCHED)]])

    def unseen(self, values: Values, draws: TermDraws) -> np.ndarray | None:
        effects = self.new_effects(values, draws["sd"].reshape(-1, 1, 1))
        return None if effects is None else effects[..., 0] * self.multiplier(values)[:, None]

    def report(self, draws: TermDraws) -> Report:
        levels = f"level of {self.group.text}", self.group.levels
        return Report((), [(self.sd_name, draws["sd"])], draws["coefficients"], levels)

    def plot(self, panel: Panel) -> None:
        band = panel.coefficients()
        order = np.argsort(band.mean)
        plots.intervals(
            panel.ax, Band(*(a[order] for a in band)), [self.group.levels[i] for i in order]
        )
        panel.ax.set_xlabel(f"{plain(self.group.text)}, in order of effect")
