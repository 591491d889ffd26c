"""The checks and coding that turn the user's formulas, priors and frame into `AdditiveData`."""
