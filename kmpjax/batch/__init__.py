"""Many data sets: `fit_many` and `study`, with their sources, checkpoints and results."""
