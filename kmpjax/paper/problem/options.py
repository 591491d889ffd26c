"""The options of the paper's estimators, checked once and passed around as one frozen value."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from kmpjax.data import limits
from kmpjax.data.arguments import integer, one_of
from kmpjax.model.basis import Basis
from kmpjax.model.kernels import Kernel, as_kernel, check_custom
from kmpjax.model.prior import Prior
from kmpjax.paper.problem.curves import Evaluation
from kmpjax.paper.samplers.methods import METHODS, Method
from kmpjax.runtime import devices
from kmpjax.runtime.options import RunOptions, run_options


def counts(name: str, given: Any, check: Callable[[int], object]) -> tuple[int, ...]:
    """Return an argument's one count or several candidates, sorted. `check` refuses a large one."""
    several = (
        isinstance(given, Iterable) and not isinstance(given, str) and getattr(given, "ndim", 1) > 0
    )
    chosen = set()
    for value in given if several else [given]:
        chosen.add(count := integer(name, value, 1))
        check(count)
    if not chosen:
        raise ValueError(f"{name} must be an integer or a sequence of them, but it is empty.")
    return tuple(sorted(chosen))


@dataclass(frozen=True, kw_only=True)
class Options(RunOptions):
    """The checked options of the paper's estimators: the model, the sampler and the choice of K."""

    K: tuple[int, ...] | None
    degree: int
    kernel: Kernel
    prior: Prior
    prior_family: str  # a key of `paper.posterior.priors.PRIOR_FAMILIES`
    select: str
    sampler: Method
    exact: bool

    @classmethod
    def checked(
        cls,
        *,
        K: Any = None,
        degree: Any = 2,
        kernel: Any = "bump",
        prior: Prior | None = None,
        prior_family: str = "paper",
        select: Any = "dic",
        sampler: Any = "collapsed",
        exact: Any = False,
        **rest: Any,
    ) -> "Options":
        """Return the options for the user's keyword arguments, and refuse invalid ones."""
        prior, kernel, run = prior or Prior(), as_kernel(kernel), run_options(**rest)
        if kernel.name == "custom":
            with devices.settings(run.dtype):
                check_custom(kernel, prior.bandwidth[0])
        return cls(
            K=None if K is None else counts("K", K, lambda count: limits.check_K(count, 1, 0)),
            degree=integer("degree", degree, 0, limits.MOST_DEGREE),
            kernel=kernel,
            prior=prior,
            prior_family=prior_family,
            select=one_of("select", select, ["dic", "waic", "loo", "average"]),
            sampler=METHODS[one_of("sampler", sampler, list(METHODS))],
            exact=one_of("exact", exact, [False, True]),
            **vars(run),
        )

    def basis(self, p: int) -> Basis:
        """Return the static description of the basis for p columns of x."""
        return Basis(p, self.degree, self.kernel, math.ceil(self.prior.bandwidth[1]))

    def evaluation(self, p: int) -> Evaluation:
        """Return the evaluator of curves for p columns of x."""
        return Evaluation(self.basis(p), self.dtype)
