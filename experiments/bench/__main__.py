"""Run benchmarks by name, or all of them."""

import os
import sys
import warnings

import jax

import kmpjax as kmp
from experiments.bench import (
    additive,
    additive_studies,
    approximate,
    bayesian,
    core,
    epidemiology,
    groups,
    indexes,
    simulation,
    wait,
)


def main(names: list[str]) -> None:
    modules = (
        core,
        wait,
        indexes,
        additive,
        additive_studies,
        approximate,
        simulation,
        groups,
        epidemiology,
        bayesian,
    )
    cases = {case.__name__: case for module in modules for case in module.CASES}
    if unknown := [name for name in names if name not in cases]:
        sys.exit(f"There is no benchmark {unknown[0]!r}. They are {list(cases)}.")
    warnings.simplefilter("ignore", kmp.KMPWarning)  # single short chains do not converge
    device = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    print(f"{device}, {os.cpu_count()} cores, jax {jax.__version__}\n")
    print("| Work / peer | Ours | Peer | Ratio | Target |\n|---|---|---|---|---|")
    for name in names or cases:
        for row in cases[name]():
            print(row, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
