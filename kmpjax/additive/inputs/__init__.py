"""From the user's formulas, priors and frame to checked data."""
