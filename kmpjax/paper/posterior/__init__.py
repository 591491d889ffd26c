"""The posterior by MCMC, and the choice of K."""
