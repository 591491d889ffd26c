"""The pilot: a quick penalised fit, from which bases and priors are chosen."""
