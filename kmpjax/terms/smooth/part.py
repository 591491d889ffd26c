"""A smooth term on the fitted rows, with the features of its prior."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from kmpjax.model import linalg, surface
from kmpjax.model.adaptive import LINE_SD, Dictionary, Kind
from kmpjax.terms.part import Part, TermDraws
from kmpjax.terms.rows import SparseRows
from kmpjax.terms.smooth.prior import FLAT, SmoothConstants, SmoothPrior

CAPACITIES = (24, 48, 96, 160, 328)  # of a curve's coefficients, in the compiled programs
_FEATURES = 5  # for each coefficient of a curve. A dictionary has a few more, of the finest bumps.
_MOST_SHARED = (
    512  # coefficients in curves that share a capacity, past which padding costs too much
)


def scaled_features(dictionary: Dictionary, basis: SparseRows, counts: np.ndarray) -> Dictionary:
    """Return a centred dictionary with its constant zeroed and its lines rescaled, in place.

    Each line gets the sd 1 / LINE_SD over the rows of `basis`, which is one at its prior's scale.
    """
    features, labels = dictionary
    lines = np.flatnonzero((labels.kind == Kind.LINE) & features.any(1))
    lines = lines[lines > 0]
    spread = np.sqrt(counts @ (basis.matrix @ features[lines].T) ** 2 / counts.sum())
    features[0], features[lines] = 0, features[lines] / (LINE_SD * spread[:, None])
    return dictionary


@dataclass(frozen=True, eq=False)
class SmoothPart(Part):
    """The part for a curve or a surface, whose features sum to zero over its rows."""

    prior: SmoothPrior
    scale: float  # by which its columns have been divided
    dictionary: Dictionary
    means: np.ndarray  # of its basis functions over its rows
    chances: tuple[float, ...]  # of the forms
    cone: np.ndarray | None  # the generators of its shape, if it has one

    @property
    def sharp(self) -> bool:
        return self.prior.axes == 1 and self.rows.size > CAPACITIES[1]

    def padded(self, least: int) -> "SmoothPart":
        """Return this curve padded to the smallest capacity that holds `least` coefficients."""
        size = next(capacity for capacity in CAPACITIES if capacity >= least)
        rows, prior = self.rows._replace(size=size), SmoothPrior(size, 1)
        dictionary = self.dictionary.padded(_FEATURES * size, size)
        return dataclasses.replace(self, rows=rows, prior=prior, dictionary=dictionary)

    def padded_to_match(self, parts: Iterable[Part]) -> Part:
        """Return this curve padded to the largest capacity among the curves that are not `sharp`.

        A surface or a sharp curve is unchanged, as is any curve if the padding would be too large.
        """
        smooths = (part for part in parts if isinstance(part, SmoothPart) and not part.sharp)
        curves = [part for part in smooths if part.prior.axes == 1]
        size = max((curve.rows.size for curve in curves), default=0)
        return self.padded(size) if self in curves and size * len(curves) <= _MOST_SHARED else self

    def constants(self, unit: float, columns: np.ndarray) -> SmoothConstants:
        dictionary = self.dictionary._replace(features=unit * self.dictionary.features)
        # A chain begins under a loose prior, so that its first draw is near the data.
        sd = np.where(dictionary.labels.kind == Kind.LINE, 5, 0.5)
        # The unit is applied afterwards: at low rank, its rounding would rotate the root.
        loose = sd[:, None] * self.dictionary.features
        root = unit * linalg.triangle(loose[:, ::-1])
        ceilings = surface.log_ceilings(
            ((dictionary.features @ columns) ** 2).sum(1), dictionary.labels
        )
        return SmoothConstants(dictionary, ceilings, np.log(self.chances), root.T[::-1, ::-1])

    def pilot_root(self) -> tuple[np.ndarray, np.ndarray]:
        features, labels = self.dictionary
        lines = labels.kind == Kind.LINE
        columns = features.T * np.where(lines, 3 * LINE_SD, surface.stiff_scales(labels))
        used = columns.any(0)
        return columns[:, used], ~lines[used]

    def generators(self) -> np.ndarray | None:
        return None if self.cone is None else self.cone - self.means @ self.cone

    def draws(self, coefficients: np.ndarray, recorded: TermDraws, factor: float) -> TermDraws:
        scaled = coefficients[..., : len(self.means)] * (factor / self.scale)
        if self.cone is not None:
            form = np.where(scaled.any(-1), recorded["form"], FLAT)
            if "chances" in recorded:  # the shape may have flattened a draw
                flattened = (form != recorded["form"])[..., None]
                chances = np.where(flattened, np.eye(3)[FLAT], recorded["chances"])
                recorded = {**recorded, "chances": chances}
            recorded = {**recorded, "form": form}
        return {**recorded, "coefficients": scaled - np.dot(scaled, self.means)[..., None]}
