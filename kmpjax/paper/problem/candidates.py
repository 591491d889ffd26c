"""The default candidates for K, and the rules that add larger ones."""

import math
from typing import NamedTuple

from kmpjax.data import limits

# Neighbours differ by about a quarter: closer ones would cost time and give similar fits.
_LINE = (1, 2, 3, 4, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96, 128, 160, 192, 256)
_CUBE = (1, 2, 3, 4, 5, 6, 8, 10, 12)  # for p > 1
_MOST_FIRST = 32  # the largest K among the first candidates, which share one compiled program


class Dimensions(NamedTuple):
    """The sizes of the data and the basis that limit the candidates for K."""

    n: int
    p: int
    q: int
    distinct: int  # the number of distinct values in the most varied column of x
    degree: int


def _largest(size: Dimensions) -> int:
    """Return the largest K that leaves half of the rows' degrees of freedom to the noise."""
    n, p, q, distinct, degree = size
    affordable = (max(n - q, 0) / (2 * math.comb(degree + p, p))) ** (1 / p)
    return max(int(min(affordable, distinct, limits.largest_K(p, degree))), 1)


def _allowed(size: Dimensions) -> list[int]:
    return [K for K in (_LINE if size.p == 1 else _CUBE) if K <= _largest(size)]


def first_candidates(size: Dimensions, given: tuple[int, ...] | None) -> list[int]:
    """Return the `given` candidates for K, or else the default ones.

    The defaults go up to a multiple of n**(1 / (2 + p)), which is the rate for a Lipschitz curve.
    """
    if given is not None:
        return list(given)
    top = (
        min(1.7 * size.n ** (1 / 3), _MOST_FIRST)
        if size.p == 1
        else 0.65 * size.n ** (1 / (2 + size.p))
    )
    return [K for K in _allowed(size) if K <= min(max(top, 2), (_MOST_FIRST, 4, 2)[size.p - 1])]


def wider(size: Dimensions, scores: dict[int, float]) -> list[int]:
    """Return larger candidates for K if the largest so far scores best, and otherwise none."""
    if min(sorted(scores), key=scores.__getitem__) < max(scores):
        return []
    most = max(
        size.distinct // 2, _MOST_FIRST
    )  # a fine grid with one x to a cell only interpolates
    return [K for K in _allowed(size) if max(scores) < K <= most][: 2 if size.p == 1 else 1]


def finer(size: Dimensions, K: int) -> list[int]:
    """Return K and the values with about 1.5 and 2 times its cells, as far as the rows allow."""
    middle, finest = (int(K * times ** (1 / size.p) + 0.5) for times in (1.5, 2))
    return sorted({min(each, _largest(size)) for each in (K, middle, max(finest, K + 1))})


def theorem_K(n: int, p: int, smoothness: float) -> int:
    """Return the K that Theorems 2 and 5 of Xie and Xu prescribe for a given smoothness.

    The value is (n / log n)**(1 / (2 * smoothness + p)), rounded up.
    """
    return math.ceil((n / math.log(n)) ** (1 / (2 * smoothness + p)))
