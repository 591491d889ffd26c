"""A posterior as ArviZ data."""

from typing import Any

import numpy as np

from kmpjax._extras import require
from kmpjax.data import limits
from kmpjax.data.dataset import Dataset
from kmpjax.paper.results.ensemble import Ensemble

_POINTS = 7


def to_arviz(data: Dataset, ensemble: Ensemble, draws: dict[str, np.ndarray], latent: bool) -> Any:
    require("arviz", "arviz")
    limits.check_values(
        data.n * ensemble.size,
        "The pointwise log likelihood",
        'Use fewer draws, or select="loo", which needs little memory.',
    )

    def log_likelihood(rows: slice) -> np.ndarray:
        sd = ensemble.sigma / np.sqrt(data.weights[rows, None])
        residual = (data.y[rows, None] - ensemble.means(data.x[rows], data.z[rows])) / sd
        return -(residual**2 + np.log(2 * np.pi)) / 2 - np.log(sd)

    by_draw = lambda values: values.T.reshape(*ensemble.shape, -1)
    rows = data.order[((np.arange(_POINTS) + 0.5) / _POINTS * data.n).astype(int)]
    wanted = [name for name in draws if latent or name not in ("mu", "xi")]
    # A parameter that the model fixes has no R-hat, and would only fill the tables with NaN.
    varying = {name: draws[name] for name in wanted if np.ptp(draws[name], axis=(0, 1)).any()}
    groups = {
        "posterior": varying | {"f": by_draw(ensemble.curves(data.x[rows]))},
        "sample_stats": {
            "diverging": ensemble.gather(lambda s: s.divergent).reshape(ensemble.shape)
        },
        "log_likelihood": {
            "y": by_draw(np.concatenate(list(ensemble.in_blocks(log_likelihood, data.x))))
        },
        "observed_data": {"y": data.y},
        "constant_data": {"f_row": rows},
    }
    dims = {"beta": ["coefficient"], "f": ["point"], "f_row": ["point"], "y": ["row"]}
    dims |= {"xi": ["cell", "term"], "mu": ["cell", "axis"][: 1 + (data.p > 1)]}
    return from_groups(groups, {"coefficient": data.coding.names}, dims)


def from_groups(groups: Any, coords: dict[str, list[str]], dims: dict[str, list[str]]) -> Any:
    arviz, labels = require("arviz", "arviz"), {"coords": coords, "dims": dims}
    if int(arviz.__version__.partition(".")[0]) < 1:
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)
