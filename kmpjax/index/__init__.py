"""Single-index models and projection pursuit: sums of ridges, or curves in projections of x."""
