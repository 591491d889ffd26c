"""The result classes of the paper's estimators, with their summaries, plots and warnings."""
