"""Changes to a call that must change no answer. Each gives None where it does not apply."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from tests.invariance.models import LOCATION, PRECISION, SCALE, N

SIDES = ("weights", "trials", "censored")


def _with_slope_times(call, factor):
    if "priors" not in call.options:
        return call
    law = call.options["priors"]["b"]
    return call.changed(priors={"b": dist.Normal(factor * law.loc, factor * law.scale)})


def units_of_x(model, call):
    rows = call.data
    moved = {"a": 1.7e6 + 60 * rows.a, "b": 1e-4 * (rows.b - 20), "c": 1e3 * rows.c}
    return _with_slope_times(call.changed(moved | {"hour": rows.hour + 24_000}), 1e4)


def units_of_y(model, call):
    if model.family not in SCALE:
        return None
    shift, factor = 3e4 * model.has_origin, 250.0
    gain = factor if model.has_origin else 1  # of the predictor
    moved = {"y": shift + factor * call.data.y, "exposure": gain * call.data.exposure}
    return _with_slope_times(call.changed(moved), gain)._replace(shift=shift, factor=factor)


def labels(model, call):
    rows = call.data
    named = {
        "g": pd.Categorical(rows.g.map({"p": "placebo", "q": "drug"}), ["placebo", "drug"]),
        "site": "site " + rows.site.astype(str),
        "block": pd.Timestamp("2020-01-01") + pd.to_timedelta(rows.block, "D"),
    }
    if model.family == "ordinal":
        named["y"] = pd.Categorical.from_codes(rows.y, ["never", "rare", "often", "always"], True)
    if model.family == "binomial" and model.option != "trials":
        named["y"] = np.where(rows.y, "Yes", "no")
    return call.changed(named)


def order(model, call):
    return call._replace(data=call.data.sample(frac=1, random_state=0))


def equal_weights(model, call):
    if model.option == "weights" and model.family not in PRECISION:
        return None
    size = 37.0 if model.family in PRECISION else 0.37 if model.family in LOCATION else 1
    weights = size * call.data.w ** (model.option == "weights")
    return call.changed({"v": weights}, weights="v")


def ignored_rows(model, call):
    """Rows of weight zero, far from the rest and with levels of their own."""
    rows = call.data.assign(v=call.data.w ** (model.option == "weights"))
    extra = rows[:3].assign(v=0, a=50.0, c=-9.0, site=99).set_axis(np.arange(N, N + 3))
    return call._replace(data=pd.concat([rows, extra])).changed(weights="v")


def by_value(model, call):
    given = {side: call.data[call.options[side]] for side in SIDES if side in call.options}
    return call.changed(**given) if given else None


def months(model, call):
    if model.option != "series":
        return None
    return call.changed({"day": pd.period_range("2019-11", periods=40, freq="M")[call.data.day]})


def local_days(model, call):
    if model.option != "series":
        return None
    days = pd.date_range("2024-03-20", periods=40, tz="Europe/Paris")
    return call.changed({"day": days[call.data.day]})


def dates_for_numbers(model, call):
    seconds = pd.to_timedelta(3e7 * call.data.a, "s")
    return call.changed({"a": pd.Timestamp("2024-03-20", tz="Asia/Tokyo") + seconds})


EXACT = (
    *(units_of_x, units_of_y, labels, order, equal_weights, ignored_rows, by_value),
    *(months, local_days, dates_for_numbers),
)


def written_out(model, call):
    if model.option != "weights" or model.family in PRECISION:
        return None
    return call._replace(data=call.data.loc[call.data.index.repeat(call.data.w)]).changed(
        weights=None
    )


def other_baselines(model, call):
    return call.changed({"g": call.data.g.map({"p": "z", "q": "y"}), "site": -call.data.site})
