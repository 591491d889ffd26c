"""The terms of an additive model, each a map from covariates to rows of a design."""
