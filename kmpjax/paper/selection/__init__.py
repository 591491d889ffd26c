"""The posterior over subsets of the covariates."""
