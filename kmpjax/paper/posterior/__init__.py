"""The MCMC posterior of `fit`, and the choice of K."""
