"""Fit a chunk of replicates without leaving the devices, and bring back only their digests."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kmpjax.api.estimators import Estimator
from kmpjax.batch import traced as resident
from kmpjax.batch.summary import ReplicateSummary, Request
from kmpjax.estimators.posterior.candidate import (
    batch,
    chunk_length,
    paper_sampler,
    warmup_length,
    work,
)
from kmpjax.gaussian.target import Hyper
from kmpjax.gaussian.tiles import Layout, capacity
from kmpjax.mcmc.sampler import Record
from kmpjax.problem import candidates, curves
from kmpjax.problem.options import Options
from kmpjax.problem.problem import nodes_for
from kmpjax.problem.sample import Diagnostics, diagnostic_grid
from kmpjax.results import bands, fit_warnings
from kmpjax.results.posterior import REFERENCE
from kmpjax.runtime.driver import cast, compiled, lanes_for, precision, shard
from kmpjax.runtime.progress import Progress

MOST_ROWS = 2**15  # beyond this the host's compression, which is linear in n alone, is faster


def _numeric(value: Any, *shapes: tuple[int, ...]) -> bool:
    return np.asarray(value).dtype.kind in "iuf" and np.shape(value) in shapes


def suits(estimator: Estimator[Any], method: str, request: Request) -> bool:
    options, m = estimator.options, len(request.grid)
    special = options.adaptive or options.exact or options.sampler == "tempered"
    usual = options.select == "dic" and not special
    plain = _numeric(request.grid, (m,), (m, 1))
    plain &= estimator.domain is None or _numeric(estimator.domain, (2,))
    return method == "posterior" and options.vectorised and usual and plain


def draws_for(options: Options) -> int:
    return options.draws or 5 * batch(options)


def _mixing(values: Array) -> tuple[Array, Array]:
    """The worst split R-hat and the least ESS of series shaped (count, chains, draws).

    NumPyro's diagnostics run on the host. The ESS here comes from the variance of batch means.
    """
    count, chains, draws = values.shape
    pieces = lambda size: values[..., : draws // size * size].reshape(count, -1, size)
    halves, size = pieces(draws // 2), int(draws**0.5)
    within = halves.var(-1, ddof=1).mean(1)
    pooled = within * (1 - 1 / halves.shape[-1]) + halves.mean(-1).var(1, ddof=1)
    ess = chains * draws * pooled / (size * pieces(size).mean(-1).var(1, ddof=1))
    return jnp.nanmax(jnp.sqrt(pooled / within)), jnp.nanmin(ess)


def summarise(
    layout: Layout,
    asked: tuple[float, tuple[str, ...]],
    posed: resident.Posed,
    record: Record,
    shared: tuple[Array, Array],
) -> dict[str, Array]:
    """One replicate's digest, with what the host needs to judge it."""
    (level, kinds), (Ks, grid), scales = asked, shared, posed.scales
    chosen = resident.choose(layout, posed, Ks, record)
    beta = chosen.beta * (scales.scale[-1] / scales.scale[:-1, None])
    intercept = scales.centre[-1] - scales.centre[:-1] @ beta

    def eta(x: Array, continued: bool = False) -> Array:
        edge = jnp.clip(x, 0, 1)[:, None]
        directions = (x[:, None] - edge)[:, None]
        values = curves.evaluate(layout.basis, chosen.curves, edge, directions[:, :0])
        if continued:
            values += curves.evaluate(layout.basis, chosen.curves, edge, directions)
        return scales.scale[-1] * values + intercept[None]

    f = eta((grid - scales.domain[0]) / jnp.ptp(scales.domain), continued=True)
    found = {"pointwise": (inner := bands.pointwise(f, level))}
    if "simultaneous" in kinds:
        found["simultaneous"] = bands.simultaneous(f, level, bands.excursions(f), inner)
    if "l2" in kinds:
        places = np.linspace(0, len(posed.rows.x) - 1, REFERENCE).round().astype(int)
        typical = eta(jnp.sort(posed.rows.x[:, 0])[places])
        found["l2"] = bands.envelope(f, bands.l2_members(typical, level))

    monitored = eta(jnp.asarray(diagnostic_grid(layout.capacity, 1)[:, 0], f.dtype))
    series = jnp.concatenate([monitored, beta, jnp.log(chosen.sigma)[None]])
    rhat, ess = _mixing(series.reshape(len(series), *record.divergent.shape[1:]))
    return {
        "K": chosen.curves.K,
        "sigma": chosen.sigma.mean() * scales.scale[-1] * jnp.sqrt(scales.weight),
        "mean": inner.mean,
        **{f"band/{kind}": jnp.stack(found[kind][1:]) for kind in kinds},
        "beta": beta.mean(1),
        "beta_sd": beta.std(1, ddof=1),
        "beta_interval": jnp.stack(bands.pointwise(beta, level)[1:]),
        "rhat": rhat,
        "ess": ess,
        "divergences": chosen.divergences,
        "sound": posed.sound & chosen.accurate & jnp.isfinite(f).all(),
    }


def fit_resident(
    estimator: Estimator[Any],
    data: Sequence[Any],
    replicates: Sequence[int],
    request: Request,
    progress: Progress,
) -> list[ReplicateSummary | None]:
    """Digests for (x, y, z, weights), each led by the replicate. None is for the host to fit."""
    options, (n, q) = estimator.options, data[2].shape[1:]
    size = candidates.Size(n, 1, q, n, options.degree)
    Ks = np.array(candidates.first_candidates(size, options.K), np.int32)
    layout = Layout(options.basis(1), capacity(1, int(Ks[-1]), 1), options.dtype == "float32", True)
    sampler, nodes = paper_sampler(layout, options), nodes_for(options, n)
    warmup, draws = warmup_length(options, False), draws_for(options)
    steps = chunk_length(sampler, work(layout, layout.cells * nodes))

    count = lanes_for(len(replicates))
    lanes = np.arange(count).clip(max=len(replicates) - 1)
    axes = np.array(replicates)[lanes], Ks, np.arange(options.chains)
    paths = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    seeds = (
        np.broadcast_to(np.array(options.key, np.uint32), (*paths.shape[:3], 2)),
        paths.astype(np.uint32),
        np.full(paths.shape[:3], warmup, np.int32),
    )
    domain = np.array((np.nan, np.nan) if estimator.domain is None else estimator.domain, float)
    grid = np.asarray(request.grid, float).ravel()

    def repeated(*tree: Any) -> Any:
        return shard(jax.tree.map(lambda a: np.stack([a] * count), cast(tree, options.dtype)))

    with precision(options.dtype):
        arrays = shard(tuple(jnp.asarray(a, options.dtype)[lanes] for a in data))
        recipe = resident.Recipe(options.prior.standardize, options.sampler == "gibbs", nodes)
        shared = repeated(Hyper.of(options.prior), domain, Ks)
        posed = compiled(resident.pose, 2, True)(layout, recipe, arrays, shared)
        chains = compiled(resident.begin, 1, True)(sampler, posed.targets, shard(seeds))
        advance, kept = compiled(resident.run, 2, True), []
        for first in range(0, warmup + draws, steps):
            chains, record = advance(sampler, steps, posed.targets, shard(chains))
            kept += [record] * (first + steps > warmup)
            jax.block_until_ready(chains)
            progress.done(0)
        rows = slice(warmup % steps, warmup % steps + draws)
        record = jax.tree.map(lambda *parts: jnp.concatenate(parts, 3)[:, :, :, rows], *kept)
        asked = request.level, request.kinds
        found = compiled(summarise, 2, True)(layout, asked, posed, record, repeated(Ks, grid))
        found = jax.device_get(found)

    digests: list[ReplicateSummary | None] = []
    for i in range(len(replicates)):
        digest = {
            name: a[i].astype(float if a.dtype.kind == "f" else int) for name, a in found.items()
        }
        diagnostics = Diagnostics(*(digest.pop(name) for name in Diagnostics._fields))
        converged = not fit_warnings.unconverged(diagnostics, options.chains * draws)
        # The host would add candidates, or draws, where the user has left them open.
        widen = (
            options.K is None and digest["K"] == Ks[-1] and candidates.wider(size, {int(Ks[-1]): 0})
        )
        settled = digest.pop("sound") and not widen and (converged or options.draws is not None)
        digests.append(digest | {"converged": np.asarray(converged)} if settled else None)
    return digests
