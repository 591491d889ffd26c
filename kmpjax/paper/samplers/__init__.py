"""The MCMC transition kernels of `fit`."""
