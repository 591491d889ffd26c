"""What the user holds: posteriors, bands, summaries, plots and files."""
