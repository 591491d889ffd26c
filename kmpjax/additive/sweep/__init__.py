"""The MCMC sampler of additive models, which is one exact algorithm for every family."""
