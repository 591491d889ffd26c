"""The prior of Xie and Xu (their Section 2.2) for the kernel mixture of polynomials."""

import dataclasses
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

WIDEST = 8.0  # the largest Kh, since a row's cost grows with the kernels that reach it


def _positive(name: str, value: Any, finite: bool = True) -> float:
    if not isinstance(value, Real) and getattr(value, "shape", None) != ():
        raise TypeError(f"{name} must be a positive number, not {value!r}.")
    if not float(value) > 0 or (finite and math.isinf(value)):
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)


def _pair(name: str, value: Any, meaning: str) -> tuple[float, float]:
    try:
        first, second = [value] if isinstance(value, str) else value
        return float(first), float(second)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a pair {meaning}, not {value!r}.") from None


def check_bandwidth(value: Any) -> tuple[float, float]:
    """Return the range of Kh as a pair of floats, and refuse an invalid range."""
    low, high = _pair("bandwidth", value, "(low, high)")
    if not 1 < low <= high <= WIDEST:
        raise ValueError(
            f"bandwidth is the range of Kh and needs 1 < low <= high <= {WIDEST:g}, not {value!r}. "
            "With Kh <= 1 the kernels can leave points uncovered."
        )
    return low, high


def check_bound(value: Any) -> float:
    """Return the checked bound B on the coefficients, which is infinite if `value` is None."""
    return math.inf if value is None else _positive("coef_bound", value, finite=False)


def _check_sigma(value: Any) -> float | tuple[float, float] | None:
    if value is None:
        return None
    if isinstance(value, Real) or getattr(value, "shape", None) == ():
        return _positive("sigma", value)
    low, high = _pair("sigma", value, "(low, high), a number or None")
    if not 0 <= low < high:
        raise ValueError(f"sigma as a range needs 0 <= low < high, not {value!r}.")
    return low, high


def _check_K_prior(value: Any) -> tuple[str, float]:
    usual = {"geometric": 0.2, "poisson": 10.0}
    match value:
        case str() if value in usual:
            return value, usual[value]
        case ["geometric", Real() as chance] if 0 < float(chance) < 1:
            return "geometric", float(chance)
        case ["poisson", Real() as rate] if 0 < float(rate) < math.inf:
            return "poisson", float(rate)
    raise ValueError(
        "K_prior must be 'geometric', 'poisson', ('geometric', p) with 0 < p < 1, or "
        f"('poisson', rate) with rate > 0, not {value!r}."
    )


@dataclass(frozen=True)
class Prior:
    """The prior of Xie and Xu, applied to standardised y and z so that it is free of units.

    Each kernel's centre mu is uniform in its cell. `Prior.paper` applies the same fields to the
    data as they are given.

    Attributes:
        coef_scale: The sd of each polynomial coefficient xi, before truncation.
        coef_bound: The bound B, with |xi| <= B. None or infinity removes the bound.
        bandwidth: The range on which Kh, the kernels' bandwidth in cell widths, is uniform.
        beta_scale: The sd of each linear coefficient beta.
        noise: The shape and scale of the inverse-gamma prior on sigma**2.
        sigma: A number fixes sigma, and a pair (low, high) truncates its prior.
        K_prior: The prior on the number of cells, for `select="average"`: "geometric",
            "poisson", ("geometric", p) or ("poisson", rate). It is on K**p, and a bare name means
            p = 0.2 or a rate of 10.
        standardize: Whether the fields refer to y and z scaled to mean 0 and sd 1.

    >>> Prior().replace(coef_bound=100).coef_bound
    100.0
    """

    coef_scale: float = 10.0
    coef_bound: float = 50.0
    bandwidth: tuple[float, float] = (1.2, 2.0)
    beta_scale: float = 10.0
    noise: tuple[float, float] = (0.01, 1e-10)
    sigma: float | tuple[float, float] | None = None
    K_prior: str | tuple[str, float] = "geometric"
    standardize: bool = True

    def __post_init__(self) -> None:
        noise = _pair("noise", self.noise, "(shape, scale)")
        checked = {
            "coef_scale": _positive("coef_scale", self.coef_scale),
            "coef_bound": check_bound(self.coef_bound),
            "bandwidth": check_bandwidth(self.bandwidth),
            "beta_scale": _positive("beta_scale", self.beta_scale),
            "noise": tuple(_positive("Each part of noise", part) for part in noise),
            "sigma": _check_sigma(self.sigma),
            "K_prior": _check_K_prior(self.K_prior),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def paper(
        cls,
        coef_scale: float = 10.0,
        coef_bound: float = 50.0,
        bandwidth: tuple[float, float] = (1.2, 2.0),
        beta_scale: float = 10.0,
        noise: tuple[float, float] = (1.0, 1.0),
        sigma: float | tuple[float, float] | None = None,
        K_prior: str | tuple[str, float] = "geometric",
    ) -> "Prior":
        """Return the prior of Xie and Xu's experiments, which is in the units of y and z."""
        return cls(coef_scale, coef_bound, bandwidth, beta_scale, noise, sigma, K_prior, False)

    def replace(self, **changes: Any) -> "Prior":
        """Return a copy with the given fields changed."""
        return dataclasses.replace(self, **changes)


def sigma_range(prior: Prior) -> tuple[float, float]:
    """Return the ends of sigma's support, which are equal if sigma is fixed."""
    if prior.sigma is None:
        return 0.0, math.inf
    return prior.sigma if isinstance(prior.sigma, tuple) else (prior.sigma, prior.sigma)


def log_K_prior(prior: Prior, cells: int) -> float:
    """Return the log prior probability of a grid with `cells` = K**p cells, up to a constant.

    The geometric and the Poisson prior both meet Xie and Xu's condition (6) on the prior of K.
    """
    family, value = _check_K_prior(prior.K_prior)
    if family == "geometric":
        return cells * math.log1p(-value)
    return cells * math.log(value) - math.lgamma(cells + 1)
