"""Designs of lifetimes, classes, hurdles, lags and areas, each beside its call of mgcv."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy import cos, exp, log, pi, sin
from numpy.random import Generator
from scipy import fft, signal, special, stats

import kmpjax as kmp
from experiments.peers import mgcv

Bands = dict[str, tuple[kmp.Band, np.ndarray]]  # each with its truth. The first is for the MSE.


class Trial(NamedTuple):
    """A design, with the estimates on which it is judged, and the peer's call and answer."""

    simulate: Callable[[Generator, int], pd.DataFrame]
    arguments: Mapping[str, Any]
    judged: Callable[[kmp.AdditivePosterior, pd.DataFrame], Bands]
    call: str
    answer: str
    n: int = 1000

    def peer(self, data: pd.DataFrame) -> mgcv.Fit:
        return mgcv.fit_frames(self.call, [(data, data)], self.answer)[0]


def _peak(x: Any) -> Any:
    return exp(-(((x - 0.35) / 0.1) ** 2))


def _columns(rng: Generator, n: int) -> pd.DataFrame:
    frame = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["a", "b"])
    return frame.assign(arm=rng.integers(2, size=n))


def lifetimes(
    f: Callable[[pd.DataFrame], Any], shape: float, grain: float = 0, n: int = 1000
) -> Trial:
    """Weibull times, of which about a third are censored. They are rounded up to any `grain`."""
    times = np.array([0.25, 0.5, 1.0, 1.5])

    def simulate(rng: Generator, n: int) -> pd.DataFrame:
        data = _columns(rng, n)
        data["eta"] = f(data) - f(data).mean()
        event, end = (
            (rng.exponential(size=n) / exp(data.eta)) ** (1 / shape),
            rng.uniform(0.2, 3, n),
        )
        if grain:
            event, end = np.ceil(event / grain) * grain, np.ceil(end / grain) * grain
        return data.assign(time=np.minimum(event, end), event=1 * (event <= end))

    def judged(model: kmp.AdditivePosterior, data: pd.DataFrame) -> Bands:
        alive = exp(-np.outer(exp(data.eta[:50]), times**shape))
        predictor = model.band(scale="link"), data.eta.to_numpy()
        return {"predictor": predictor, "survival": (model.survival(data[:50], times), alive)}

    arguments = {"formula": "Surv(time, event) ~ s(a) + s(b) + arm", "family": "cox"}
    call = "gam(time ~ s(a, k=20) + s(b, k=20) + arm, family=cox.ph, weights=event, data=data)"
    return Trial(simulate, arguments, judged, call, "drop(scale(predict(model), scale=FALSE))", n)


def classes(f: Callable[[pd.DataFrame], list[Any]], count: int, n: int = 1000) -> Trial:
    chances = lambda data: special.softmax(np.column_stack(f(data)), 1)

    def simulate(rng: Generator, n: int) -> pd.DataFrame:
        data = _columns(rng, n)
        return data.assign(y=(chances(data).cumsum(1) < rng.uniform(size=(n, 1))).sum(1))

    right = ["~ s(a, k=20) + s(b, k=20)"] * (count - 1)
    return Trial(
        simulate,
        {"formula": "y ~ s(a) + s(b)", "family": "categorical"},
        lambda model, data: {"chances": (model.band(), chances(data))},
        f"gam(list(y {', '.join(right)}), family=multinom({count - 1}), data=data)",
        'as.vector(t(predict(model, type="response")))',
        n,
    )


def hurdle(
    f: Callable[[pd.DataFrame], Any], zero: Callable[[pd.DataFrame], Any], n: int = 1000
) -> Trial:
    def simulate(rng: Generator, n: int) -> pd.DataFrame:
        rate = exp(f(data := _columns(rng, n)))
        counts = stats.poisson.ppf(rng.uniform(exp(-rate), 1), rate)
        return data.assign(y=counts * (rng.uniform(size=n) > special.expit(zero(data))))

    return Trial(
        simulate,
        {"formula": "y ~ s(a) + s(b)", "family": "hurdle_poisson", "formulas": {"zero": "~ s(b)"}},
        lambda model, data: {"predictor": (model.band(scale="link"), f(data).to_numpy())},
        "gam(list(y ~ s(a, k=20) + s(b, k=20), ~ s(b, k=20)), family=ziplss, data=data)",
        "predict(model)[, 1]",
        n,
    )


def lagged(f: Callable[[Any, Any], Any], surface: bool, n: int = 1000) -> Trial:
    """Daily counts that depend on the last 21 days of a seasonal, autocorrelated x."""
    lags, at = np.arange(22), np.array([-1.5, 1.5])

    def simulate(rng: Generator, n: int) -> pd.DataFrame:
        day = np.arange(n)
        x = 0.8 * sin(2 * pi * day / 365) + signal.lfilter([0.6], [1, -0.7], rng.normal(size=n))
        eta = 2.5 + sum(f(np.roll(x, lag), lag) for lag in lags)
        return pd.DataFrame({"day": day, "x": x, "eta": eta, "y": rng.poisson(exp(eta))})

    def judged(model: kmp.AdditivePosterior, data: pd.DataFrame) -> Bands:
        total = np.cumsum(f(at[:, None], lags) - f(0.0, lags), 1)
        cumulative = model.lags(cumulative=True, at=at, reference=0), total
        return {
            "predictor": (model.band(scale="link"), data.eta[21:].to_numpy()),
            "cumulative": cumulative,
        }

    lag, theirs = "lag(x, 21, along=day)", "te(X, L, k=10)" if surface else "s(L, by=X, k=15)"
    matrices = "list(y=data$y[-(1:21)], X=embed(data$x, 22), L=col(embed(data$x, 22)))"
    return Trial(
        simulate,
        {"formula": f"y ~ s({lag})" if surface else f"y ~ {lag}", "family": "poisson"},
        judged,
        f'gam(y ~ {theirs}, family=poisson, data={matrices}, method="REML")',
        "predict(model)",
        n,
    )


def lattice(side: int) -> pd.DataFrame:
    """Return the pairs of neighbours on a square grid of areas."""
    areas = np.arange(side**2).reshape(side, side)
    pairs = [np.c_[a[:-1].ravel(), a[1:].ravel()] for a in (areas, areas.T)]
    return pd.DataFrame(np.vstack(pairs), columns=["area", "neighbour"])


def mapped(
    side: int, spatial: float, own: float, expected: float, rank: int = -1, n: int = 0
) -> Trial:
    """Counts in a grid of areas, under an intrinsic autoregression and effects of their own."""

    def simulate(rng: Generator, n: int) -> pd.DataFrame:
        steps = 2 - 2 * cos(pi * np.arange(side) / side)
        field = fft.idctn(
            rng.normal(size=(side, side))
            / np.add.outer(steps, steps).clip(1e-9) ** 0.5
            * (np.add.outer(steps, steps) > 0),
            norm="ortho",
        )
        effects = spatial * field.ravel() / field.std() + own * rng.normal(size=side**2)
        data = _columns(rng, n).assign(
            area=np.arange(n) % side**2, expected=expected * rng.uniform(0.5, 1.5, n)
        )
        eta = log(data.expected) + effects[data.area] + 0.3 * sin(4 * data.a)
        return data.assign(eta=eta, y=rng.poisson(exp(eta)))

    cells = f"expand.grid(1:{side}, 1:{side})"
    graph = f"setNames(apply(as.matrix(dist({cells})) == 1, 1, which), 1:{side**2} - 1)"
    right = f's(a, k=20) + s(area, bs="mrf", k={rank}, xt=list(nb={graph})) + offset(log(expected))'
    return Trial(
        simulate,
        {"formula": "y ~ s(a) + mrf(area) + offset(log(expected))", "family": "poisson"}
        | {"neighbours": {"area": lattice(side)}},
        lambda model, data: {"predictor": (model.band(scale="link"), data.eta.to_numpy())},
        f'gam(y ~ {right}, family=poisson, data=transform(data, area=factor(area)), method="REML")',
        "predict(model)",
        n or side**2,
    )


TRIALS = {
    "survival": lifetimes(lambda d: sin(2 * pi * d.a) + d.b**2 - 0.5 * d.arm, 1.5),
    "survival, a peak": lifetimes(lambda d: 1.5 * _peak(d.a) + 0.4 * d.arm, 0.7, n=500),
    "survival, ties": lifetimes(lambda d: 0.4 * log(d.a + 0.02) + abs(d.b - 0.5), 1.2, 0.05, 400),
    "three classes": classes(lambda d: [0 * d.a, sin(5 * d.a) + d.b, 2 * _peak(d.b) - d.a], 3),
    "four classes": classes(
        lambda d: [2 * d.a, cos(4 * d.b) + 1, 6 * d.a * (1 - d.a), 3 * d.b**2], 4, 600
    ),
    "hurdle": hurdle(lambda d: 0.8 + 0.6 * sin(6 * d.a) + 0.5 * d.b, lambda d: 2 * d.b - 1.2),
    "hurdle, a step": hurdle(
        lambda d: 0.4 + 0.8 * (d.a > 0.6) + 0 * d.b, lambda d: sin(5 * d.b), 500
    ),
    "decaying lag": lagged(lambda x, lag: 0.12 * x * exp(-lag / 3), False),
    "harvesting": lagged(lambda x, lag: 0.05 * x * (2 * exp(-lag) - _peak(lag / 21)), False),
    "lag surface": lagged(
        lambda x, lag: (
            0.1 * np.maximum(x, 0) ** 2 * exp(-lag / 1.5)
            + 0.03 * np.maximum(-x, 0) * lag * exp(-lag / 3)
        ),
        True,
    ),
    "areas": mapped(10, 0.4, 0.15, 4, n=1000),
    "smooth areas": mapped(14, 0.5, 0.0, 12, rank=120),
}
