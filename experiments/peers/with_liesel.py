"""The counterpart of brms.R for liesel-gam, with its default kernels. It needs no kmpjax."""

import sys
from pathlib import Path

import jax.numpy as jnp
import liesel.goose as gs
import liesel.model as lsl
import liesel_gam as gam
import numpy as np
import pandas as pd
import tensorflow_probability.substrates.jax.distributions as tfd


def main(folder: Path, family: str, columns: list[str]) -> None:
    data, grid = (pd.read_csv(folder / f"{name}.csv").astype(float) for name in ("data", "grid"))
    if family == "gaussian":  # its chains start at zero
        data["y"] = (data.y - data.y.mean()) / data.y.std()
    terms, eta = gam.TermBuilder.from_df(data), gam.AdditivePredictor("eta")
    for column in columns:
        eta += terms.ps(column, k=20)
    law = {
        "gaussian": lambda: lsl.Dist(
            tfd.Normal, loc=eta, scale=gam.AdditivePredictor("sigma", inv_link=jnp.exp)
        ),
        "binomial": lambda: lsl.Dist(tfd.Bernoulli, logits=eta),
        "poisson": lambda: lsl.Dist(tfd.Poisson, log_rate=eta),
    }[family]()
    model = lsl.Model([lsl.Var.new_obs(data.y.to_numpy(), distribution=law, name="y")])
    results = gs.LieselMCMC(model).run_for_epochs(
        seed=0, num_chains=4, adaptation=1000, posterior=1000, show_progress=False
    )
    new = {column: grid[column].to_numpy() for column in columns}
    draws = model.predict(results.get_posterior_samples(), predict=["eta"], newdata=new)
    np.asarray(draws["eta"], np.float64).tofile(folder / "draws.bin")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], sys.argv[3:])
