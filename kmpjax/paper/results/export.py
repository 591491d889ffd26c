"""Export of the posterior of `fit` to ArviZ."""

from typing import Any

import numpy as np

from kmpjax.data.dataset import Dataset
from kmpjax.paper.results.ensemble import Ensemble
from kmpjax.results.curves import by_draw
from kmpjax.results.export import Export, check_possible, spread_rows


def to_arviz(data: Dataset, ensemble: Ensemble, draws: dict[str, np.ndarray], latent: bool) -> Any:
    """Return `draws` as ArviZ data, with f at a few rows and the pointwise log likelihood.

    The draws of mu and xi are included only if `latent` is set.
    """
    advice = 'Use fewer draws, or select="loo", which needs little memory.'
    check_possible(data.n * ensemble.size, advice)

    def log_likelihood(rows: slice) -> np.ndarray:
        sd = ensemble.sigma / np.sqrt(data.weights[rows, None])
        residual = (data.y[rows, None] - ensemble.means(data.x[rows], data.z[rows])) / sd
        return -(residual**2 + np.log(2 * np.pi)) / 2 - np.log(sd)

    rows = data.order[spread_rows(data.n)]
    wanted = [name for name in draws if latent or name not in ("mu", "xi")]
    return Export(
        # A parameter that the model fixes has no R-hat, and would only fill the tables with NaN.
        parameters={name: draws[name] for name in wanted if np.ptp(draws[name], axis=(0, 1)).any()},
        dims={"xi": ["cell", "term"], "mu": ["cell", "axis"][: 1 + (data.p > 1)]},
        coords={"coefficient": data.coding.names},
        curve_name="f",
        curve=by_draw([ensemble.curves(data.x[rows])], ensemble.shape),
        curve_rows=rows,
        divergent=ensemble.gather(lambda sample: sample.divergent).reshape(ensemble.shape),
        y=data.y,
        log_likelihood=by_draw(ensemble.in_blocks(log_likelihood, data.x), ensemble.shape),
    ).to_arviz()
