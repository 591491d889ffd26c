"""The smoothest modes of an intrinsic autoregression (ICAR) on a graph."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

_MOST_DENSE = 500  # nodes, up to which a dense eigenproblem is the faster


class Modes(NamedTuple):
    """Eigenvectors of the field's covariance, and the variances along them."""

    vectors: np.ndarray  # (nodes, count)
    variances: np.ndarray


def _of_piece(laplacian: Any, count: int) -> Modes:
    """Return a connected graph's modes. The nodes' variances have a geometric mean of one."""
    from scipy.sparse.linalg import eigsh  # slow to import

    if (size := laplacian.shape[0]) == 1:
        return Modes(np.ones((1, 1)), np.ones(1))
    if size <= _MOST_DENSE:
        values, vectors = np.linalg.eigh(laplacian.toarray())
    else:
        start = np.random.default_rng(0).normal(size=size)
        values, vectors = eigsh(laplacian.tocsc(), count + 2, sigma=-1e-9, v0=start, tol=1e-8)
    # Of a set of equal eigenvalues, all are kept or none, so that no order of the nodes matters.
    values, vectors = np.r_[values[order := np.argsort(values)], np.inf], vectors[:, order]
    kept = 1 + np.flatnonzero(values[1 : count + 1] < values[count + 1] * (1 - 1e-6))
    variances, vectors = 1 / values[kept], vectors[:, kept]
    by_node = vectors**2 @ variances
    return Modes(
        vectors, variances / np.exp(np.log(by_node.clip(1e-3 * by_node.max() + 1e-300)).mean())
    )


@functools.lru_cache(2)  # the replicates of a study share their graph
def _smoothest(size: int, pairs: bytes, most: int) -> Modes:
    from scipy.sparse.csgraph import connected_components, laplacian  # slow to import

    edges = np.frombuffer(pairs, np.int64).reshape(-1, 2)
    adjacent = sparse.coo_array((np.ones(len(edges)), edges.T), (size, size))
    whole, pieces = (
        sparse.csr_array(laplacian(adjacent + adjacent.T)),
        connected_components(adjacent, False)[1],
    )
    sizes = np.bincount(pieces)
    islands = (
        sizes == 1 if (sizes == 1).sum() <= max(most / 4, most - (sizes - 1).sum()) else 0 * sizes
    )
    share = min((most - islands.sum()) / max((sizes - 1).sum(), 1), 1)
    counts, vectors, variances = (
        ((sizes - 1) * share + 1e-9).astype(int) + islands,
        [np.zeros((size, 0))],
        [np.zeros(0)],
    )
    for piece in np.flatnonzero(counts):
        nodes = np.flatnonzero(pieces == piece)
        own = _of_piece(whole[nodes][:, nodes], counts[piece])
        vectors.append(np.zeros((size, len(own.variances))))
        vectors[-1][nodes] = own.vectors
        variances.append(own.variances)
    return Modes(np.hstack(vectors), np.concatenate(variances))


def smoothest(size: int, edges: np.ndarray, most: int) -> Modes:
    """Return up to `most` modes of a graph of `size` nodes, which its pieces share by their sizes.

    The field sums to zero on each piece. An island is a mode of its own, if islands are few.
    """
    return _smoothest(size, edges.astype(np.int64).tobytes(), most)
