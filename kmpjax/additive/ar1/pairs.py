"""Pairs of consecutive rows, compressed so that every whitened sum of squares is unchanged."""

from typing import NamedTuple

import numpy as np

from kmpjax.additive.ar1.series import Links
from kmpjax.additive.design.matrix import DesignMatrix
from kmpjax.data import limits
from kmpjax.data.rows import padded_size
from kmpjax.families.observations import Observations
from kmpjax.model.arrays import Leaf
from kmpjax.model.groups import Groups
from kmpjax.terms.rows import SparseRows

_CHUNK = 4096  # rows that are dense at a time


class Pairs(NamedTuple):
    """The rows of the design, each beside its predecessor in time.

    Pairs that share a gap and a level of the absorbed term may be rotated into fewer pairs.
    """

    rows: Leaf  # (2, P + d + 1, m): the columns, the absorbed ones, and the reference's residual
    groups: Groups | None  # of the (d, m) entries of the absorbed columns, by their coefficients
    gaps: Leaf  # (m,)
    counts: Leaf  # (m,): weights that sum to the number of rows with each gap


def pair(design: DesignMatrix, rows: Observations, links: Links, reference: np.ndarray) -> Pairs:
    """Return each row paired with its predecessor, with their residuals at `reference`.

    A large set of pairs that share a gap and a level is compressed by a QR factorisation.
    """
    (terms, absorbed), n = design.sparse_rows(), len(rows.y)
    values, places = (
        (np.zeros((n, 0)), np.zeros((n, 0), np.int32))
        if absorbed is None
        else (absorbed.values, absorbed.places)
    )
    rest, root = np.c_[values, rows.y - design.eta(reference)], np.sqrt(rows.weights)
    width = 2 * (design.dense + rest.shape[1])

    def dense(index: np.ndarray) -> np.ndarray:
        def one(index: np.ndarray) -> np.ndarray:
            columns = SparseRows.joined([term.take(index) for term in terms]).matrix.toarray()
            return root[index, None] * np.hstack([columns, rest[index]])

        return np.hstack([one(index), one(links.rows[index])])

    keys = np.c_[np.log(links.gaps).round(9), places[:, :1]]
    _, group, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    plain = np.flatnonzero(sizes[group] <= width)
    limits.check_values(width * len(plain), "The pairs of rows", "Round the times.")
    pieces, members, counts = [dense(plain)], [plain], [np.ones(len(plain))]
    for number in np.flatnonzero(sizes > width):
        index, triangle = np.flatnonzero(group == number), np.zeros((0, width))
        for start in range(0, len(index), _CHUNK):
            stacked = np.vstack([triangle, dense(index[start : start + _CHUNK])])
            triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
        pieces.append(triangle)
        members.append(index[:width])
        counts.append(np.full(width, len(index) / width))
    index = np.concatenate(members)
    spare = 0, padded_size(len(index), 128) - len(index)
    table = np.pad(np.vstack(pieces), (spare, (0, 0))).T.reshape(2, width // 2, -1)
    index = np.pad(index, spare, "edge")
    groups = absorbed and Groups.of(places[index].T.ravel(), absorbed.size)
    return Pairs(table, groups, links.gaps[index], np.pad(np.concatenate(counts), spare))
