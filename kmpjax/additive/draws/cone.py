"""Project draws onto a convex cone, as Lin and Dunson (2014) do for monotone curves."""

import numpy as np

_RIDGE = 1e-4  # of a typical coefficient's precision, for those that no row bears on
_ROUNDS, _FEW = 3, 200  # of the search for a shift and a stretch, and the draws that it looks at
_MOST_STRETCH = 1.5  # since none can restore the variance where the data contradict the shape


class Cone:
    """The cone of non-negative combinations of some columns, with a precision matrix as metric."""

    def __init__(self, generators: np.ndarray, precision: np.ndarray) -> None:
        ridge = _RIDGE * np.diagonal(precision).mean() * np.eye(len(precision))
        self._metric = np.linalg.cholesky(precision + ridge).T
        self._generators = generators / np.linalg.norm(self._metric @ generators, axis=0)

    def project(self, curves: np.ndarray) -> np.ndarray:
        """Return the nearest point of the cone, for each row of coefficients."""
        from scipy.optimize import nnls  # slow to import

        columns = self._metric @ self._generators
        amounts = [nnls(columns, y, maxiter=50 * len(y))[0] for y in curves @ self._metric.T]
        return np.array(amounts) @ self._generators.T

    def squares(self, curves: np.ndarray) -> np.ndarray:
        """Return the squared length of each row of coefficients, in the cone's metric."""
        return ((curves @ self._metric.T) ** 2).sum(-1)

    def impose(self, draws: np.ndarray) -> np.ndarray:
        """Return the draws projected onto the cone, after a shift and a stretch.

        Projection alone would tilt a flat part of a curve, and narrow its band to a coverage of
        88%. So the shift and the stretch aim to make the result's mean the projection of the mean,
        and to keep the variance. They change nothing if the draws already lie in the cone.
        """
        deviations = draws - draws.mean(0)
        few, target = deviations[:: -(-len(draws) // _FEW)], self.project(draws.mean(0)[None])
        variance = lambda curves: self.squares(curves - curves.mean(0)).mean() + 1e-30
        centre, stretch = target, 1.0
        for _ in range(_ROUNDS):
            projected = self.project(centre + stretch * (few - few.mean(0)))
            centre = centre + target - projected.mean(0)
            stretch = min(stretch * (variance(few) / variance(projected)) ** 0.5, _MOST_STRETCH)
        return self.project(centre + stretch * deviations)
