"""The measure that `fit_many` and `study` apply to `fit_index` and `sieve_index`."""

from typing import Any

import numpy as np

from kmpjax.batch.curves import CurveMeasure
from kmpjax.batch.table import Columns
from kmpjax.index.posterior import MONITORED
from kmpjax.index.problem import IndexProblem
from kmpjax.index.results.posterior import curve_of
from kmpjax.index.sieve import IndexFindings
from kmpjax.results import bands
from kmpjax.runtime.plans import Plan


class IndexMeasure(CurveMeasure):
    """The measure of a sum of ridges: that of a curve, with the directions."""

    def _check_grid(self, x: np.ndarray, checked: Any) -> None:
        """Do nothing, since a point is far from the data only along directions yet to be found."""

    def _summarise(self, checked: IndexProblem, findings: IndexFindings) -> Plan[Columns]:
        yield from ()
        (ridges, _, convergence), (grid, request, wants_curves) = findings, self._request
        curve = curve_of(ridges, checked.data.coding.new_x(grid) if grid else checked.data.x[:1])
        directions = np.full((max(checked.ridges), checked.data.p), np.nan)
        directions[: ridges.count] = checked.in_user_units(ridges.directions)
        columns = {"K": ridges.knots.K, "ridges": ridges.count, "directions": directions}
        columns |= {"sigma": ridges.sigma.mean(), "beta": ridges.beta.mean(0)}
        columns |= {"curves": np.concatenate(curve.values())} if wants_curves else {}
        if isinstance(convergence, bool):
            return columns | {"mean": curve.mean(), "converged": convergence, "worst": "f"}
        by_kind, beta = curve.bands(request), bands.pointwise(ridges.beta.T, request.level)
        columns |= {f"band/{kind}": np.array(by_kind[kind][1:]) for kind in request.kinds}
        columns |= {"beta_sd": ridges.beta.std(0, ddof=1), "beta_interval": np.array(beta[1:])}
        columns |= {"mean": by_kind["pointwise"].mean, "converged": not convergence.poor}
        figures = {"rhat": np.float64(convergence.rhat), "ess": np.float64(convergence.ess)}
        return columns | figures | {"worst": MONITORED[convergence.slowest]}
