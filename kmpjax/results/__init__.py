"""The common parts of fitted results: credible bands, summaries, plots and files."""
