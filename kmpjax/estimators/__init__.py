"""Each estimator, as a plan from a problem to its draws or its estimate."""
